//! Detects the extensions that change what a table shows, through hooks that a node does not have.

use tailrace_client::{ConnectionInfo, ErrorKind, PgError, Result};
use tokio_postgres::Error;

use crate::Session;

/// A cheap condition. Unless it holds, [`obstacle`] finds nothing.
pub(crate) const IS_POSSIBLE: &str = "
    to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL
    OR EXISTS (SELECT FROM pg_am WHERE amname = 'columnar') OR EXISTS (SELECT FROM pg_extension WHERE extname = 'anon')";

/// Fails if nodes would have to refuse every table. Changes nothing.
pub async fn require_followable(source: &ConnectionInfo) -> Result<()> {
    obstacle(&Session::connect(source).await?).await?.map_or(Ok(()), Err)
}

pub(crate) async fn obstacle(session: &Session) -> Result<Option<PgError>, Error> {
    const FACTS: &str = "
        SELECT to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL,
               (SELECT min(c.oid::regclass::text) FROM pg_class c JOIN pg_am a ON a.oid = relam WHERE amname = 'columnar'),
               EXISTS (SELECT FROM pg_extension WHERE extname = 'anon')
                   AND EXISTS (SELECT FROM pg_shseclabel WHERE provider = 'anon' AND label ~* '^\\s*masked')";
    const DISTRIBUTES: &str = "SELECT EXISTS (SELECT FROM pg_catalog.pg_dist_partition)";
    let facts = session.query_typed_one(FACTS, &[]).await?;
    Ok(if facts.try_get(0)? && session.query_typed_one(DISTRIBUTES, &[]).await?.try_get(0)? {
        let cause =
            "Citus keeps the rows of distributed tables in shards, whose changes a replica does not see";
        Some(PgError::new(ErrorKind::Distributed, cause))
    } else if let Some(table) = facts.try_get::<_, Option<&str>>(1)? {
        let cause = format!("{table} is a columnar table, whose changes are not in the logical stream");
        Some(PgError::new(ErrorKind::Columnar, cause))
    } else if facts.try_get(2)? {
        let cause = "the extension anon masks data for some roles, and nodes would show it to them unmasked";
        Some(PgError::new(ErrorKind::Masked, cause))
    } else {
        None
    })
}
