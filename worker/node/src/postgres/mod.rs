//! The node's own PostgreSQL: its folder, its creation, and its life as a child of the agent.

mod config;
mod home;
mod log;
mod programs;
mod server;
mod setup;

pub(crate) use config::PrimarySettings;
pub(crate) use home::Home;
pub(crate) use server::Server;
