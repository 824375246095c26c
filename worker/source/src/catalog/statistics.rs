//! The planner's statistics, which change without a DDL message and can be larger than all the rest of the catalog.
//!
//! Why no entry outlives its column's type. Every catalog snapshot lists the statistics of the relations that it found
//! changed, and removes the entries that no longer fit. New entries are fetched a batch at a time, by catalog snapshots
//! that no schema change waits for, and only if the row is still the one that was listed.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    time::Duration,
};

use tailrace_model::{
    Delta,
    mirror::{SUMMARY_COLUMNS, StatisticsEntry, StatisticsKey as Key},
};
use tokio::time::Instant;
use tokio_postgres::{Client, Error, Row, error::SqlState, types::Type};

use super::{rows::Rows, schemas::Touched, selection::Selection, types::Types};
use crate::Session;

/// A column whose row is larger gets only its summary. So do those that come after [`MAX_BYTES`] in all.
const MAX_COLUMN_BYTES: usize = 512 << 10;
const MAX_BYTES: usize = 32 << 20;
/// About what one catalog snapshot fetches, so that a node has written it in a moment.
const SNAPSHOT_BYTES: usize = 1 << 20;
const SNAPSHOT_COLUMNS: usize = 2000;
const BATCH_COLUMNS: usize = 32;

/// Up to this many rows, each poll looks at them all.
const FEW_ROWS: usize = 2000;
const WRITERS: &str = "SELECT concat(sum(xmin::text::int8)) FROM pg_statistic WHERE starelid >= 16384";
/// With more, it asks for counters that lag by some seconds, and lists the rows at most this often.
const PAUSE: Duration = Duration::from_secs(5);
const COUNTERS: &str = "
    SELECT concat_ws(' ', pg_stat_get_tuples_inserted(s), pg_stat_get_tuples_updated(s))
    FROM CAST('pg_statistic' AS regclass) s";

/// The rows about the relations in `$1`, or about all of users.
const LISTING: &str = "
    SELECT starelid, staattnum, stainherit, xmin::text::oid,
           (SELECT atttypid FROM pg_attribute WHERE (attrelid, attnum) = (starelid, staattnum) AND NOT attisdropped)
    FROM pg_statistic WHERE starelid >= 16384 AND ($1 IS NULL OR starelid = ANY ($1))";

/// The tables that are in `$1` or have an index in it, or all. Each has its indexes' OIDs and its own.
const TABLES: &str = "
    SELECT c.oid, ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = c.oid) || c.oid
    FROM pg_class c WHERE relkind IN ('r', 'm', 'p', 'f') AND c.oid >= 16384
      AND ($1 IS NULL OR c.oid = ANY ($1 || ARRAY(SELECT indrelid FROM pg_index WHERE indexrelid = ANY ($1))))";

/// Whether a catalog snapshot only checks the relations that it found changed, or also fetches new statistics.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FetchMode {
    ChangedOnly,
    NextBatch,
}

#[derive(Default)]
pub(super) struct Statistics {
    /// Whether some tables may be excluded.
    is_selective: bool,
    columns: BTreeMap<Key, Column>,
    /// Those whose entry is missing or old.
    wanted: BTreeSet<Key>,
    types: Types,
    /// The sum of the columns' `detail_bytes`.
    bytes: usize,
    /// When all rows were last listed, and how many there were.
    listed: Option<(Instant, usize)>,
    /// The last answer to [`WRITERS`] or [`COUNTERS`], and whether no listing has followed it.
    stamp: String,
    stamp_is_new: bool,
    has_fetched: bool,
}

#[derive(Default)]
struct Column {
    /// The `xmin` of its row. None makes the next listing want it again.
    writer: Option<u32>,
    type_oid: u32,
    entry: Option<Vec<u8>>,
    /// The entry's size, unless it is only a summary.
    detail_bytes: usize,
}

type Entries = Delta<String, Vec<u8>>;

impl Statistics {
    /// Whether a catalog snapshot with [`FetchMode::NextBatch`] has something to fetch. Call it outside a transaction.
    pub async fn has_changed(&mut self, session: &Session) -> Result<bool, Error> {
        let query = match self.listed {
            Some((_, rows)) if rows <= FEW_ROWS => WRITERS,
            Some((at, _)) if at.elapsed() >= PAUSE => COUNTERS,
            _ => return Ok(!self.wanted.is_empty()),
        };
        let stamp: String =
            session.query_one(&session.prepare_cached(query).await?, &[]).await?.try_get(0)?;
        self.stamp_is_new |= stamp != self.stamp;
        self.stamp = stamp;
        Ok(self.stamp_is_new || !self.wanted.is_empty())
    }

    /// Returns the entries that have changed or, without `touched`, all. Call it last in the catalog snapshot's
    /// transaction.
    pub async fn update(
        &mut self,
        client: &Client,
        rows: &Rows,
        selection: &Selection,
        touched: Option<&Touched>,
        mode: FetchMode,
    ) -> Result<Entries, Error> {
        let mut entries = Entries::new();
        self.is_selective = selection.has_patterns();
        let lists_all = mode == FetchMode::NextBatch && self.stamp_is_new;
        let relations = touched.filter(|_| !lists_all).map(|it| it.relations.clone());
        let types = self.list(client, rows, selection, relations, &mut entries).await?;
        self.follow_types(client, types, touched).await?;
        if mode == FetchMode::NextBatch || !self.has_fetched {
            self.fetch_wanted(client, &mut entries).await?;
        }
        if touched.is_none() {
            let present = self.columns.iter().filter(|(_, column)| column.entry.is_some());
            return Ok(present.map(|(key, column)| (key.to_string(), column.entry.clone())).collect());
        }
        Ok(entries)
    }

    /// Compares the rows about these relations, or about all, with the known ones. Returns their columns' types.
    async fn list(
        &mut self,
        client: &Client,
        rows: &Rows,
        selection: &Selection,
        mut relations: Option<BTreeSet<u32>>,
        entries: &mut Entries,
    ) -> Result<BTreeSet<u32>, Error> {
        if relations.as_ref().is_some_and(BTreeSet::is_empty) {
            return Ok(BTreeSet::new());
        }
        let excluded = Self::excluded(client, selection, &mut relations).await?;
        let among = relations.as_ref().map(Vec::from_iter);
        let found = client.query_typed(LISTING, &[(&among, Type::OID_ARRAY)]).await?;
        let present: BTreeMap<Key, (u32, u32)> = (found.iter())
            .filter_map(|row| Some((key_of(row), (row.get(3), row.get::<_, Option<u32>>(4)?))))
            .filter(|(key, _)| rows.mirrors_relation(key.relation) && !excluded.contains(&key.relation))
            .collect();

        let known: Vec<_> = match &relations {
            Some(relations) => relations.iter().flat_map(|&relation| self.columns_of(relation)).collect(),
            None => self.columns.iter().collect(),
        };
        let fits = |key: &Key, column: &Column| present.get(key).is_some_and(|now| now.1 == column.type_oid);
        let gone = known.into_iter().filter(|(key, column)| !fits(key, column)).map(|(key, _)| *key);
        for key in Vec::from_iter(gone) {
            self.bytes -= self.columns.remove(&key).map_or(0, |column| column.detail_bytes);
            self.wanted.remove(&key);
            entries.insert(key.to_string(), None);
        }
        for (&key, &(writer, type_oid)) in &present {
            let column = self.columns.entry(key).or_insert_with(|| Column { type_oid, ..Column::default() });
            if column.writer.replace(writer) != Some(writer) {
                self.wanted.insert(key);
            }
        }
        if relations.is_none() {
            (self.listed, self.stamp_is_new) = (Some((Instant::now(), found.len())), false);
        }
        Ok(present.into_values().map(|(_, type_oid)| type_oid).collect())
    }

    fn columns_of(&self, relation: u32) -> impl Iterator<Item = (&Key, &Column)> {
        let first = Key { relation, column: 0, inherited: false };
        self.columns.range(first..).take_while(move |(key, _)| key.relation == relation)
    }

    /// The tables outside the selection, with their indexes. A table decides for its indexes, so those
    /// are added to `relations`.
    async fn excluded(
        client: &Client,
        selection: &Selection,
        relations: &mut Option<BTreeSet<u32>>,
    ) -> Result<HashSet<u32>, Error> {
        let mut excluded = HashSet::new();
        if !selection.has_patterns() {
            return Ok(excluded);
        }
        let among: Option<Vec<u32>> = relations.as_ref().map(|oids| oids.iter().copied().collect());
        for table in client.query_typed(TABLES, &[(&among, Type::OID_ARRAY)]).await? {
            let oids: Vec<u32> = table.try_get(1)?;
            if !selection.selects(table.try_get(0)?) {
                excluded.extend(&oids);
            }
            if let Some(relations) = relations {
                relations.extend(oids);
            }
        }
        Ok(excluded)
    }

    /// Marks statistics as stale when their type changes, since their values contain enum labels and composite fields.
    async fn follow_types(
        &mut self,
        client: &Client,
        needed: BTreeSet<u32>,
        touched: Option<&Touched>,
    ) -> Result<(), Error> {
        let stale = |oid, relation| {
            touched.is_none_or(|it| it.types.contains(&oid) || it.relations.contains(&relation))
        };
        if self.types.update(client, needed, stale).await? {
            let nesting =
                self.columns.iter().filter(|(_, it)| !self.types.facts(it.type_oid).nested.is_empty());
            self.wanted.extend(nesting.map(|(key, _)| *key));
        }
        Ok(())
    }

    /// Fetches the next batch of missing entries. The first time it fetches all, so that a replica's first version has
    /// them.
    async fn fetch_wanted(&mut self, client: &Client, entries: &mut Entries) -> Result<(), Error> {
        if !self.wanted.is_empty() {
            // Sending a table's row type locks the table.
            client.batch_execute("SET LOCAL lock_timeout = 5; SAVEPOINT statistics").await?;
        }
        let (mut bytes, mut columns) = (0, 0);
        while !self.wanted.is_empty()
            && (!self.has_fetched || bytes < SNAPSHOT_BYTES && columns < SNAPSHOT_COLUMNS)
        {
            let batch = Vec::from_iter(self.wanted.iter().copied().take(BATCH_COLUMNS));
            for (row, was_locked) in self.fetch_batch(client, &batch).await? {
                bytes += self.keep(&row, was_locked, entries)?;
            }
            for key in &batch {
                self.wanted.remove(key);
            }
            columns += batch.len();
        }
        self.has_fetched = true;
        Ok(())
    }

    /// Fetches these columns' rows. Each comes with whether it lacks its values only because of a lock.
    async fn fetch_batch(&mut self, client: &Client, batch: &[Key]) -> Result<Vec<(Row, bool)>, Error> {
        let (mut fetched, mut groups) = (Vec::new(), vec![batch.to_vec()]);
        while let Some(group) = groups.pop() {
            let detailed = Vec::from_iter(group.iter().map(|key| self.may_have_details(key)));
            let error = match fetch(client, &group, &detailed).await {
                Ok(rows) => {
                    fetched.extend(rows.into_iter().map(|row| (row, false)));
                    continue;
                }
                Err(error) if error.as_db_error().is_some() => error,
                Err(error) => return Err(error),
            };
            client.batch_execute("ROLLBACK TO statistics").await?;
            // What keeps values from being sent is their type: it is locked or dropped, say.
            let mut by_type = BTreeMap::<_, Vec<Key>>::new();
            for key in &group {
                by_type.entry(self.columns.get(key).map(|column| column.type_oid)).or_default().push(*key);
            }
            if by_type.len() > 1 {
                groups.extend(by_type.into_values());
                continue;
            }
            let was_locked = error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE);
            let summaries = fetch(client, &group, &vec![false; group.len()]).await?;
            fetched.extend(summaries.into_iter().map(|row| (row, was_locked)));
        }
        Ok(fetched)
    }

    /// Whether a column's entry may have values. A parent's may not if tables are excluded, since nothing records which
    /// children they came from.
    fn may_have_details(&mut self, key: &Key) -> bool {
        let Some(column) = self.columns.get(key) else { return false };
        !(key.inherited && self.is_selective)
            && self.bytes - column.detail_bytes < MAX_BYTES
            && self.types.facts(column.type_oid).is_binary
    }

    /// Stores a fetched row as an entry, and returns its size.
    fn keep(&mut self, row: &Row, was_locked: bool, entries: &mut Entries) -> Result<usize, Error> {
        let (key, writer) = (key_of(row), row.try_get(3)?);
        let Some(column) = self.columns.get_mut(&key).filter(|column| column.writer == Some(writer)) else {
            return Ok(0);
        };
        let others = self.bytes - column.detail_bytes;
        let detailed = row.try_get::<_, Option<&[u8]>>(5)?.filter(|_| others < MAX_BYTES);
        let value = StatisticsEntry::value(column.type_oid, detailed.unwrap_or(row.try_get(4)?));
        let size = value.len();
        column.detail_bytes = if detailed.is_some() { size } else { 0 };
        column.writer.take_if(|_| was_locked);
        column.entry = Some(value);
        self.bytes = others + column.detail_bytes;
        entries.insert(key.to_string(), column.entry.clone());
        Ok(size)
    }
}

/// Each row's key, writer and summary, and the whole row if it is to be `detailed` and is not too large.
async fn fetch(client: &Client, keys: &[Key], detailed: &[bool]) -> Result<Vec<Row>, Error> {
    let query = format!(
        "SELECT starelid, staattnum, stainherit, writer, summary,
                CASE WHEN length(whole) <= {MAX_COLUMN_BYTES} THEN whole END
         FROM unnest($1::oid[], $2::int2[], $3::bool[], $4::bool[]) given (relation, number, inherited, detailed),
         LATERAL (SELECT starelid, staattnum, stainherit, xmin::text::oid AS writer, record_send(ROW({})) AS summary,
                         CASE WHEN detailed THEN record_send(s) END AS whole
                  FROM pg_statistic s
                  WHERE (starelid, staattnum, stainherit) = (relation, number, inherited) OFFSET 0) found",
        SUMMARY_COLUMNS.join(", ")
    );
    let (relations, (columns, inherited)): (Vec<_>, (Vec<_>, Vec<_>)) =
        keys.iter().map(|key| (key.relation, (key.column, key.inherited))).unzip();
    client
        .query_typed(
            &query,
            &[
                (&relations, Type::OID_ARRAY),
                (&columns, Type::INT2_ARRAY),
                (&inherited, Type::BOOL_ARRAY),
                (&detailed, Type::BOOL_ARRAY),
            ],
        )
        .await
}

fn key_of(row: &Row) -> Key {
    Key { relation: row.get(0), column: row.get(1), inherited: row.get(2) }
}
