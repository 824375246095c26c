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
mod index_file;
pub mod key_index;
mod manifest;
mod narrow;
pub mod segment;
mod staging;
mod vector;
mod verify;

pub use directory::Directory;
pub use envelope::Envelope;
pub use error::{Result, StoreError};
pub use extent::{Extent, IDS};
pub use files::{FileKind, FileName, FileSource, create_folder, map};
pub use key_index::KeyIndex;
pub use manifest::{Contents, IndexFile, Manifest, Readiness, Rows, Segment};
pub use segment::build_index_file;
pub use staging::Remote;
pub use vector::{Value, Values, Vector, Words};
