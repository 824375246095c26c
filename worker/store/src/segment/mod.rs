//! Segments: immutable Parquet files in row-id order, with one row group for each extent.

mod bounds;
mod checksums;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use bounds::Bounds;
pub use read::{Footer, build_index_file, for_each_row, for_each_value};
pub use write::{FULL, MAX_ROW_BYTES, MAX_ROWS, SegmentWriter};

/// The key in a file's Parquet metadata that names its format version.
const FORMAT_KEY: &str = "tailrace.format";
const FORMAT: u32 = 1;
