//! Writes the primary's rows of `pg_statistic`. Only planning reads them, so they need no lock.

use anyhow::{Context, Result};
use tailrace_model::{Objects, mirror::StatisticsKey};
use tokio_postgres::{Transaction, types::Type};

use super::changes::{ObjectDelta, entries};

pub(super) const TABLE: &str = "pg_statistic";

/// About what a row of another catalog takes.
const BYTES_PER_ROW: usize = 500;

/// Writes the statistics in a delta. Call it once the columns and their types are written. Returns the space left
/// dead, counted in rows.
pub(super) async fn write(
    transaction: &Transaction<'_>,
    applied: &Objects,
    delta: &ObjectDelta,
) -> Result<usize> {
    let (mut relations, mut columns, mut inherited) = (Vec::new(), Vec::new(), Vec::new());
    let (mut added, mut dead_bytes) = (Vec::new(), 0);
    for (key, entry) in entries(delta, StatisticsKey::PREFIX) {
        added.extend(entry.as_deref());
        let Some(replaced) = applied.get(key) else { continue };
        let key = StatisticsKey::parse(key).with_context(|| format!("{key} names no column"))?;
        relations.push(key.relation);
        columns.push(key.column);
        inherited.push(key.inherited);
        dead_bytes += replaced.len();
    }
    if !relations.is_empty() {
        let delete = "DELETE FROM pg_statistic USING unnest($1::oid[], $2::int2[], $3::bool[]) gone (a, b, c)
                      WHERE (starelid, staattnum, stainherit) = (a, b, c)";
        transaction.execute(delete, &[&relations, &columns, &inherited]).await?;
    }
    for batch in added.chunks(500) {
        let add = "SELECT count(tailrace.mirror_add_statistics(entry)) FROM unnest($1::bytea[]) entry";
        transaction.query_typed(add, &[(&batch, Type::BYTEA_ARRAY)]).await?;
    }
    Ok(dead_bytes / BYTES_PER_ROW)
}
