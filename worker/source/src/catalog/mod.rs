//! Reads the primary's catalog: the rows that nodes mirror, and the shape of each table's rows.
//!
//! Rows and tables come from one snapshot, so they are a schema that the primary really had. The marker is
//! written after that snapshot was taken, so the stream reaches it after every commit that the snapshot saw.
//! No query opens a user's table or calls a user's function, so none waits for DDL or makes DDL wait.

mod database;
mod digest;
mod fingerprints;
mod key;
mod left_out;
mod rows;
mod schemas;
mod sequences;
mod tables;
mod types;

pub use digest::unlogged_changes_digest;
use left_out::LeftOut;
use schemas::Schemas;
use tailrace_model::{
    Delta, Lsn, PgSnapshot, TableId, TableSchema, UserType, WireFormat, mirror::TEXT_SETTINGS,
};
use tokio_postgres::{IsolationLevel, Row, types::FromSql};

use crate::{Session, SigningKey, SourceError, session::parse};

/// The primary's schema at one moment.
#[derive(Debug)]
pub struct Reading {
    /// If so, the maps list everything. If not, they have at least what differs from the previous reading.
    pub complete: bool,
    pub objects: Delta<String, Vec<u8>>,
    pub tables: Delta<TableId, TableSchema>,
    /// Users' enums, composites, domains and ranges, and every type that a column nests.
    pub types: Delta<u32, UserType>,
    pub namespaces: Delta<u32, String>,
    /// The form in which these tables can be streamed. Their columns' encodings assume it.
    pub format: WireFormat,
    /// None while the triggers have no key.
    pub key: Option<SigningKey>,
    pub snapshot: PgSnapshot,
    /// A position after every commit that `snapshot` sees.
    pub marker: Lsn,
}

/// Reads one database's catalog again and again.
#[derive(Default)]
pub struct CatalogReader {
    schemas: Schemas,
}

impl CatalogReader {
    /// `at_least` is the format that the stream already has.
    pub async fn read(
        &mut self,
        session: &mut Session,
        at_least: WireFormat,
        _complete: bool,
    ) -> Result<Reading, SourceError> {
        let transaction =
            session.build_transaction().isolation_level(IsolationLevel::RepeatableRead).start().await?;
        let client = transaction.client();
        let settings =
            TEXT_SETTINGS.iter().chain(&[("jit", "off"), ("max_parallel_workers_per_gather", "0")]);
        let settings: String =
            settings.map(|(name, value)| format!("SET LOCAL {name} = '{value}';")).collect();
        client.batch_execute(&settings).await?;
        let snapshot = parse(client.query_one("SELECT pg_current_snapshot()::text", &[]).await?.try_get(0)?)?;
        let left_out = LeftOut::read(client).await?;
        let mut objects = rows::read(client, &left_out.all()).await?;
        self.schemas = Schemas::default();
        let differences = self.schemas.update(client, None, &left_out, at_least).await?;
        transaction.commit().await?;

        objects.extend([database::read(session).await?.entry()]);
        objects.extend(sequences::poll(session).await?);
        Ok(Reading {
            complete: true,
            objects: objects.into_iter().map(|(key, value)| (key, Some(value))).collect(),
            tables: differences.tables,
            types: differences.types,
            namespaces: differences.namespaces,
            format: self.schemas.format,
            key: key::read(session).await?,
            snapshot,
            marker: session.emit_marker().await?,
        })
    }
}

/// An aggregated array, which is NULL for no rows.
fn list<'a, T: FromSql<'a>>(row: &'a Row, index: usize) -> Vec<T> {
    row.get::<_, Option<Vec<T>>>(index).unwrap_or_default()
}
