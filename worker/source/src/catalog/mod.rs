//! Reads the primary's catalog: the rows that nodes mirror, and the shape of each table's rows.
//!
//! Rows and tables come from one snapshot, so they are a schema that the primary really had. The horizon is read after
//! that snapshot was taken, so every commit that the snapshot sees ends before it. A user's table is read only to
//! sample a new file, which waits for DDL for no more than a moment.

mod characters;
mod configuration;
pub(crate) mod database;
pub(crate) mod digest;
mod files;
mod fingerprints;
mod key;
mod node_tree;
mod omitted;
mod owners;
mod predicates;
mod rows;
mod schemas;
mod scope;
mod selection;
mod settings;
mod statistics;
mod tables;
mod tracked;
mod types;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::SystemTime,
};

pub use files::{KnownFiles, NewFile};
use futures::future::try_join;
use owners::Owners;
pub use owners::Witness;
use rows::{Queries, Rows};
use schemas::Schemas;
pub use scope::MAX_SCOPE;
use selection::Selection;
pub(crate) use selection::selected_tables;
pub use selection::unmatched_patterns;
use statistics::{FetchMode, Statistics};
use tailrace_client::{Access, Passwords, PgError, parse};
use tailrace_model::{
    Delta, Lsn, Objects, PgSnapshot, PgXid, TableId, TablePattern, TableSchema, UserType, WireFormat,
    mirror::{CatalogColumns, Database, TEXT_SETTINGS},
    settings::TableSelection,
};
use tokio_postgres::{Client, IsolationLevel, Row, types::FromSql};

use crate::{Session, SigningKey, login_rules::RulesInForce};

/// The primary's schema at one moment.
#[derive(Debug)]
pub struct CatalogSnapshot {
    /// If true, the maps list everything. Otherwise they have at least what differs from the previous catalog snapshot.
    pub complete: bool,
    /// If set, only these relations were looked at, and the maps may lack the work of a command whose DDL message names
    /// others. The next catalog snapshot without a scope has the rest.
    pub scope: Option<BTreeSet<u32>>,
    /// The relations whose rows have changed, unless the catalog snapshot is complete.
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
    /// Samples of the tables whose file has changed since the previous catalog snapshot, if they could be read.
    pub new_files: BTreeMap<TableId, NewFile>,
    /// A position from before `snapshot` was taken. Every catalog change that precedes a commit up to it is in this
    /// catalog snapshot.
    pub began: Lsn,
    pub snapshot: PgSnapshot,
    /// A position after every commit that `snapshot` sees, and after few others. The stream will pass it.
    pub horizon: Lsn,
    /// No transaction from this one on had written anything when `snapshot` was taken.
    pub next_xid: PgXid,
}

/// Reads one database's catalog again and again, and remembers enough to read only what has changed.
#[derive(Default)]
pub struct CatalogReader {
    /// None after a catalog snapshot that failed or was cancelled.
    previous: Option<Previous>,
    /// Kept apart from `previous`, since they are too large to fetch again for each complete catalog snapshot.
    statistics: Statistics,
    files: KnownFiles,
    owners: Owners,
    selection: Selection,
    login_rules: RulesInForce,
}

/// What a catalog snapshot is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Schema,
    Statistics,
    /// A full scan that nobody waits for. It writes a marker only if it finds a change.
    FullScan,
}

struct Previous {
    rows: Rows,
    schemas: Schemas,
    database: Database,
    /// The answer to the digest's query.
    digest: String,
    access: Access,
    passwords: Passwords,
    key: Option<SigningKey>,
    /// When the session had loaded its configuration.
    loaded: SystemTime,
    /// What [`PgSnapshot::ended`] gives while nothing but our own markers has followed the last full scan.
    ended: u64,
}

impl CatalogReader {
    /// Creates a reader whose snapshots mark the tables that `selection` excludes, and have no statistics of those.
    /// `stored` has the entries of the last epoch, some of which cannot be read from the primary again.
    pub fn new(selection: &TableSelection, stored: &Objects, files: KnownFiles) -> Self {
        let (selection, login_rules) = (Selection::new(selection, stored), RulesInForce::stored_in(stored));
        Self { selection, login_rules, files, ..Self::default() }
    }

    /// The selection's patterns that matched no table in the last catalog snapshot.
    pub fn unmatched_patterns(&self) -> &[TablePattern] {
        self.selection.unmatched()
    }

    /// The tables that the selection left out in the last catalog snapshot.
    pub fn excluded_tables(&self) -> Vec<u32> {
        self.selection.excluded()
    }

    /// Has the next catalog snapshot leave a table out, because an earlier name of it matched these exclude patterns.
    pub fn note_excluded(&mut self, table: TableId, patterns: Vec<String>) {
        self.selection.note_excluded(table, patterns);
    }

    /// Returns one object of each role for the [gate](crate::Gate) to watch, as of the last catalog snapshot.
    pub fn witnesses(&self) -> Vec<Witness> {
        self.owners.witnesses()
    }

    /// False if no transaction has ended since the last full scan, so that another would find nothing.
    pub fn may_be_behind(&self, now: &PgSnapshot) -> bool {
        self.previous.as_ref().is_none_or(|previous| previous.ended != now.ended())
    }

    /// Whether the primary's configuration or the file of passwords has changed since the last catalog snapshot.
    pub async fn is_reconfigured(&self, session: &Session) -> Result<bool, PgError> {
        let (loaded, passwords) = (configuration(session).await?.0, session.passwords().await?);
        Ok(self.previous.as_ref().is_none_or(|it| it.loaded != loaded || it.passwords != passwords))
    }

    /// Scans the whole catalog, which finds any change. Returns `None` if there is none.
    pub async fn full_scan(
        &mut self,
        session: &mut Session,
        at_least: WireFormat,
    ) -> Result<Option<CatalogSnapshot>, PgError> {
        let (catalog, has_changes) = self.read_with(session, at_least, None, Purpose::FullScan).await?;
        Ok(has_changes.then_some(catalog))
    }

    /// Takes a catalog snapshot. `at_least` is the format that the stream already has. The result may be complete even
    /// if `complete` is false.
    pub async fn read(
        &mut self,
        session: &mut Session,
        at_least: WireFormat,
        complete: bool,
    ) -> Result<CatalogSnapshot, PgError> {
        self.previous.take_if(|_| complete);
        self.read_within(session, at_least, None).await
    }

    /// Reads at least what the commands with this [scope](crate::DdlMessage::scope) changed, at a cost that does not
    /// depend on the size of the catalog. Without a scope it reads all that has changed.
    pub async fn read_within(
        &mut self,
        session: &mut Session,
        at_least: WireFormat,
        scope: Option<BTreeSet<u32>>,
    ) -> Result<CatalogSnapshot, PgError> {
        Ok(self.read_with(session, at_least, scope, Purpose::Schema).await?.0)
    }

    /// Reads the next batch of new planner statistics, if there are any. Other catalog snapshots only remove statistics
    /// that no longer fit, except for the first, which has all.
    pub async fn read_statistics(
        &mut self,
        session: &mut Session,
        at_least: WireFormat,
    ) -> Result<Option<CatalogSnapshot>, PgError> {
        if !(session.access().await?.statistics && self.statistics.has_changed(session).await?) {
            return Ok(None);
        }
        Ok(Some(self.read_with(session, at_least, Some(BTreeSet::new()), Purpose::Statistics).await?.0))
    }

    /// Takes a catalog snapshot. Also returns whether it wrote a marker, so that the stream will pass its horizon.
    async fn read_with(
        &mut self,
        session: &mut Session,
        at_least: WireFormat,
        scope: Option<BTreeSet<u32>>,
        purpose: Purpose,
    ) -> Result<(CatalogSnapshot, bool), PgError> {
        let (access, passwords) = (session.access().await?, session.passwords().await?);
        let mut previous = self.previous.take().filter(|it| it.access == access && it.passwords == passwords);
        let queries = match &previous {
            Some(Previous { rows, .. }) => Some(Queries {
                full_scan: session.prepare_cached(&rows.full_scan_query).await?,
                lookup: session.prepare_cached(&rows.lookup_query).await?,
            }),
            None => None,
        };
        let digest_query = session.prepare_cached(&digest::query(access)).await?;
        let (loaded, began) = configuration(session).await?;
        let earlier = previous.as_ref().map(|it| (it.key.clone(), it.schemas.format, it.ended));
        let transaction =
            session.build_transaction().isolation_level(IsolationLevel::RepeatableRead).start().await?;
        let client = transaction.client();
        let (snapshot, horizon, next_xid) = take_snapshot(client).await?;
        let digest: String = client.query_one(&digest_query, &[]).await?.try_get(0)?;
        let changes = match previous.as_mut().zip(queries) {
            Some((previous, queries)) => {
                // The command may have used a new role, for example, which no DDL message announces.
                let scope = scope.as_ref().filter(|_| previous.digest == digest);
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
        let (known_database, mut touched) = known.unzip();
        let differences = schemas.update(client, touched.as_ref(), &rows.omitted, at_least).await?;
        rows.set_passwords(&mut objects, &passwords);
        objects.extend(self.selection.update(client, touched.as_mut()).await?);
        let new_files = self.files.sample(client, &differences.tables, &snapshot).await?;
        if access.statistics {
            let mode =
                if purpose == Purpose::Statistics { FetchMode::NextBatch } else { FetchMode::ChangedOnly };
            objects.extend(
                self.statistics.update(client, &rows, &self.selection, touched.as_ref(), mode).await?,
            );
        }
        transaction.commit().await?;

        session.cache.configuration.lock().await.note_names(&objects);
        let (database, key) = try_join(database::read(session), key::read(session)).await?;
        if known_database.as_ref() != Some(&database) {
            let (key, value) = self.login_rules.entry(&database);
            objects.insert(key, Some(value));
        }
        let is_scoped = touched.as_ref().is_some_and(|touched| touched.is_scoped);
        let has_marker = purpose != Purpose::FullScan
            || touched.is_none()
            || !(objects.is_empty() && differences.is_empty())
            || earlier.as_ref().is_none_or(|(known, format, _)| *known != key || *format != schemas.format);
        if has_marker {
            session.emit_marker().await?;
        }
        let ended = earlier.filter(|_| is_scoped).map_or(snapshot.ended(), |(.., ended)| ended);
        let catalog = CatalogSnapshot {
            complete: touched.is_none(),
            scope: scope.filter(|_| is_scoped),
            touched: touched.unwrap_or_default().relations,
            objects,
            columns: rows.columns.clone(),
            tables: differences.tables,
            types: differences.types,
            namespaces: differences.namespaces,
            format: schemas.format,
            needs_text: schemas.needs_text(),
            key: key.clone(),
            new_files,
            began,
            snapshot,
            horizon,
            next_xid,
        };
        self.files.update(&catalog);
        self.owners.update(&catalog.objects, catalog.complete);
        let ended = ended + u64::from(has_marker);
        self.previous =
            Some(Previous { rows, schemas, database, digest, access, passwords, key, loaded, ended });
        Ok((catalog, has_marker))
    }
}

/// When the session loaded its configuration, and the end of the WAL.
async fn configuration(session: &Session) -> Result<(SystemTime, Lsn), PgError> {
    let query =
        session.prepare_cached("SELECT pg_conf_load_time(), pg_current_wal_insert_lsn()::text").await?;
    let row = session.query_one(&query, &[]).await?;
    Ok((row.try_get(0)?, parse(row.try_get(1)?)?))
}

async fn take_snapshot(client: &Client) -> Result<(PgSnapshot, Lsn, PgXid), PgError> {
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
