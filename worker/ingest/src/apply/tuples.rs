//! Brings the stream's tuples into a table's stored form, or says why they do not fit it.

use tailrace_model::{
    TableSchema,
    row::{self, Cell, MalformedRow},
};
use tailrace_source::pgoutput::{Tuple, Value};
use tailrace_store::StoreError;

/// Why a table's stored rows can no longer be kept right.
#[derive(Debug, thiserror::Error)]
pub(super) enum Mismatch {
    #[error("its columns changed")]
    Columns,
    #[error("its replica identity changed")]
    Identity,
    #[error("the primary changed a row that the replica does not have")]
    MissingRow,
    #[error(transparent)]
    Row(#[from] MalformedRow),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Replaces `out` with the tuple as a row. Generated columns are NULL, and unchanged values come from `old`.
pub(super) fn write_row(
    schema: &TableSchema,
    tuple: Tuple<'_>,
    old: Option<&[Cell<'_>]>,
    out: &mut Vec<u8>,
) -> Result<(), Mismatch> {
    out.clear();
    row::begin(out, schema.columns.len());
    let (mut values, mut scratch) = (tuple.values(), Vec::new());
    for (at, column) in schema.columns.iter().enumerate() {
        let cell = match if column.generated { Some(Value::Null) } else { values.next() } {
            Some(Value::Null) => None,
            Some(Value::Unchanged) => *old.and_then(|old| old.get(at)).ok_or(Mismatch::MissingRow)?,
            Some(Value::Binary(value)) if column.encoding.accepts_binary(value) => Some(value),
            Some(Value::Text(text)) => {
                Some(column.convert_text(text, &mut scratch).ok_or(Mismatch::Columns)?)
            }
            Some(Value::Binary(_)) | None => return Err(Mismatch::Columns),
        };
        row::push(out, cell);
    }
    values.next().map_or(Ok(()), |_| Err(Mismatch::Columns))
}

/// The rows that have the same text as this one but other bytes. At most six columns are varied.
pub(super) fn twins(schema: &TableSchema, cells: &[Cell<'_>]) -> Vec<Vec<u8>> {
    const MAX_COLUMNS: usize = 6;
    let twin = |at: usize| Some((at, schema.columns[at].conversion()?.twin(cells[at]?)?));
    let others = Vec::from_iter((0..cells.len()).filter_map(twin).take(MAX_COLUMNS));
    let row = |choice: usize| {
        let mut cells = cells.to_vec();
        for (_, (at, other)) in others.iter().enumerate().filter(|(bit, _)| choice >> bit & 1 == 1) {
            cells[*at] = Some(other);
        }
        row::encode(&cells)
    };
    (1..1 << others.len()).map(row).collect()
}
