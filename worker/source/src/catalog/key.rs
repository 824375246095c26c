use tokio_postgres::Error;

use super::memo::prepared;
use crate::{Session, SigningKey};

/// None while it is not installed.
pub(super) async fn read(session: &Session) -> Result<Option<SigningKey>, Error> {
    // A view that someone else put in its place would run as a superuser.
    const IS_OURS: &str = "
        SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_authid a ON a.oid = nspowner
        WHERE (nspname, relname, relkind) = ('tailrace', 'signing_key', 'm') AND relispopulated AND rolsuper";
    if session.query(&prepared(session, IS_OURS).await?, &[]).await?.is_empty() {
        return Ok(None);
    }
    let rows = session.query_typed("SELECT key FROM tailrace.signing_key", &[]).await?;
    rows.first().map(|row| row.try_get(0).map(SigningKey)).transpose()
}
