//! The Kubernetes operator: resource types, builders that do no I/O, and the two reconcilers.

mod build;
mod cache;
mod context;
mod controllers;
mod credentials;
mod digest;
mod drift;
mod errors;
mod events;
mod labels;
mod leader;
mod live;
mod names;
mod replica;
mod resources;
mod resync;
mod server_version;
mod tables;
mod telemetry;
mod workers;

pub use controllers::{Options, run};
pub use resources::{crd_files, reference};
