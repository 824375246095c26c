//! Reads the primary's catalog: the rows that nodes mirror, and the shape of each table's rows.
//!
//! Rows and tables come from one snapshot, so they are a schema that the primary really had. The marker is
//! written after that snapshot was taken, so the stream reaches it after every commit that the snapshot saw.
//! No query opens a user's table or calls a user's function, so none waits for DDL or makes DDL wait.

mod database;
mod digest;
mod rows;
mod sequences;
mod tables;
mod types;

pub use digest::unlogged_changes_digest;
use tailrace_model::{Lsn, Objects, PgSnapshot, TableSchema, WireFormat, mirror::TEXT_SETTINGS};
use tokio_postgres::IsolationLevel;

use crate::{Session, SourceError, session::parse};

/// The primary's schema at one moment.
#[derive(Debug)]
pub struct CatalogState {
    pub objects: Objects,
    pub tables: Vec<TableSchema>,
    /// The form in which these tables can be streamed. Their columns' encodings assume it.
    pub format: WireFormat,
    pub snapshot: PgSnapshot,
    /// A position after every commit that `snapshot` sees.
    pub marker: Lsn,
}

/// `at_least` is the format that the stream already has.
pub async fn read_catalog(session: &mut Session, at_least: WireFormat) -> Result<CatalogState, SourceError> {
    let transaction =
        session.build_transaction().isolation_level(IsolationLevel::RepeatableRead).start().await?;
    let client = transaction.client();
    let settings = TEXT_SETTINGS.iter().chain(&[("jit", "off"), ("max_parallel_workers_per_gather", "0")]);
    let settings: String = settings.map(|(name, value)| format!("SET LOCAL {name} = '{value}';")).collect();
    client.batch_execute(&settings).await?;
    let snapshot = parse(client.query_one("SELECT pg_current_snapshot()::text", &[]).await?.try_get(0)?)?;
    let left_out = rows::left_out(client).await?;
    let mut objects = rows::read(client, &left_out).await?;
    let (tables, format) = tables::read(client, &left_out, at_least).await?;
    transaction.commit().await?;

    objects.extend([database::read(session).await?.entry()]);
    objects.extend(sequences::poll(session).await?);
    Ok(CatalogState { objects, tables, format, snapshot, marker: session.emit_marker().await? })
}
