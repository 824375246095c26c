//! Reads the primary's catalog: the rows that nodes mirror, and the shape of each table's rows.
//!
//! Rows and tables come from one snapshot, so they are a schema that the primary really had. Its horizon is
//! read after that snapshot was taken, so no commit that the snapshot saw ends after it.
//! No query reads a user's table or calls a user's function, so none waits for DDL or makes DDL wait.

mod database;
mod digest;
mod fingerprints;
mod key;
mod left_out;
mod memo;
mod rows;
mod schemas;
mod scope;
mod sequences;
mod statistics;
mod tables;
mod tracked;
mod types;

use std::{collections::BTreeSet, sync::Arc};

pub use digest::unlogged_changes_digest;
use futures::future::try_join;
pub(crate) use memo::Memo;
use memo::prepared;
use rows::{Queries, Rows};
use schemas::Schemas;
pub use scope::MAX_SCOPE;
use statistics::{Effort, Statistics};
use tailrace_model::{
    Delta, Lsn, PgSnapshot, PgXid, TableId, TableSchema, UserType, WireFormat,
    mirror::{CatalogColumns, Database, TEXT_SETTINGS},
    settings::TableSelection,
};
use tokio_postgres::{Client, IsolationLevel, Row, types::FromSql};

use crate::{Access, Passwords, Session, SigningKey, SourceError, session::parse};

/// The primary's schema at one moment.
#[derive(Debug)]
pub struct Reading {
    /// If so, the maps list everything. If not, they have at least what differs from the previous reading.
    pub complete: bool,
    /// If set, the maps may lack the work of any command whose notice does not have its scope among these
    /// relations. A later reading without a scope has what they lack.
    pub scope: Option<BTreeSet<u32>>,
    /// The relations whose rows have changed, unless the reading is complete.
    pub touched: BTreeSet<u32>,
    pub objects: Delta<String, Vec<u8>>,
    pub columns: Arc<CatalogColumns>,
    pub tables: Delta<TableId, TableSchema>,
    /// Users' enums, composites, domains and ranges, and every type that a column nests.
    pub types: Delta<u32, UserType>,
    pub namespaces: Delta<u32, String>,
    /// The form in which these tables can be streamed. Their columns' encodings assume it.
    pub format: WireFormat,
    /// Whether a binary stream could not send one of the tables.
    pub needs_text: bool,
    /// None while the triggers have no key.
    pub key: Option<SigningKey>,
    /// What [`unlogged_changes_digest`] gives until something that it watches differs from this reading.
    pub digest: String,
    pub snapshot: PgSnapshot,
    /// A position after every commit that `snapshot` sees, and after few others. The stream will pass it.
    pub horizon: Lsn,
    /// No transaction from this one on had written anything when `snapshot` was taken.
    pub next_xid: PgXid,
}

/// Reads one database's catalog again and again, and remembers enough to read only what has changed.
#[derive(Default)]
pub struct CatalogReader {
    /// None after a reading that failed or was cancelled.
    previous: Option<Previous>,
    /// They are too large to fetch again for each complete reading.
    statistics: Statistics,
}

struct Previous {
    rows: Rows,
    schemas: Schemas,
    database: Database,
    /// The answer to the digest's query.
    unlogged: String,
    access: Access,
    passwords: Passwords,
}

impl CatalogReader {
    /// Its readings have the statistics of these tables only.
    pub fn new(selection: &TableSelection) -> Self {
        Self { previous: None, statistics: Statistics::of(selection) }
    }

    /// `at_least` is the format that the stream already has. A reading may be complete without being asked to.
    pub async fn read(
        &mut self,
        session: &mut Session,
        at_least: WireFormat,
        complete: bool,
    ) -> Result<Reading, SourceError> {
        self.previous.take_if(|_| complete);
        self.read_within(session, at_least, None).await
    }

    /// Reads at least what the commands with this [scope](crate::SchemaNotice::scope) changed, at a cost that does
    /// not depend on the size of the catalog. Without a scope it reads all that has changed.
    pub async fn read_within(
        &mut self,
        session: &mut Session,
        at_least: WireFormat,
        scope: Option<BTreeSet<u32>>,
    ) -> Result<Reading, SourceError> {
        self.read_with(session, at_least, scope, Effort::Least).await
    }

    /// Reads a share of the planner's new statistics, if there are any. Of the other readings only the first has
    /// them. The rest remove those that no longer fit.
    pub async fn read_statistics(
        &mut self,
        session: &mut Session,
        at_least: WireFormat,
    ) -> Result<Option<Reading>, SourceError> {
        if !(session.access().await?.statistics && self.statistics.have_news(session).await?) {
            return Ok(None);
        }
        self.read_with(session, at_least, Some(BTreeSet::new()), Effort::Share).await.map(Some)
    }

    async fn read_with(
        &mut self,
        session: &mut Session,
        at_least: WireFormat,
        scope: Option<BTreeSet<u32>>,
        effort: Effort,
    ) -> Result<Reading, SourceError> {
        let (access, passwords) = (session.access().await?, session.passwords().await?);
        let mut previous = self.previous.take().filter(|it| it.access == access && it.passwords == passwords);
        let queries = match &previous {
            Some(Previous { rows, .. }) => Some(Queries {
                census: prepared(session, &rows.census_query).await?,
                survey: prepared(session, &rows.survey_query).await?,
            }),
            None => None,
        };
        let digest_query = prepared(session, &digest::query(access)).await?;
        let transaction =
            session.build_transaction().isolation_level(IsolationLevel::RepeatableRead).start().await?;
        let client = transaction.client();
        let (snapshot, horizon, next_xid) = take_snapshot(client).await?;
        let unlogged: String = client.query_one(&digest_query, &[]).await?.try_get(0)?;
        let changes = match previous.as_mut().zip(queries) {
            Some((previous, queries)) => {
                // No notice tells of a new role, say, which the command may have used.
                let scope = scope.as_ref().filter(|_| previous.unlogged == unlogged);
                previous.rows.update(client, &queries, &snapshot, scope).await?
            }
            None => None,
        };
        let (rows, mut schemas, mut objects, known) = match previous.zip(changes) {
            Some((Previous { rows, schemas, database, .. }, (objects, touched))) => {
                (rows, schemas, objects, Some((database, touched)))
            }
            None => {
                let (rows, objects) = Rows::read(client, access, &snapshot).await?;
                (rows, Schemas::default(), objects, None)
            }
        };
        let (known_database, touched) = known.unzip();
        let differences = schemas.update(client, touched.as_ref(), &rows.left_out, at_least).await?;
        rows.set_passwords(&mut objects, &passwords);
        if access.statistics {
            objects.extend(self.statistics.update(client, &rows, touched.as_ref(), effort).await?);
        }
        transaction.commit().await?;

        let (database, key) = try_join(database::read(session), key::read(session)).await?;
        let mut entries = sequences::poll(session, touched.as_ref().map(|it| &it.sequences[..])).await?;
        entries.extend((known_database.as_ref() != Some(&database)).then(|| database.entry()));
        objects.extend(entries.into_iter().map(|(key, value)| (key, Some(value))));
        session.emit_marker().await?;
        let reading = Reading {
            complete: touched.is_none(),
            scope: scope.filter(|_| touched.as_ref().is_some_and(|touched| touched.is_scoped)),
            touched: touched.unwrap_or_default().relations,
            objects,
            columns: rows.columns.clone(),
            tables: differences.tables,
            types: differences.types,
            namespaces: differences.namespaces,
            format: schemas.format,
            needs_text: schemas.needs_text(),
            key,
            digest: digest::of(&unlogged, &database, &passwords),
            snapshot,
            horizon,
            next_xid,
        };
        self.previous = Some(Previous { rows, schemas, database, unlogged, access, passwords });
        Ok(reading)
    }
}

async fn take_snapshot(client: &Client) -> Result<(PgSnapshot, Lsn, PgXid), SourceError> {
    let settings = TEXT_SETTINGS.iter().chain(&[("jit", "off"), ("max_parallel_workers_per_gather", "0")]);
    let settings: String = settings.map(|(name, value)| format!("SET LOCAL {name} = '{value}';")).collect();
    client.batch_execute(&settings).await?;
    // Without an id of its own, a transaction counts ages from the next one.
    let query = "SELECT now::text, pg_current_wal_insert_lsn()::text, age(pg_snapshot_xmax(now)::xid)
                 FROM pg_current_snapshot() now";
    let row = client.query_typed_one(query, &[]).await?;
    let snapshot: PgSnapshot = parse(row.try_get(0)?)?;
    let next_xid = PgXid(snapshot.xmax().0.saturating_add_signed(row.try_get::<_, i32>(2)?.into()));
    Ok((snapshot, parse(row.try_get(1)?)?, next_xid))
}

/// An aggregated array, which is NULL for no rows.
fn list<'a, T: FromSql<'a>>(row: &'a Row, index: usize) -> Vec<T> {
    row.get::<_, Option<Vec<T>>>(index).unwrap_or_default()
}
