//! The formats in which rows are stored and shared, with their writers and readers. See docs/formats.md.

pub mod changes;
mod compact;
mod directory;
mod error;
mod extent;
pub mod failpoint;
mod files;
pub mod graph_file;
mod key_index;
pub mod retired;
mod root;
mod runs;
mod sealed;
pub mod segment;
pub mod shared;
mod staging;
mod vector;

pub use directory::Directory;
pub use error::{Result, StoreError};
pub use extent::Extent;
pub use files::{FileKind, FileName, FileSource, create_folder, map};
pub use key_index::KeyIndex;
pub use root::{Contents, Readiness, Root, Rows, Run, Segment};
pub use runs::build_run;
pub use staging::Remote;
pub use vector::{Value, Values, Vector, Words};
