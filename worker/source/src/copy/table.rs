//! A table, locked and seen through one snapshot.

use std::collections::HashMap;

use tailrace_client::{ConnectionInfo, ErrorKind, PgError, Result, Row, Wire};
use tailrace_model::{Encoding, PgSnapshot, TableId, TableSchema};

use super::{CopyWorkers, watch::yielded};
use crate::planning;

/// 8 MiB, which is also the least that is worth a second worker.
const RANGE_BLOCKS: u64 = 1024;
const TRIES: u32 = 10;
const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ";

pub(super) struct LockedTable {
    target: Target,
    columns: Vec<Column>,
    /// Zero for a table that cannot be read by block range.
    blocks: u64,
    pub route: Route,
    /// The table, and the indexes that the route locks, as an array of OIDs.
    pub locked: String,
    pub snapshot: PgSnapshot,
    pub estimated_rows: u64,
}

/// How the rows are read. See [`planning`] for what a query can run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    /// `COPY table`, which plans nothing. It cannot read block ranges, generated columns or columns that are stored as
    /// text.
    Plain,
    /// `COPY (SELECT ...)`, where planning runs no user's code.
    Query,
    /// A cursor that the table's owner plans, where neither of the others serves.
    OwnersCursor,
}

struct Column {
    number: i16,
    /// Quoted.
    name: String,
    is_text: bool,
    is_generated: bool,
}

struct Target {
    id: TableId,
    /// Quoted, with its schema.
    name: String,
    is_materialized_view: bool,
}

fn changed(what: &str) -> PgError {
    PgError::new(ErrorKind::Overtaken, format!("the table {what} before its copy was complete"))
}

impl Target {
    async fn find(wire: &mut Wire, id: TableId) -> Result<Self> {
        let query = format!(
            "SELECT oid::regclass, relkind FROM pg_class WHERE oid = '{id}' AND relkind IN ('r', 'm')"
        );
        let row = wire.query(&query).await?.pop().ok_or_else(|| changed("was dropped"))?;
        Ok(Self { id, name: row.get(0)?, is_materialized_view: row.get::<char>(1)? == 'm' })
    }

    fn lock(&self, wait: bool) -> String {
        let name = &self.name;
        // LOCK refuses materialized views. PREPARE locks one, and plans nothing.
        let parse = format!("PREPARE locking AS SELECT FROM ONLY {name}; DEALLOCATE locking");
        match (self.is_materialized_view, wait) {
            (false, true) => format!("LOCK TABLE ONLY {name} IN ACCESS SHARE MODE"),
            (false, false) => format!("LOCK TABLE ONLY {name} IN ACCESS SHARE MODE NOWAIT"),
            (true, true) => parse,
            (true, false) => format!("SET LOCAL lock_timeout = 1; {parse}"),
        }
    }

    /// Fails if the table has another name now. Queries use its name, and a lock does not keep its schema from being
    /// renamed.
    fn is_named(&self, current: &Row) -> Result<()> {
        if current.get::<String>(0)? == self.name { Ok(()) } else { Err(changed("was renamed")) }
    }
}

impl LockedTable {
    /// Locks the table and takes the snapshot. `wire` stays in the transaction that holds both.
    pub async fn open(wire: &mut Wire, table: &TableSchema) -> Result<Self> {
        for _ in 0..TRIES {
            if let Some(locked_table) = Self::try_open(wire, table).await? {
                return Ok(locked_table);
            }
            wire.query("ROLLBACK").await?;
        }
        Err(changed("was refreshed"))
    }

    /// `None` if a materialized view was refreshed between its snapshot and its lock.
    async fn try_open(wire: &mut Wire, table: &TableSchema) -> Result<Option<Self>> {
        let id = table.id;
        let target = Target::find(wire, id).await?;
        let script = format!(
            "{BEGIN}; {lock};
             SELECT attnum, atttypid, quote_ident(attname), (attgenerated <> '')::text FROM pg_attribute
             WHERE attrelid = '{id}' AND attnum > 0 AND NOT attisdropped ORDER BY attnum;
             SELECT oid::regclass, (relfilenode = pg_relation_filenode(oid))::text, pg_current_snapshot(),
                    CASE WHEN relam = (SELECT oid FROM pg_am WHERE amname = 'heap') THEN blocks ELSE 0 END,
                    CASE WHEN reltuples > 0 AND relpages > 0 THEN (reltuples / relpages * blocks)::bigint
                         ELSE greatest(pg_stat_get_live_tuples(oid), 0) END,
                    (relkind = 'r' OR relispopulated AND current_setting('server_version_num')::int >= 180000)::text,
                    {reaches_users_code}::text, oid || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = '{id}')
             FROM pg_class,
                  LATERAL (SELECT pg_relation_size(oid) / current_setting('block_size')::int) AS size (blocks)
             WHERE oid = '{id}'",
            lock = target.lock(true),
            reaches_users_code = planning::reaches_users_code(id.0),
        );
        let locked = wire.query(&script).await;
        let mut columns =
            locked.map_err(|error| error.context(format_args!("cannot lock {}", target.name)))?;
        let facts = columns.pop().ok_or_else(|| changed("was dropped"))?;
        target.is_named(&facts)?;
        if !facts.get::<bool>(1)? {
            return Ok(None);
        }
        let (columns, blocks) = (wanted_columns(table, &columns)?, facts.get(3)?);
        // Without a list, COPY would send columns that were added since the schema was read.
        let plain_serves = facts.get(5)?
            && !columns.is_empty()
            && !columns.iter().any(|column| column.is_text || column.is_generated);
        let route = match (plain_serves, facts.get(6)?) {
            (true, reaches_users_code) if reaches_users_code || blocks <= RANGE_BLOCKS => Route::Plain,
            (_, false) => Route::Query,
            (_, true) => Route::OwnersCursor,
        };
        Ok(Some(Self {
            target,
            columns,
            blocks: if route == Route::Query { blocks } else { 0 },
            route,
            locked: if route == Route::Plain { format!("{{{id}}}") } else { facts.get(7)? },
            snapshot: facts.get(2)?,
            estimated_rows: facts.get(4)?,
        }))
    }

    /// Exports the snapshot, and returns the name with which other workers [`join`](Self::join).
    pub async fn export(&self, wire: &mut Wire) -> Result<String> {
        wire.query_one("SELECT quote_literal(pg_export_snapshot())").await?.get(0)
    }

    /// Imports the snapshot, and locks the table without waiting. A wait behind DDL that waits for the first worker
    /// would be a deadlock that PostgreSQL cannot see.
    pub async fn join(&self, wire: &mut Wire, exported: &str) -> Result<()> {
        let script = format!("{BEGIN}; SET TRANSACTION SNAPSHOT {exported}; {}", self.target.lock(false));
        let joined = wire.query(&script).await;
        joined.map(drop).map_err(|error| if error.kind() == ErrorKind::Busy { yielded() } else { error })
    }

    /// Ends the transaction, and fails if the table was renamed. The rollback also undoes whatever an owner's code has
    /// set.
    pub async fn close(&self, wire: &mut Wire) -> Result<()> {
        let name = format!("SELECT '{}'::pg_catalog.regclass", self.target.id);
        let script = match self.route {
            Route::OwnersCursor => format!("ROLLBACK; {name}"),
            Route::Plain | Route::Query => format!("{name}; COMMIT"),
        };
        self.target.is_named(&wire.query_one(&script).await?)
    }

    /// Fails if planning would now run a user's code. Our lock does not keep indexes or statistics from being made, and
    /// our snapshot does not show them, so another connection looks.
    pub async fn check_planning(&self, source: &ConnectionInfo, workers: &CopyWorkers) -> Result<()> {
        let query = format!("SELECT WHERE {}", planning::reaches_users_code(self.target.id.0));
        let reaches_users_code = !workers.watching.query(source, &query).await?.is_empty();
        if reaches_users_code { Err(changed("got an index or statistics")) } else { Ok(()) }
    }

    /// Returns the number of block ranges. They cover all rows that the snapshot sees, since those were stored before
    /// the size was read.
    pub fn ranges(&self) -> u64 {
        self.blocks.div_ceil(RANGE_BLOCKS).max(1)
    }

    /// The commands that read a range, or that open the cursor.
    pub fn command(&self, range: u64) -> String {
        let Target { id, name, .. } = &self.target;
        let list = |item: fn(&Column) -> Option<String>| {
            Vec::from_iter(self.columns.iter().filter_map(item)).join(", ")
        };
        match self.route {
            Route::Plain => {
                format!("COPY {name} ({}) TO STDOUT (FORMAT binary)", list(|it| Some(it.name.clone())))
            }
            Route::Query => {
                let mut filter = planning::is_named(id.0, name);
                if self.ranges() > 1 {
                    let (first, end) = (range * RANGE_BLOCKS, self.blocks.min((range + 1) * RANGE_BLOCKS));
                    filter += &format!(" AND ctid >= '({first},0)' AND ctid < '({end},0)'");
                }
                // With poor statistics the planner could scan the whole table for each range.
                format!(
                    "SET TRANSACTION READ ONLY; SET LOCAL enable_seqscan = {}; {};
                     COPY (SELECT {} FROM ONLY {name} WHERE {filter}) TO STDOUT (FORMAT binary)",
                    self.ranges() == 1,
                    planning::GUARDS,
                    list(|it| Some(it.expression())),
                )
            }
            Route::OwnersCursor => format!(
                "SELECT tailrace.open_cursor({id}, '{{{}}}', '{{{}}}')",
                list(|it| Some(it.number.to_string())),
                list(|it| it.is_text.then(|| it.number.to_string())),
            ),
        }
    }
}

impl Column {
    /// Returns the SQL that selects the column. It avoids a cast to text, which need not call the output function, and
    /// IS NULL, which holds for a row of NULLs.
    fn expression(&self) -> String {
        let name = &self.name;
        match self.is_text {
            true => format!("CASE WHEN num_nulls({name}) = 0 THEN format('%s', {name}) END"),
            false => name.clone(),
        }
    }
}

fn wanted_columns(table: &TableSchema, current: &[Row]) -> Result<Vec<Column>> {
    let mut found = HashMap::<(i16, u32), (String, bool)>::new();
    for column in current {
        found.insert((column.get(0)?, column.get(1)?), (column.get(2)?, column.get(3)?));
    }
    let columns = table.columns.iter().map(|column| {
        let found = found.remove(&(column.number, column.type_oid));
        let (name, is_generated) = found.ok_or_else(|| changed("had its columns changed"))?;
        let is_text = column.encoding == Encoding::Text;
        Ok(Column { number: column.number, name, is_text, is_generated })
    });
    columns.collect()
}
