//! Graphs over replicated tables. Ingest resolves their declarations and builds their projections, and a node's
//! backends walk them. See docs/graph.md.
//!
//! Why a walk sees exactly its version. A projection is an index. Each entry names the row that it came from, and
//! counts only if that row is live in the version being read. Rows never change and their ids only rise, so the
//! entries that a projection lacks are those of the rows after the last one that it covers, which are read from the
//! tables. Entries name their ends by key and not by row, so edges and nodes can come and go in any order.

pub mod build;
mod catalog;
pub mod gql;
mod input;
mod manifest;
mod piece;
mod piece_builder;
mod resolve;
pub mod sql;
mod state;
mod view;
pub mod walk;

pub use input::{Manifests, Set, key_of_cells, key_of_text};
pub use resolve::resolve;
pub use state::State;
pub use view::{Node, View, ViewBuilder};
