//! Reads sequences as they are now. They are outside snapshots, so that is what any query on the primary sees.

use tailrace_client::PgError;
use tailrace_model::SequenceValue;
use tokio_postgres::{Error, SimpleQueryMessage, types::Type};

use crate::{Session, planning};

/// Reading a sequence locks it, and the primary's lock table allows 64 locks to a transaction by default.
const BATCH: usize = 50;

/// Lists the sequence `$1`, or all that are not temporary. A locked one is skipped unless it is asked for by itself.
const LASTING: &str = "
    SELECT seqrelid, seqrelid::regclass::text FROM pg_sequence
    WHERE (seqrelid = $1 OR $1 IS NULL AND seqrelid NOT IN (
               SELECT relation FROM pg_locks JOIN pg_database d ON d.oid = database
               WHERE datname = current_database() AND locktype = 'relation' AND mode = 'AccessExclusiveLock'))
      AND (SELECT relpersistence FROM pg_class WHERE oid = seqrelid) <> 't'";

/// Reads one sequence, or all. It leaves out those that are dropped, locked or not readable by us.
pub async fn read_sequences(session: &Session, only: Option<u32>) -> Result<Vec<SequenceValue>, PgError> {
    let listed = session.query_typed(LASTING, &[(&only, Type::OID)]).await?;
    let select = |row: &tokio_postgres::Row| {
        let (oid, name) = (row.get(0), row.get(1));
        format!("SELECT tableoid, last_value, is_called FROM {name} WHERE {};", planning::is_named(oid, name))
    };
    let queries = Vec::from_iter(listed.iter().map(select));
    let mut values = Vec::new();
    for batch in queries.chunks(BATCH) {
        if let Some(found) = read(session, &batch.concat()).await? {
            values.extend(found);
        } else if batch.len() > 1 {
            for query in batch {
                values.extend(read(session, query).await?.unwrap_or_default());
            }
        }
    }
    Ok(values)
}

async fn read(session: &Session, queries: &str) -> Result<Option<Vec<SequenceValue>>, Error> {
    let value = |message: &SimpleQueryMessage| {
        let SimpleQueryMessage::Row(row) = message else { return None };
        let (oid, last_value) = (row.get(0)?.parse().ok()?, row.get(1)?.parse().ok()?);
        Some(SequenceValue { oid, last_value, is_called: row.get(2)? == "t" })
    };
    // Statements that are sent together are one transaction, which ends by itself.
    let script = format!("SET LOCAL lock_timeout = 200; {}; {queries}", planning::GUARDS);
    match session.simple_query(&script).await {
        Ok(messages) => Ok(Some(messages.iter().filter_map(value).collect())),
        Err(error) if error.as_db_error().is_some() => Ok(None),
        Err(error) => Err(error),
    }
}
