//! A primary with a replica, and its twin without one.
//!
//! One thread runs every statement, on the twin first. So a statement that waits for a lock there would wait
//! for ever, and gets a short timeout. If it succeeds there, only Tailrace can make it wait or fail on the primary.
//!
//! It may wait there for two things. One is a row of `pg_class` that another session holds, when the table's replica
//! identity has to change. The other is the lock that a write to a partition keeps on the parent if its session had to
//! rebuild the partition's cache entry, which publishing the partition causes as an ANALYZE would. That session then
//! commits, and the statement must still succeed.

use std::{
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use tailrace_e2e::{Session, Tailrace, sqlstate};
use tailrace_testkit::Postgres;

use crate::fixtures::joined;

const LOCK_TIMEOUT: &str = "55P03";

/// For each `waiter`, the name of the session or of the prepared transaction that it may wait for.
const HOLDERS: &str = "
    WITH locks AS MATERIALIZED (SELECT * FROM pg_locks)
    SELECT wanted.pid AS waiter,
           coalesce((SELECT application_name FROM pg_stat_activity WHERE pid = held.pid),
                    (SELECT gid FROM pg_prepared_xacts JOIN locks own ON transaction = own.transactionid
                     WHERE own.virtualtransaction = held.virtualtransaction)) AS holder
    FROM locks wanted, locks held
    WHERE held.granted AND NOT wanted.granted AND (
        wanted.transactionid = held.transactionid AND EXISTS (
            SELECT FROM locks place
            WHERE place.pid = wanted.pid AND place.locktype = 'tuple' AND place.relation = 'pg_class'::regclass
              AND NOT EXISTS (SELECT FROM locks own JOIN pg_class c ON c.oid = own.relation
                              WHERE own.virtualtransaction = held.virtualtransaction AND own.mode = 'AccessExclusiveLock'
                                AND c.ctid = format('(%s,%s)', coalesce(place.page, 0), coalesce(place.tuple, 0))::tid))
        OR wanted.relation = held.relation AND held.mode = 'AccessShareLock' AND EXISTS (
            SELECT FROM locks own
            WHERE own.virtualtransaction = held.virtualtransaction AND own.mode = 'RowExclusiveLock'
              AND own.relation <> held.relation AND held.relation IN (SELECT pg_partition_ancestors(own.relation))))";

pub struct Rig {
    pub replica: Tailrace,
    pub primary: Postgres,
    /// Whether the primary sends large transactions before they commit.
    pub streams: bool,
    twin: Postgres,
    observer: Session,
}

impl Rig {
    pub fn start(segment_rows: Option<u32>) -> Result<Self> {
        // Autovacuum takes locks at moments that no seed decides.
        let settings = ["autovacuum = off", "jit = off"];
        let twin = Postgres::start(&settings)?;
        // PostgreSQL's sender fails one of its own assertions when it streams a transaction of which it has spilled
        // an empty part.
        let streams = twin.sql("SHOW debug_assertions")? == "off";
        let small_buffer = streams.then_some("logical_decoding_work_mem = 64kB");
        let primary = Postgres::start(&[&settings, small_buffer.as_slice()].concat())?;
        let replica = Tailrace::run(&primary)?
            .with_segment_rows(segment_rows)
            .with_config("writeCacheSize: 256Ki")?
            .synced()?;
        Ok(Self { observer: Session::connect(&primary.uri())?, replica, primary, twin, streams })
    }

    pub fn connect(&self, name: &str) -> Result<Pair> {
        let (primary, twin) = (Session::connect(&self.primary.uri())?, Session::connect(&self.twin.uri())?);
        twin.sql("SET lock_timeout = 1")?;
        // A trigger can catch the failure of its own wait for a lock, but not the end of the statement.
        primary.sql("SET lock_timeout = '30s'; SET statement_timeout = '29s'")?;
        primary.sql(&format!("SET application_name = '{name}'"))?;
        Ok(Pair { pid: primary.sql("SELECT pg_backend_pid()")?, primary, twin })
    }

    /// As [`Pair::run`], but calls `make_way` with the name of each session that the statement may wait for.
    pub fn run(
        &self,
        pair: &Pair,
        sql: &str,
        mut make_way: impl FnMut(&str) -> Result<()>,
    ) -> Result<Option<String>> {
        thread::scope(|scope| {
            let holders = format!("SELECT DISTINCT holder FROM ({HOLDERS}) h WHERE waiter = {}", pair.pid);
            let (running, ended) = mpsc::channel::<()>();
            let statement = scope.spawn(move || {
                let _running = running;
                pair.run(sql)
            });
            while ended.recv_timeout(Duration::from_millis(300)) == Err(RecvTimeoutError::Timeout) {
                for holder in self.observer.rows(&holders)? {
                    make_way(&holder)?;
                }
            }
            joined(statement)
        })
    }

    pub fn streamed_transactions(&self) -> Result<u32> {
        Ok(self.primary.sql("SELECT stream_txns FROM pg_stat_replication_slots")?.parse()?)
    }
}

/// The same session on both servers.
pub struct Pair {
    primary: Session,
    pid: String,
    pub twin: Session,
}

impl Pair {
    /// Runs a statement on both, which must agree. Returns the SQLSTATE if it failed.
    pub fn run(&self, sql: &str) -> Result<Option<String>> {
        let Err(error) = self.twin.sql(sql) else {
            return match self.primary.sql(sql) {
                Ok(_) => Ok(None),
                Err(error) => Err(error.context("this fails only where Tailrace is attached")),
            };
        };
        let Some(want) = sqlstate(&error) else { return Err(error) };
        // A bug of PostgreSQL's after ALTER DOMAIN, which any event trigger that runs a query happens to hide.
        if format!("{error:#}").contains("unprocessed inval messages") {
            return self.primary.refusal("SELECT 1 / 0").map(|_| Some(want.to_owned()));
        }
        self.primary.sql(&format!("SET lock_timeout = {}", if want == LOCK_TIMEOUT { 1 } else { 2000 }))?;
        let refusal = self.primary.refusal(sql).with_context(|| format!("without Tailrace: {error:#}"))?;
        // In a transaction this fails, and the rollback that follows has the same effect.
        let _ = self.primary.sql("SET lock_timeout = '30s'");
        let got = &refusal[..want.len()];
        // With the short timeout, a copy's lock may be met before the cause of the twin's failure.
        let excused = got == LOCK_TIMEOUT
            || depends_on_row_order(want) && depends_on_row_order(got)
            // The order of `pg_class` decides whether a locked table or a forbidden one is met first.
            || sql.contains("ALL TABLES IN SCHEMA") && (want, got) == (LOCK_TIMEOUT, "42501");
        if got != want && !excused {
            bail!("with Tailrace attached the error is {refusal}, and without: {error:#}");
        }
        Ok(Some(want.to_owned()))
    }
}

/// A copy's snapshot delays pruning, so rows lie in another order, and another bad row may be met first.
fn depends_on_row_order(code: &str) -> bool {
    code.starts_with("22") || code.starts_with("23") || ["40001", LOCK_TIMEOUT].contains(&code)
}

#[test]
fn a_parent_that_only_the_primarys_writer_has_locked_is_made_way_for() -> Result<()> {
    let rig = Rig::start(None)?;
    let (writer, migration) = (rig.connect("writer")?, rig.connect("migration")?);
    writer.run("CREATE TABLE whole (id int PRIMARY KEY) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF whole FOR VALUES IN (1, 2)")?;
    writer.run("INSERT INTO part VALUES (1)")?;
    rig.replica.sync()?;
    rig.primary.sql("GRANT SELECT ON part TO PUBLIC")?;
    writer.run("BEGIN; INSERT INTO part VALUES (2)")?;
    let mut holders = Vec::new();
    let failure =
        rig.run(&migration, "CREATE RULE kept AS ON DELETE TO whole DO ALSO NOTHING", |holder| {
            holders.push(holder.to_owned());
            writer.run("COMMIT").map(drop)
        })?;
    assert_eq!((failure, holders.first().map(String::as_str)), (None, Some("writer")));
    rig.replica.finish()
}

#[test]
fn a_statement_that_fails_on_the_primary_alone_is_noticed() -> Result<()> {
    let rig = Rig::start(None)?;
    let pair = rig.connect("someone")?;
    assert_eq!(pair.run("CREATE TABLE both_have ()")?, None);
    assert_eq!(pair.run("CREATE TABLE both_have ()")?.as_deref(), Some("42P07"));
    for name_taken in ["CREATE SCHEMA tailrace", "CREATE PUBLICATION tailrace FOR TABLE absent"] {
        assert!(pair.run(name_taken).is_err(), "{name_taken}");
    }
    rig.replica.finish()
}
