//! A PostgreSQL client: connection strings, TLS, logins, and the protocol for replication and COPY.

mod access;
mod connect;
mod error;
mod passwords;
mod wire;

pub use access::Access;
pub use connect::{
    AlreadyEncrypted, Binding, Connection, ConnectionInfo, Login, NAME, Transport, end_point_hash,
};
pub use error::{ErrorKind, PgError, Result, in_recovery, parse};
pub use passwords::{Password, Passwords};
pub use wire::{CopyChunk, Frame, HEADER_BYTES, Mode, Row, Wire, header, scram_binding, tag};
