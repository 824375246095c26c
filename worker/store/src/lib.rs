//! The formats in which rows are stored, with their writers and readers. See docs/formats.md.

pub mod changes;
mod column_builder;
pub mod dead_rows;
mod directory;
mod envelope;
mod error;
mod extent;
pub mod failpoint;
mod files;
pub mod graph_file;
pub mod graph_list;
pub mod index;
mod manifest;
mod narrow;
pub mod segment;
mod sizes;
mod staging;
mod table_writer;
mod vector;
mod verify;

pub use directory::Directory;
pub use envelope::Envelope;
pub use error::{Result, StoreError};
pub use extent::{Extent, IDS};
pub use files::{FileKind, FileName, FileSource, create_folder, map};
pub use manifest::{Contents, Index, MANIFEST_FORMAT, Manifest, Readiness, Rows, SegmentPage};
pub use segment::Segment;
pub use sizes::Sizes;
pub use staging::Remote;
pub use table_writer::{TableWriter, Written};
pub use vector::{Value, Values, Vector, Words};
pub use verify::{read_block, read_verified};
