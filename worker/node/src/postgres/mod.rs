//! The node's own PostgreSQL: its folder, its creation, and its life as a child of the agent.

mod access_rules;
mod baseline;
mod client_tls;
mod config;
mod home;
mod log;
mod parameters;
mod primary_settings;
mod programs;
mod ready_made;
mod secrets;
mod server;
mod setup;
mod steward;
mod trial;

pub(crate) use access_rules::AccessRules;
pub(crate) use baseline::Baseline;
pub(crate) use client_tls::ClientTls;
pub(crate) use home::Home;
pub(crate) use primary_settings::PrimarySettings;
pub(crate) use server::Server;
pub(crate) use setup::prepare;
pub(crate) use steward::Steward;
pub use trial::{Trial, trial};
