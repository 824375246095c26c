//! What a role that is not a superuser needs.

use serde::de::IgnoredAny;
use tailrace_client::{ConnectionInfo, ErrorKind, Result, ServerFile};
use tailrace_model::{Problem, mirror::MIRRORED_SETTINGS};
use tokio_postgres::types::Type;

use super::{Outcome, Requirement, need};
use crate::{
    Session,
    install::{Installed, triggers_refusal},
    login_rules,
};

/// Checks the privileges without which a replica cannot run.
pub(super) async fn required(session: &Session, installed: Option<&Installed>) -> Result<Vec<Outcome>> {
    const ROLE: &str = "
        SELECT rolname::text, rolbypassrls,
               rolreplication OR pg_has_role(to_regrole('rds_replication'), 'USAGE') IS TRUE,
               (SELECT bool_and(has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE')
                                AND has_function_privilege(p.oid, 'EXECUTE')) IS NOT FALSE
                FROM pg_namespace n JOIN pg_class c ON relnamespace = n.oid JOIN pg_proc p ON pronamespace = n.oid
                WHERE (nspname, proname) = ('tailrace', 'mend') AND relname IN ('signing_key', 'identities'))
        FROM pg_roles WHERE rolname = current_user";
    let role = session.query_typed_one(ROLE, &[]).await?;
    let name: &str = role.try_get(0)?;
    let has = |column: usize, right| -> Result<_> {
        Ok(need(role.try_get(column)?, ErrorKind::Privileges, format!("the user {name:?} lacks {right}")))
    };
    let setup =
        installed.map_or(Ok(()), Installed::usable).and(has(3, "its privileges in the schema tailrace")?);
    Ok(vec![("REPLICATION", has(2, "REPLICATION")?), ("BYPASSRLS", has(1, "BYPASSRLS")?), ("setup", setup)])
}

/// Checks the privileges and settings without which a part of a replica does not work.
pub(super) async fn advised(
    source: &ConnectionInfo,
    session: &Session,
    is_set_up: bool,
) -> Result<Vec<Requirement>> {
    const LACKING: &str = "
        WITH relations AS (
            SELECT * FROM pg_class WHERE oid >= 12000 AND relpersistence = 'p' AND relkind IN ('r', 'm', 'S')
              AND relnamespace NOT IN (SELECT oid FROM pg_namespace WHERE nspname = 'tailrace'))
        SELECT ARRAY(SELECT oid::regclass::text FROM relations
                     WHERE NOT (has_table_privilege(oid, 'SELECT') AND has_schema_privilege(relnamespace, 'USAGE'))
                     ORDER BY 1),
               ARRAY(SELECT DISTINCT relowner::regrole::text FROM relations, pg_namespace
                     WHERE nspname = 'tailrace' AND relkind = 'r' AND NOT pg_has_role(nspowner, relowner, 'USAGE')
                       AND pg_relation_is_publishable(relations.oid)),
               (SELECT nspowner::regrole::text FROM pg_namespace WHERE nspname = 'tailrace'),
               ARRAY(SELECT name FROM unnest($1) name, pg_db_role_setting, unnest(setconfig) own
                     WHERE pg_get_userbyid(setrole) = current_user AND lower(split_part(own, '=', 1)) = lower(name)
                       AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
                     UNION SELECT split_part(own, '=', 1) FROM pg_db_role_setting, unnest(setconfig) own
                     WHERE pg_get_userbyid(setrole) = current_user AND split_part(own, '=', 1) LIKE '%.%'
                       AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
                     UNION SELECT name FROM unnest($1) name
                     WHERE replace($2, '-', '_') ~* ('(^|[[:space:]])(_c|__)?' || name || '=')),
               quote_ident(current_user)";
    let found = session
        .query_typed_one(LACKING, &[(&MIRRORED_SETTINGS, Type::TEXT_ARRAY), (&source.options(), Type::TEXT)])
        .await?;
    let (unreadable, owners, settings) =
        (some_of(found.try_get(0)?), some_of(found.try_get(1)?), some_of(found.try_get(3)?));
    let (administrator, role): (Option<&str>, &str) = (found.try_get(2)?, found.try_get(4)?);
    let access = session.access().await?;
    let refusal = if is_set_up { triggers_refusal(session).await? } else { None };

    let unreadable = unreadable.map(|tables| {
        Problem::new(
            format!("the user {role} cannot read {tables}"),
            format!("Run GRANT pg_read_all_data TO {role}, which must inherit it."),
        )
    });
    let unalterable = owners.zip(administrator).map(|(owners, administrator)| {
        Problem::new(
            format!("the triggers run as {administrator}, who cannot publish the tables of {owners}"),
            format!("Grant each role that owns tables to {administrator}."),
        )
    });
    let unsettable = refusal.zip(administrator).map(|(refusal, administrator)| {
        Problem::new(
            format!("the triggers run as {administrator}, who is told: {refusal}"),
            format!(
                "Run GRANT SET ON PARAMETER session_replication_role, deadlock_timeout TO {administrator}."
            ),
        )
    });
    let reads_files = ServerFile::FileSettings.read::<IgnoredAny>(session).await?.is_some();
    let own_settings = settings.filter(|_| !reads_files).map(|names| {
        Problem::new(
            format!("the user {role} has its own {names}, which hides the server's from nodes"),
            format!("Run ALTER ROLE {role} RESET for each, or take it out of the source's options."),
        )
    });
    let no_passwords = (!access.password_hashes && !source.has_passwords_file()).then(|| {
        let exception = if source.has_own_password() { format!(" but {role}") } else { String::new() };
        Problem::new(
            format!("password hashes cannot be read, so no user{exception} could log in on a node"),
            "Give --passwords a file with one user:password on each line. On Kubernetes, set source.passwordsSecretRef.",
        )
    });
    let unknown_rules =
        session.login_rules().await?.and_then(|rules| rules.doubt).map(login_rules::problem_of);
    let all = [
        ("read rights", unreadable),
        ("tables' owners", unalterable),
        ("triggers' settings", unsettable),
        ("the role's settings", own_settings),
        ("passwords", no_passwords),
        ("pg_hba.conf", unknown_rules),
    ];
    Ok(all.map(|(name, problem)| Requirement { name, problem }).into())
}

pub(super) fn some_of(names: Vec<&str>) -> Option<String> {
    const SHOWN: usize = 10;
    match names.len() {
        0 => None,
        1..=SHOWN => Some(names.join(", ")),
        count => Some(format!("{} and {} more", names[..SHOWN].join(", "), count - SHOWN)),
    }
}
