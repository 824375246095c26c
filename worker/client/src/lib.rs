//! A PostgreSQL client: connection strings, TLS, logins, and the protocol for replication and COPY. It also has the
//! few queries that both ingest and the proxy send to the primary.

mod access;
pub mod auth;
mod connect;
mod conninfo;
mod error;
mod login_rules;
mod markers;
mod objects;
mod passfile;
mod passwords;
pub mod scram;
mod server_files;
mod session;
mod transport;
mod wire;

pub use access::Access;
pub use conninfo::ConnectionInfo;
pub use error::{ErrorKind, PgError, Result, in_recovery, parse};
pub use markers::{EMIT_MARKER, FULL_SCAN_REQUEST};
pub use objects::{NAME, OWN_OBJECTS};
pub use passwords::{Password, Passwords};
pub use server_files::{ServerFile, is_unreadable};
pub use session::SqlSession;
pub use transport::{Transport, end_point_hash};
pub use wire::{CopyChunk, Frame, HEADER_BYTES, MAX_MESSAGE_BYTES, Mode, Row, Wire, header, tag};
