//! The functions through which a role that is no superuser reads the server's files.

use tailrace_client::ServerFile;

/// Returns the statements that create the functions.
pub(super) fn definitions() -> String {
    let define = |file: ServerFile| {
        format!(
            "CREATE FUNCTION tailrace.{}() RETURNS bytea LANGUAGE plpgsql SECURITY DEFINER
                 SET search_path = pg_catalog, pg_temp AS $file$
                 BEGIN RETURN {}; EXCEPTION WHEN insufficient_privilege OR character_not_in_repertoire THEN RETURN NULL; END $file$;\n",
            file.function(),
            file.expression()
        )
    };
    ServerFile::ALL.map(define).concat()
}
