//! The Kubernetes operator: resource types, builders that do no I/O, and the two reconcilers.

mod build;
mod controllers;
mod ingest_api;
mod live;
mod replica;
pub mod resources;
mod resync;
mod telemetry;

pub use controllers::{Options, run};
