//! The crate against real PostgreSQL servers.
#![cfg(test)]

mod catalog;
mod connect;
mod conversions;
mod copy;
mod ddl_messages;
mod detach_procedure;
mod failover;
mod gate;
mod identities;
mod increments;
mod install;
mod requirements;
mod scopes;
mod statistics;
mod stream;
mod support;
mod tls;
