//! The formats in which rows are stored, with their writers and readers. See docs/formats.md.

pub mod changes;
mod compact;
pub mod dead_rows;
mod directory;
mod error;
mod extent;
pub mod failpoint;
mod files;
pub mod graph_file;
pub mod graph_list;
mod index_file;
pub mod key_index;
mod manifest;
mod refusal;
mod sealed;
pub mod segment;
mod staging;
mod vector;

pub use directory::Directory;
pub use error::{Result, StoreError};
pub use extent::{Extent, IDS};
pub use files::{FileKind, FileName, FileSource, create_folder, map};
pub use index_file::build_index_file;
pub use key_index::KeyIndex;
pub use manifest::{Contents, IndexFile, Manifest, Readiness, Rows, Segment};
pub use refusal::Refusal;
pub use sealed::Envelope;
pub use staging::Remote;
pub use vector::{Value, Values, Vector, Words};
