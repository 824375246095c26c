use tailrace_model::mirror::SequenceValue;
use tokio_postgres::{Client, Error, SimpleQueryMessage, types::Type};

/// Reading a sequence locks it, and the primary's lock table allows 64 locks to a transaction by default.
const BATCH: usize = 50;

/// The sequences in `$1`, or all, that no DDL holds or waits for.
const READABLE: &str = "
    SELECT oid FROM pg_class WHERE relkind = 'S' AND relpersistence <> 't' AND ($1 IS NULL OR oid = ANY ($1))
      AND relnamespace NOT IN (SELECT oid FROM pg_namespace WHERE nspname = 'tailrace')
      AND oid NOT IN (SELECT relation FROM pg_locks WHERE locktype = 'relation'
          AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
          AND mode IN ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock'))";

/// An entry for each sequence that can be read without waiting. Sequences are outside snapshots.
pub(super) async fn poll(client: &Client, among: Option<&[u32]>) -> Result<Vec<(String, Vec<u8>)>, Error> {
    if among.is_some_and(<[u32]>::is_empty) {
        return Ok(Vec::new());
    }
    let oids: Vec<u32> = client
        .query_typed(READABLE, &[(&among, Type::OID_ARRAY)])
        .await?
        .iter()
        .map(|row| row.get(0))
        .collect();
    let mut values = Vec::new();
    for batch in oids.chunks(BATCH) {
        if let Some(found) = read(client, batch).await? {
            values.extend(found);
            continue;
        }
        for &oid in batch {
            values.extend(read(client, &[oid]).await?.unwrap_or_default());
        }
    }
    Ok(values.iter().map(SequenceValue::entry).collect())
}

/// None if one of them has been locked or dropped since it was listed.
async fn read(client: &Client, oids: &[u32]) -> Result<Option<Vec<SequenceValue>>, Error> {
    // Statements that are sent together are one transaction, which ends by itself.
    let script = format!(
        "SET LOCAL lock_timeout = 20; SELECT oid, pg_sequence_last_value(oid) FROM unnest(ARRAY{oids:?}::oid[]) oid"
    );
    let value = |message: &SimpleQueryMessage| {
        let SimpleQueryMessage::Row(row) = message else { return None };
        Some(SequenceValue {
            oid: row.get(0)?.parse().ok()?,
            last_value: row.get(1).and_then(|n| n.parse().ok()),
        })
    };
    match client.simple_query(&script).await {
        Ok(messages) => Ok(Some(messages.iter().filter_map(value).collect())),
        Err(error) if error.as_db_error().is_some() => Ok(None),
        Err(error) => Err(error),
    }
}
