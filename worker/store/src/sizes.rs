//! Where writers end a file or a block. Readers depend on none of this.

/// For tests: the most rows in a segment. All else that has a size shrinks with it.
const SEGMENT_ROWS_VARIABLE: &str = "TAILRACE_SEGMENT_ROWS";

#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    /// How many bytes of rows end an extent.
    pub extent_bytes: usize,
    pub segment_rows: u64,
}

impl Sizes {
    pub const MAX_SEGMENT_ROWS: u64 = 1 << 20;

    pub fn new(extent_bytes: usize) -> Self {
        let chosen = std::env::var(SEGMENT_ROWS_VARIABLE).ok().and_then(|rows| rows.parse().ok());
        let segment_rows = chosen.unwrap_or(u64::MAX).clamp(2, Self::MAX_SEGMENT_ROWS);
        Self { extent_bytes, segment_rows }
    }

    /// How many bytes of keys and row ids end a leaf of an index.
    pub(crate) fn leaf_bytes(self) -> usize {
        (self.segment_rows as usize).pow(2).min(16 << 10)
    }

    /// How many leaves a part of a sorted run has, and how many segments a page of a manifest.
    pub fn fan_out(self) -> usize {
        self.segment_rows.min(512) as usize
    }
}
