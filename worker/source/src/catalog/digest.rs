use sha2::{Digest, Sha256};

use super::database;
use crate::{Session, SourceError};

/// Sums of hashes, so that nothing is sorted or sent. Temporary objects come and go without changing them.
const QUERY: &str = "
    WITH here AS (SELECT oid FROM pg_database WHERE datname = current_database()),
    lasting AS (SELECT oid, nspowner FROM pg_namespace WHERE nspname !~ '^pg_(toast|temp_)'),
    owned (object, owner) AS (
        TABLE lasting
        UNION ALL SELECT oid, relowner FROM pg_class WHERE relpersistence <> 't' AND relkind NOT IN ('i', 't')
        UNION ALL SELECT oid, proowner FROM pg_proc
            WHERE oid >= 16384 AND pronamespace IN (SELECT oid FROM lasting)
        UNION ALL SELECT oid, typowner FROM pg_type
            WHERE typtype IN ('d', 'e', 'r') AND typnamespace IN (SELECT oid FROM lasting))
    SELECT concat_ws(' ',
        (SELECT sum(hashint8extended(object::int8, owner::int8)) FROM owned),
        (SELECT sum(hashtextextended(state, 0)) FROM (
            SELECT r::text FROM pg_authid r
            UNION ALL SELECT m::text FROM pg_auth_members m
            UNION ALL SELECT p::text FROM pg_parameter_acl p
            UNION ALL SELECT d::text FROM pg_shdescription d
                WHERE classoid = 'pg_authid'::regclass OR objoid = (TABLE here)
            UNION ALL SELECT s::text FROM pg_db_role_setting s WHERE setdatabase IN (0, (TABLE here))
            UNION ALL SELECT (datdba, datallowconn, datconnlimit, datcollversion, datacl)::text
                FROM pg_database WHERE oid = (TABLE here)) shared (state)))";

/// Changes when something mirrored changes without firing an event trigger: roles, passwords, memberships,
/// settings, the database's access list, and owners after `REASSIGN OWNED`. Cheap enough to poll.
pub async fn unlogged_changes_digest(session: &Session) -> Result<String, SourceError> {
    let mut digest = Sha256::new();
    for row in session.query_typed(QUERY, &[]).await? {
        digest.update(row.try_get::<_, &str>(0)?);
    }
    for (name, value) in database::settings(session).await? {
        digest.update(format!("\0{name}\0{value}"));
    }
    Ok(hex::encode(digest.finalize()))
}
