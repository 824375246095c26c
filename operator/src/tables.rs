//! Summarizes the ingest worker's table states for a resource's status.

use tailrace_proto::{TableState, TableStatus};

use crate::resources::{CopyProgress, TableReport, truncated};

const MAX_DETAIL_BYTES: usize = 512;

pub(crate) fn count(tables: &[TableStatus], state: TableState) -> usize {
    tables.iter().filter(|table| table.state() == state).count()
}

pub(crate) fn followed(tables: &[TableStatus]) -> usize {
    tables.len() - count(tables, TableState::Excluded)
}

fn is_copying(table: &TableStatus) -> bool {
    matches!(table.state(), TableState::Copying | TableState::Resyncing)
}

pub(crate) fn signed(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

/// Returns a summary such as "3 of 5 tables are copied.", followed by the first failed table, if any.
pub(crate) fn describe(tables: &[TableStatus]) -> String {
    let mut text = format!("{} of {} tables are copied.", count(tables, TableState::Ready), followed(tables));
    if let Some(table) = tables.iter().find(|table| table.state() == TableState::Failed) {
        text +=
            &format!(" {} failed, first {}: {}", count(tables, TableState::Failed), table.name, table.detail);
    }
    text
}

pub(crate) fn progress(tables: &[TableStatus]) -> Option<CopyProgress> {
    let copies = || tables.iter().filter(|table| is_copying(table));
    let sum = |rows: fn(&TableStatus) -> u64| signed(copies().map(rows).fold(0, u64::saturating_add));
    copies().next().map(|_| CopyProgress {
        tables_done: signed(count(tables, TableState::Ready)),
        tables_total: signed(followed(tables)),
        copied_rows: sum(|table| table.copied_rows),
        estimated_rows: sum(|table| table.estimated_rows),
    })
}

pub(crate) fn report(table: &TableStatus) -> TableReport {
    TableReport {
        name: table.name.clone(),
        state: table.state().as_str_name().trim_start_matches("TABLE_STATE_").to_lowercase(),
        detail: truncated(&table.detail, MAX_DETAIL_BYTES),
        copied_rows: is_copying(table).then(|| signed(table.copied_rows)),
        estimated_rows: is_copying(table).then(|| signed(table.estimated_rows)),
    }
}
