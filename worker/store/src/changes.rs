//! What one commit did to one table, with every key already resolved to a row id.

use bytes::Buf;
use tailrace_model::{RowId, key::LayoutId};

use crate::StoreError;

const FORMAT: u8 = 1;
const ADD: u8 = b'A';
const KEY: u8 = b'K';
const DELETE: u8 = b'R';
const WHAT: &str = "an extent of changes";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    Add {
        id: RowId,
        row: &'a [u8],
    },
    /// An added row's key in one of the table's indexes.
    Key {
        id: RowId,
        layout: LayoutId,
        key: &'a [u8],
    },
    Delete(RowId),
}

/// Appends a change to an extent of changes.
pub fn push(extent: &mut Vec<u8>, change: Change<'_>) {
    if extent.is_empty() {
        extent.push(FORMAT);
    }
    let (tag, id, layout, bytes) = match change {
        Change::Add { id, row } => (ADD, id, None, Some(row)),
        Change::Key { id, layout, key } => (KEY, id, Some(layout), Some(key)),
        Change::Delete(id) => (DELETE, id, None, None),
    };
    extent.push(tag);
    extent.extend(id.0.to_le_bytes());
    if let Some(layout) = layout {
        extent.extend(layout.0.to_le_bytes());
    }
    if let Some(bytes) = bytes {
        extent.extend((bytes.len() as u32).to_le_bytes());
        extent.extend_from_slice(bytes);
    }
}

/// Visits each change of an extent, in the order in which they were pushed.
pub fn for_each<'a, E: From<StoreError>>(
    extent: &'a [u8],
    mut visit: impl FnMut(Change<'a>) -> Result<(), E>,
) -> Result<(), E> {
    let mut rest = match extent {
        [] => return Ok(()),
        [FORMAT, rest @ ..] => rest,
        [found, ..] => return Err(StoreError::NewerFormat { what: WHAT, found: (*found).into() }.into()),
    };
    while !rest.is_empty() {
        visit(next(&mut rest).ok_or(StoreError::Damaged(WHAT))?)?;
    }
    Ok(())
}

#[inline]
fn next<'a>(rest: &mut &'a [u8]) -> Option<Change<'a>> {
    let (tag, id) = (rest.try_get_u8().ok()?, RowId(rest.try_get_u64_le().ok()?));
    let bytes = |rest: &mut &'a [u8]| {
        let length = rest.try_get_u32_le().ok()?;
        rest.split_off(..length as usize)
    };
    match tag {
        ADD => Some(Change::Add { id, row: bytes(rest)? }),
        KEY => Some(Change::Key { id, layout: LayoutId(rest.try_get_u64_le().ok()?), key: bytes(rest)? }),
        DELETE => Some(Change::Delete(id)),
        _ => None,
    }
}
