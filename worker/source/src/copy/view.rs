//! A table, locked and seen through one snapshot.

use std::collections::HashMap;

use tailrace_model::{Encoding, PgSnapshot, TableId, TableSchema};

use super::workers::yielded;
use crate::{
    SourceError,
    error::{Kind, Result},
    wire::{Row, Wire},
};

/// 8 MiB, which is also the least that is worth a second worker.
const RANGE_BLOCKS: u64 = 1024;
const TRIES: u32 = 10;
const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";

pub(super) struct View {
    target: Target,
    select_list: String,
    /// Zero for a table that cannot be read by block range.
    blocks: u64,
    pub snapshot: PgSnapshot,
    pub estimated_rows: u64,
}

struct Target {
    id: TableId,
    /// Quoted, with its schema.
    name: String,
    is_materialized_view: bool,
}

fn changed(what: &str) -> SourceError {
    SourceError::new(Kind::SchemaChanged, format!("the table {what} before its copy was complete"))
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
        match (self.is_materialized_view, wait) {
            (false, true) => format!("LOCK TABLE ONLY {name} IN ACCESS SHARE MODE"),
            (false, false) => format!("LOCK TABLE ONLY {name} IN ACCESS SHARE MODE NOWAIT"),
            // LOCK refuses materialized views.
            (true, true) => format!("SELECT FROM ONLY {name} LIMIT 0"),
            (true, false) => format!("SET LOCAL lock_timeout = 1; SELECT FROM ONLY {name} LIMIT 0"),
        }
    }

    /// SQL takes names, and a lock does not keep a table's schema from being renamed.
    fn is_named(&self, current: &Row) -> Result<()> {
        if current.get::<String>(0)? == self.name { Ok(()) } else { Err(changed("was renamed")) }
    }
}

impl View {
    /// Leaves `wire` in the transaction that holds the lock and the snapshot.
    pub async fn open(wire: &mut Wire, table: &TableSchema) -> Result<Self> {
        for _ in 0..TRIES {
            if let Some(view) = Self::try_open(wire, table).await? {
                return Ok(view);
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
             SELECT attnum, atttypid, quote_ident(attname) FROM pg_attribute
             WHERE attrelid = '{id}' AND attnum > 0 AND NOT attisdropped ORDER BY attnum;
             SELECT oid::regclass, (relfilenode = pg_relation_filenode(oid))::text, pg_current_snapshot(),
                    CASE WHEN relam = (SELECT oid FROM pg_am WHERE amname = 'heap') THEN blocks ELSE 0 END,
                    CASE WHEN reltuples > 0 AND relpages > 0 THEN (reltuples / relpages * blocks)::bigint
                         ELSE greatest(pg_stat_get_live_tuples(oid), 0) END
             FROM pg_class,
                  LATERAL (SELECT pg_relation_size(oid) / current_setting('block_size')::int) AS size (blocks)
             WHERE oid = '{id}'",
            lock = target.lock(true),
        );
        let locked = wire.query(&script).await;
        let mut columns =
            locked.map_err(|error| error.context(format_args!("cannot lock {}", target.name)))?;
        let facts = columns.pop().ok_or_else(|| changed("was dropped"))?;
        target.is_named(&facts)?;
        if !facts.get::<bool>(1)? {
            return Ok(None);
        }
        Ok(Some(Self {
            target,
            select_list: select_list(table, &columns)?,
            snapshot: facts.get(2)?,
            blocks: facts.get(3)?,
            estimated_rows: facts.get(4)?,
        }))
    }

    /// The name under which others can [`join`](Self::join).
    pub async fn export(&self, wire: &mut Wire) -> Result<String> {
        wire.query_one("SELECT quote_literal(pg_export_snapshot())").await?.get(0)
    }

    /// To wait here, behind DDL that waits for the first worker, would be a deadlock that PostgreSQL cannot see.
    pub async fn join(&self, wire: &mut Wire, exported: &str) -> Result<()> {
        let script = format!("{BEGIN}; SET TRANSACTION SNAPSHOT {exported}; {}", self.target.lock(false));
        let joined = wire.query(&script).await;
        joined.map(drop).map_err(|error| if error.kind() == Kind::Busy { yielded() } else { error })
    }

    pub async fn close(&self, wire: &mut Wire) -> Result<()> {
        self.target
            .is_named(&wire.query_one(&format!("SELECT '{}'::regclass; COMMIT", self.target.id)).await?)
    }

    /// Rows that the snapshot sees were stored before the size was read.
    pub fn ranges(&self) -> u64 {
        self.blocks.div_ceil(RANGE_BLOCKS).max(1)
    }

    pub fn copy_command(&self, range: u64) -> String {
        let copy = |filter: &str| {
            format!(
                "COPY (SELECT {} FROM ONLY {} {filter}) TO STDOUT (FORMAT binary)",
                self.select_list, self.target.name
            )
        };
        if self.ranges() == 1 {
            return copy("");
        }
        let (first, end) = (range * RANGE_BLOCKS, self.blocks.min((range + 1) * RANGE_BLOCKS));
        // With poor statistics the planner could scan the whole table for each range.
        format!(
            "SET LOCAL enable_seqscan = off; {}",
            copy(&format!("WHERE ctid >= '({first},0)' AND ctid < '({end},0)'"))
        )
    }
}

fn select_list(table: &TableSchema, current: &[Row]) -> Result<String> {
    let mut names = HashMap::<(i16, u32), String>::new();
    for column in current {
        names.insert((column.get(0)?, column.get(1)?), column.get(2)?);
    }
    let expressions = table.columns.iter().map(|column| {
        let name = names.remove(&(column.number, column.type_oid));
        let name = name.ok_or_else(|| changed("had its columns changed"))?;
        // A cast to text need not be the output function, and IS NULL holds for a row of NULLs.
        Ok(match column.encoding {
            Encoding::Printed => format!("CASE WHEN num_nulls({name}) = 0 THEN format('%s', {name}) END"),
            _ => name,
        })
    });
    Ok(expressions.collect::<Result<Vec<_>>>()?.join(", "))
}
