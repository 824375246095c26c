//! Reads the key with which the triggers sign DDL messages.

use tailrace_client::OWN_OBJECTS;
use tokio_postgres::Error;

use crate::{Session, SigningKey, install::writers};

/// Returns the key, or `None` unless the triggers and the publication are all as we made them and any repair is
/// complete.
pub(super) async fn read(session: &Session) -> Result<Option<SigningKey>, Error> {
    // A view that someone else put in its place would run with our rights.
    let is_ours = format!(
        "SELECT FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace, ({OWN_OBJECTS}) o
         WHERE (nspname, relname, kind) = ('tailrace', 'signing_key', 'schema')
           AND relispopulated AND comment IS NOT NULL"
    );
    if session.query(&session.prepare_cached(&is_ours).await?, &[]).await?.is_empty() {
        return Ok(None);
    }
    // A conversion notes which earlier triggers its own stand for.
    let query = format!(
        "SELECT key, coalesce(obj_description(to_regclass('tailrace.secret'), 'pg_class')::jsonb ->> writers, writers)
         FROM tailrace.signing_key, ({}) watchers (writers) WHERE writers IS NOT NULL",
        writers()
    );
    let rows = session.query_typed(&query, &[]).await?;
    rows.first().map(|row| Ok(SigningKey { secret: row.try_get(0)?, writers: row.try_get(1)? })).transpose()
}
