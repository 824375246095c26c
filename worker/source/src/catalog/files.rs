//! Decides what a table's new file holds: the old rows, as after `VACUUM FULL`, or rows that the stream never sent.
//!
//! Why new rows are never taken for old ones. Only a rewrite that keeps every row also keeps each row's `xmin`. Any
//! other code that fills a new file writes rows that are newer than the last full scan that saw the old file. The
//! exception is a file that was filled earlier for another table and swapped in, and that full scan saw the other table
//! too.

use std::collections::{BTreeMap, HashMap, HashSet};

use tailrace_model::{Delta, PgSnapshot, PgXid, TableId, TableSchema};
use tokio_postgres::{Client, Error, SimpleQueryMessage};

use super::CatalogSnapshot;
use crate::planning;

const SAMPLE_ROWS: u32 = 1000;

/// What the first rows of a table's new file show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NewFile {
    /// A lower bound on its rows. It is not zero if the file could not be read and is not empty.
    pub rows: u64,
    /// Whether the rows were carried over from the old file.
    pub has_old_rows: bool,
}

/// The files that the tables had when they were last read.
#[derive(Clone, Debug, Default)]
pub struct KnownFiles {
    file_of: HashMap<TableId, u32>,
    /// Which table's rows each file has, or had until the last full scan.
    rows_of: HashMap<u32, FileContents>,
    /// Every transaction before this one had ended when the last full scan began.
    last_full_scan: PgXid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum FileContents {
    Table(TableId),
    /// pg_repack keeps this copy equal to the table, until it swaps the two files.
    RepackOf(TableId),
}

impl KnownFiles {
    /// Starts from these tables' files. `last_full_scan` is the `xmin` of a snapshot in which no other table had a
    /// file.
    pub fn new<'a>(tables: impl Iterator<Item = &'a TableSchema>, last_full_scan: PgXid) -> Self {
        let mut known = Self { last_full_scan, ..Self::default() };
        tables.for_each(|table| known.learn(table));
        known
    }

    /// Samples the tables that have another file now, except those that are locked or dropped. Call it in the catalog
    /// snapshot's transaction.
    pub(super) async fn sample(
        &self,
        client: &Client,
        tables: &Delta<TableId, TableSchema>,
        snapshot: &PgSnapshot,
    ) -> Result<BTreeMap<TableId, NewFile>, Error> {
        let mut found = BTreeMap::new();
        let has_moved =
            |table: &&TableSchema| self.file_of.get(&table.id).is_some_and(|&old| old != table.file);
        for table in tables.values().flatten().filter(has_moved) {
            let Some((rows, old_rows)) = first_rows(client, table.id, self.last_full_scan, snapshot).await?
            else {
                continue;
            };
            let has_old_rows = match self.rows_of.get(&table.file) {
                Some(holder) => *holder == FileContents::RepackOf(table.id),
                None => old_rows > 0,
            };
            found.insert(table.id, NewFile { rows, has_old_rows });
        }
        Ok(found)
    }

    pub(super) fn update(&mut self, catalog: &CatalogSnapshot) {
        if catalog.complete {
            self.file_of.clear();
        }
        for (id, table) in &catalog.tables {
            match table {
                Some(table) => self.learn(table),
                None => _ = self.file_of.remove(id),
            }
        }
        if catalog.scope.is_none() {
            self.last_full_scan = catalog.snapshot.xmin();
            if self.rows_of.len() > self.file_of.len() {
                let in_use: HashSet<_> = self.file_of.values().collect();
                self.rows_of.retain(|file, _| in_use.contains(file));
            }
        }
    }

    /// Records a table's file. Schemas that were stored in format 1 have none.
    fn learn(&mut self, table: &TableSchema) {
        if table.file == 0 {
            return;
        }
        let repacked = table.name.strip_prefix("table_").filter(|_| table.namespace == "repack");
        let repacked = repacked.and_then(|oid| oid.parse().ok()).map(TableId);
        self.file_of.insert(table.id, table.file);
        self.rows_of
            .insert(table.file, repacked.map_or(FileContents::Table(table.id), FileContents::RepackOf));
    }
}

/// Counts a table's first rows, and those of them that are older than `last_full_scan`. It releases its lock at once.
async fn first_rows(
    client: &Client,
    table: TableId,
    last_full_scan: PgXid,
    snapshot: &PgSnapshot,
) -> Result<Option<(u64, u64)>, Error> {
    let facts = format!("SELECT '{table}'::regclass::text, {}", planning::reaches_users_code(table.0));
    let facts = client.query_typed_one(&facts, &[]).await?;
    let query = if facts.try_get(1)? {
        // Nothing shows `xmin` without a plan, so the file counts as full of new rows.
        format!("SELECT least(pg_relation_size('{table}'), {SAMPLE_ROWS}), 0")
    } else {
        let name: &str = facts.try_get(0)?;
        // A visible row that seems to be from the future is frozen, and older than any.
        format!(
            "SELECT count(*), count(*) FILTER (WHERE age(xmin) < 0 OR age(xmin) - age('{newest}'::xid) > {distance})
             FROM (SELECT xmin FROM ONLY {name} WHERE {is_named} LIMIT {SAMPLE_ROWS}) first",
            newest = snapshot.xmax().0 as u32,
            distance = snapshot.xmax().0.saturating_sub(last_full_scan.0),
            is_named = planning::is_named(table.0, name),
        )
    };
    let script = format!("SAVEPOINT sample; SET LOCAL lock_timeout = 100; {}; {query}", planning::GUARDS);
    let counts = |message: &SimpleQueryMessage| {
        let SimpleQueryMessage::Row(row) = message else { return None };
        row.get(0)?.parse().ok().zip(row.get(1)?.parse().ok())
    };
    let found = match client.simple_query(&script).await {
        Ok(messages) => messages.iter().find_map(counts),
        Err(error) if error.as_db_error().is_some() => None,
        Err(error) => return Err(error),
    };
    client.batch_execute("ROLLBACK TO sample; RELEASE sample").await?;
    Ok(found)
}
