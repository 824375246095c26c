//! The node's own PostgreSQL: its folder, its creation, its configuration, and its process as a child of the agent.

mod access_rules;
mod baseline;
mod client_tls;
mod config;
mod configurator;
mod log;
mod node_dir;
mod parameters;
mod primary_settings;
mod programs;
mod ready_made;
mod secrets;
mod server;
mod setup;
mod trial;

pub(crate) use access_rules::AccessRules;
pub(crate) use baseline::Baseline;
pub(crate) use client_tls::ClientTls;
pub(crate) use configurator::Configurator;
pub(crate) use node_dir::NodeDir;
pub(crate) use primary_settings::PrimarySettings;
pub(crate) use server::Server;
pub(crate) use setup::prepare;
pub use trial::{Trial, trial};
