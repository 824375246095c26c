//! What one commit did to one table, with every key already resolved to a row id.

use tailrace_model::RowId;

use crate::{Result, StoreError};

const FORMAT: u8 = 1;
const ADD: u8 = b'A';
const RETIRE: u8 = b'R';
const WHAT: &str = "an extent of changes";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// `key` is empty where nodes have no use for it.
    Add {
        id: RowId,
        key: &'a [u8],
        row: &'a [u8],
    },
    Retire(RowId),
}

pub fn push(extent: &mut Vec<u8>, change: Change<'_>) {
    if extent.is_empty() {
        extent.push(FORMAT);
    }
    match change {
        Change::Add { id, key, row } => {
            extent.push(ADD);
            extent.extend(id.0.to_le_bytes());
            for part in [key, row] {
                extent.extend((part.len() as u32).to_le_bytes());
                extent.extend_from_slice(part);
            }
        }
        Change::Retire(id) => {
            extent.push(RETIRE);
            extent.extend(id.0.to_le_bytes());
        }
    }
}

pub fn for_each<'a>(extent: &'a [u8], mut visit: impl FnMut(Change<'a>) -> Result<()>) -> Result<()> {
    let mut rest = match extent {
        [] => return Ok(()),
        [FORMAT, rest @ ..] => rest,
        [found, ..] => return Err(StoreError::NewerFormat { what: WHAT, found: (*found).into() }),
    };
    while !rest.is_empty() {
        visit(next(&mut rest).ok_or(StoreError::Damaged(WHAT))?)?;
    }
    Ok(())
}

fn next<'a>(rest: &mut &'a [u8]) -> Option<Change<'a>> {
    let tag = *rest.split_off_first()?;
    let id = RowId(u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?));
    let mut part = || {
        let length = u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?);
        rest.split_off(..length as usize)
    };
    match tag {
        ADD => Some(Change::Add { id, key: part()?, row: part()? }),
        RETIRE => Some(Change::Retire(id)),
        _ => None,
    }
}
