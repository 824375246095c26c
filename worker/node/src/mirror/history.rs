//! Fills the table under the view `tailrace.schema_history`.

use anyhow::{Context, Result};
use tokio_postgres::{Transaction, types::Type};

use super::changes::{ObjectDelta, entries};

pub(super) const TABLE: &str = "pg_tailrace_history";
const PREFIX: &str = "history/";

/// Writes the history's entries in a delta, and returns how many were added or removed.
pub(super) async fn write(transaction: &Transaction<'_>, delta: &ObjectDelta) -> Result<usize> {
    let (mut numbers, mut texts) = (Vec::<i64>::new(), Vec::new());
    for (key, entry) in entries(delta, PREFIX) {
        numbers.push(key[PREFIX.len()..].parse().with_context(|| format!("{key} is no history entry"))?);
        texts.push(entry.as_deref().map(str::from_utf8).transpose()?);
    }
    if !numbers.is_empty() {
        // Counting makes the delete come first.
        let statement = format!(
            "WITH was AS (DELETE FROM {TABLE} WHERE number = ANY ($1) RETURNING 1)
             INSERT INTO {TABLE} SELECT * FROM unnest($1, $2::jsonb[]) given (number, entry)
             WHERE entry IS NOT NULL AND (SELECT count(*) FROM was) >= 0"
        );
        transaction
            .query_typed(&statement, &[(&numbers, Type::INT8_ARRAY), (&texts, Type::TEXT_ARRAY)])
            .await?;
    }
    Ok(numbers.len())
}
