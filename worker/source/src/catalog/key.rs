use tokio_postgres::Error;

use super::memo::prepared;
use crate::{
    Session, SigningKey,
    install::{OBJECTS, PUBLISHES_ALL},
};

/// None unless the triggers and the publication are all as we made them, and any repair is complete.
pub(super) async fn read(session: &Session) -> Result<Option<SigningKey>, Error> {
    // A view that someone else put in its place would run with our rights.
    let is_ours = format!(
        "SELECT FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace, ({OBJECTS}) o
         WHERE (nspname, relname, relkind, kind) = ('tailrace', 'signing_key', 'm', 'schema')
           AND relispopulated AND comment IS NOT NULL"
    );
    if session.query(&prepared(session, &is_ours).await?, &[]).await?.is_empty() {
        return Ok(None);
    }
    let query = format!(
        "SELECT key, string_agg(writer, ' ' ORDER BY name)
         FROM tailrace.signing_key, (
             SELECT evtname, xmin::text FROM pg_event_trigger
             WHERE evtname IN ('tailrace_ddl', 'tailrace_drop', 'tailrace_rewrite') AND evtenabled = 'A'
               AND (evtname <> 'tailrace_ddl' OR obj_description(oid, 'pg_event_trigger') IS NOT NULL)
             UNION ALL SELECT pubname, xmin::text FROM pg_publication p WHERE {PUBLISHES_ALL}) watcher (name, writer)
         GROUP BY key HAVING count(*) = 4"
    );
    let rows = session.query_typed(&query, &[]).await?;
    rows.first().map(|row| Ok(SigningKey { secret: row.try_get(0)?, watchers: row.try_get(1)? })).transpose()
}
