//! A row as bytes: a tuple of binary COPY, so that copied rows need no conversion.
//!
//! A 16-bit count of cells, then for each cell a 32-bit length (-1 for NULL) and the value in its column's
//! [`Encoding`](crate::Encoding). Numbers are big-endian.

/// A value, or NULL.
pub type Cell<'a> = Option<&'a [u8]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a row does not match its table's columns")]
pub struct MalformedRow;

pub fn begin(out: &mut Vec<u8>, cells: usize) {
    out.extend_from_slice(&(cells as u16).to_be_bytes());
}

pub fn push(out: &mut Vec<u8>, cell: Cell<'_>) {
    out.extend_from_slice(&cell.map_or(-1, |value| value.len() as i32).to_be_bytes());
    out.extend_from_slice(cell.unwrap_or_default());
}

pub fn encode(cells: &[Cell<'_>]) -> Vec<u8> {
    let mut out = Vec::new();
    begin(&mut out, cells.len());
    cells.iter().for_each(|&cell| push(&mut out, cell));
    out
}

/// The cells of one row. Most rows fit without an allocation.
pub type Cells<'a> = smallvec::SmallVec<[Cell<'a>; 24]>;

pub fn decode(row: &[u8]) -> Result<Cells<'_>, MalformedRow> {
    let (count, mut rest) = row.split_first_chunk().ok_or(MalformedRow)?;
    let mut cells = Cells::new();
    for _ in 0..u16::from_be_bytes(*count) {
        let (length, after) = rest.split_first_chunk().ok_or(MalformedRow)?;
        rest = after;
        cells.push(match usize::try_from(i32::from_be_bytes(*length)) {
            Ok(length) => Some(rest.split_off(..length).ok_or(MalformedRow)?),
            Err(_) => None,
        });
    }
    if rest.is_empty() { Ok(cells) } else { Err(MalformedRow) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn null_and_empty_stay_apart() {
        let cells = [None, Some(&b""[..]), Some(&b"ab"[..])];
        assert_eq!(decode(&encode(&cells)).unwrap().as_slice(), cells);
    }

    #[test]
    fn a_cut_or_padded_row_is_refused() {
        let mut row = encode(&[Some(b"abc"), None]);
        for length in 0..row.len() {
            assert_eq!(decode(&row[..length]), Err(MalformedRow));
        }
        row.push(0);
        assert_eq!(decode(&row), Err(MalformedRow));
    }
}
