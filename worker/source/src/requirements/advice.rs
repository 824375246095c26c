//! Advice on things that do not stop a replica, but that an administrator should know.

use serde::de::IgnoredAny;
use tailrace_client::{ConnectionInfo, NAME, Result, ServerFile};
use tailrace_model::ReplicaId;
use tokio_postgres::types::Type;

use super::rights::some_of;
use crate::{Session, slot_name};

/// Returns each piece of advice as a sentence or two. It changes nothing.
pub async fn advice(source: &ConnectionInfo) -> Result<Vec<String>> {
    const NO_RULES: &str = "pg_hba.conf cannot be read, so nodes and proxies admit any role with its password, from any \
                            address. Run the setup as an administrator who can read it, or limit who reaches them.";
    const NO_SETTINGS: &str = "the configuration files or the server's arguments cannot be read, so nodes refuse to read \
                               a custom variable that neither the session sets nor the catalog names.";
    let session = Session::connect(source).await?;
    let mut advice = wal_advice(&session, None).await?;
    for (file, words) in [
        (ServerFile::LoginRules, NO_RULES),
        (ServerFile::FileSettings, NO_SETTINGS),
        (ServerFile::CommandLineSettings, NO_SETTINGS),
    ] {
        advice.extend(file.read::<IgnoredAny>(&session).await?.is_none().then(|| words.into()));
    }
    advice.dedup();
    advice.extend(table_advice(&session).await?);
    Ok(advice)
}

/// Advises on tables that cannot be published, and on TimescaleDB.
async fn table_advice(session: &Session) -> Result<Vec<String>> {
    const FOUND: &str = "
        SELECT ARRAY(
            SELECT oid::regclass::text
            FROM (SELECT oid FROM pg_class WHERE relkind = 'r' AND relpersistence = 'p'
                    AND oid IN (SELECT attrelid FROM pg_attribute WHERE attgenerated = 'v') OFFSET 0) c
            WHERE CASE WHEN current_setting('server_version_num')::int >= 180000
                       THEN pg_get_replica_identity_index(oid) IS NULL END ORDER BY 1),
            EXISTS (SELECT FROM pg_extension WHERE extname = 'timescaledb')";
    const HYPERTABLES: &str = "TimescaleDB makes no hypertable of a published table, and a new table is published after \
                               10 s or with its first rows. To convert one later, run ALTER PUBLICATION tailrace DROP \
                               TABLE in the same transaction first.";
    const ON_NODES: &str = "nodes read TimescaleDB's hypertables as inherited tables. They refuse its functions, and all \
                            hypertables and inherited tables once one uses compression. The proxy sends those queries to \
                            the primary.";
    let found = session.query_typed_one(FOUND, &[]).await?;
    let keyless = some_of(found.try_get(0)?).map(|tables| {
        format!(
            "nodes will refuse to read {tables}: a table with a virtual generated column needs a key as its replica \
             identity. Give each a primary key, or make those columns STORED."
        )
    });
    let timescale = if found.try_get(1)? { &[HYPERTABLES, ON_NODES][..] } else { &[] };
    Ok(keyless.into_iter().chain(timescale.iter().copied().map(String::from)).collect())
}

/// Warns of unbounded WAL retention, and of other replicas' idle slots in any database.
pub async fn wal_advice(session: &Session, own: Option<&ReplicaId>) -> Result<Vec<String>> {
    const KEEPS_ALL_WAL: &str =
        "SELECT current_setting('max_slot_wal_keep_size', true) IS NOT DISTINCT FROM '-1'";
    const BOUND_WAL: &str = "max_slot_wal_keep_size is unset, so WAL for a stopped replica can fill the primary's disk. \
                             Set it to what that disk can spare.";
    // The size is rounded down to a power of two, so that a resource's status seldom changes.
    const IDLE_SLOTS: &str = "
        SELECT substr(slot_name, length($1) + 1), quote_ident(database), pg_size_pretty(1::int8 << floor(log(2, held))::int)
        FROM pg_replication_slots, LATERAL (SELECT greatest(pg_current_wal_lsn() - restart_lsn, 1)) wal (held)
        WHERE starts_with(slot_name, $1) AND slot_name <> $2 AND plugin = 'pgoutput' AND NOT active
          AND restart_lsn IS NOT NULL AND NOT pg_is_in_recovery()
        ORDER BY restart_lsn, slot_name LIMIT 10";
    let keeps_all_wal: bool = session.query_typed_one(KEEPS_ALL_WAL, &[]).await?.try_get(0)?;
    let mut advice = Vec::from_iter(keeps_all_wal.then(|| BOUND_WAL.into()));
    let (prefix, own) = (format!("{NAME}_"), own.map(slot_name).unwrap_or_default());
    for slot in session.query_typed(IDLE_SLOTS, &[(&prefix, Type::TEXT), (&own, Type::TEXT)]).await? {
        let (id, database, size): (&str, &str, &str) = (slot.try_get(0)?, slot.try_get(1)?, slot.try_get(2)?);
        advice.push(format!(
            "the slot {prefix}{id} of the database {database} is idle, and holds at least {size} of WAL. Start its \
             replica, or run `tailrace detach --replica {id}` on that database."
        ));
    }
    Ok(advice)
}
