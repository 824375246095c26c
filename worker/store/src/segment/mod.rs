//! Segments: immutable Parquet files in row-id order, with one row group for each extent.

mod bounds;
mod checksums;
mod footer;
mod read;
#[cfg(test)]
mod tests;
mod window;
mod write;

pub use bounds::Bounds;
pub use footer::Footer;
pub use read::{for_each_row, for_each_value};
use serde::{Deserialize, Serialize};
use tailrace_model::{FileId, RowId};
pub use write::{FULL, SegmentWriter};

use std::ops::{Range, RangeInclusive};

use crate::{FileKind, FileName};

/// The key in a file's Parquet metadata that names its format version.
const FORMAT_KEY: &str = "tailrace.format";
const FORMAT: u32 = 2;

/// What a manifest says of a segment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub file: FileId,
    pub rows: u64,
    /// The rows' size before compression.
    pub row_bytes: u64,
    /// How close it is to the nearest of a segment's limits, on a scale that ends at [`FULL`].
    pub fill: u64,
    /// The first row of each extent. Never empty.
    pub extents: Vec<RowId>,
    pub last_row: RowId,
    /// How many rows a Parquet page has. Zero if the segment has no offset index, so that extents are not read in slices.
    #[serde(default)]
    pub slice_rows: u32,
}

impl Segment {
    /// Tells whether a node caches its extents whole, and ahead of their use. Others are fetched by column.
    pub fn is_small(&self) -> bool {
        self.row_bytes <= 1 << 20
    }

    pub fn file_name(&self) -> FileName {
        FileKind::Segment.named(self.file)
    }

    #[inline]
    pub fn first_row(&self) -> RowId {
        self.extents.first().copied().unwrap_or_default()
    }

    /// The ids from its first row's to its last's.
    #[inline]
    pub fn ids(&self) -> RangeInclusive<u64> {
        self.first_row().0..=self.last_row.0
    }

    /// Whether it has every id from its first to its last.
    #[inline]
    pub fn is_consecutive(&self) -> bool {
        self.last_row.0 - self.first_row().0 + 1 == self.rows
    }

    /// Returns the number of the extent that has this row, if the segment does.
    #[inline]
    pub fn extent_of(&self, row: RowId) -> usize {
        self.extents.partition_point(|&first| first <= row).saturating_sub(1)
    }

    /// The ids from an extent's first row's to the next extent's.
    #[inline]
    pub fn ids_of_extent(&self, number: usize) -> Range<u64> {
        self.extents[number].0..self.extents.get(number + 1).map_or(self.last_row.0 + 1, |next| next.0)
    }

    /// Returns the positions of the slice that has the row at this position of an extent. They may reach past its end.
    #[inline]
    pub fn slice_with(&self, at: usize) -> Range<usize> {
        let rows = if self.slice_rows == 0 { u32::MAX } else { self.slice_rows } as usize;
        at / rows * rows..(at / rows + 1) * rows
    }

    /// Finds the one among segments in row-id order whose range has this id.
    #[inline]
    pub fn covering<S: AsRef<Self>>(segments: &[S], id: RowId) -> Option<&S> {
        let next = segments.get(segments.partition_point(|segment| segment.as_ref().last_row < id));
        next.filter(|segment| segment.as_ref().first_row() <= id)
    }
}
