//! The skip rule: a change is applied to a copy exactly if the copy's snapshot did not see it.

use std::collections::BTreeSet;

use anyhow::{Context, Result, anyhow, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_e2e::Session;
use tailrace_model::{PgSnapshot, PgXid};
use tailrace_testkit::Postgres;

use crate::{
    fixtures::{Resync, await_lock_queue, primary_with},
    gate::Gate,
    resync::held_resync,
};

/// The first id of an epoch. That it is not the first such catches a replica that starts counting at zero.
const WRAP: u64 = 3 << 32;

/// Without a key, a change that is applied twice shows.
const LEDGER: &str = "
    CREATE TABLE ledger (writer int, n int);
    INSERT INTO ledger SELECT g, 0 FROM generate_series(0, 99) g;";

/// A primary whose next transaction id is so far short of wrapping around.
fn primary_before_the_wrap(distance: u64) -> Result<Postgres> {
    let primary = Postgres::start(&["autovacuum = off"])?;
    primary.sql("VACUUM FREEZE")?;
    primary.control(&["stop"])?;
    let (epoch, next) = (((WRAP - distance) >> 32).to_string(), ((WRAP - distance) as u32).to_string());
    primary.reset_wal(&[
        "--epoch",
        &epoch,
        "--next-transaction-id",
        &next,
        "--oldest-transaction-id",
        &next,
    ])?;
    // The last segment of the commit log.
    primary.write_file("pg_xact/0FFF", &"\0".repeat(256 << 10))?;
    primary.control(&["start"])?;
    Ok(primary)
}

fn next_xid(session: &Session) -> Result<u64> {
    Ok(session.sql("SELECT pg_current_xact_id()")?.parse::<u64>()? + 1)
}

#[derive(Clone, Copy)]
enum Writer {
    Idle,
    Open,
    Prepared,
}

/// The writer's next statement. Each row that it writes records its top-level transaction.
fn step(random: &mut StdRng, who: usize, writer: &mut Writer) -> String {
    let write = "INSERT INTO written DEFAULT VALUES";
    let (sql, next) = match (*writer, random.random_range(0..20)) {
        (Writer::Idle, 0..4) => (write.to_owned(), Writer::Idle),
        (Writer::Idle, _) => ("BEGIN; SAVEPOINT s".to_owned(), Writer::Open),
        (Writer::Open, 0..4) => (write.to_owned(), Writer::Open),
        (Writer::Open, 4..8) => (format!("SAVEPOINT s; {write}"), Writer::Open),
        (Writer::Open, 8..10) => (format!("SAVEPOINT inner_one; {write}; RELEASE inner_one"), Writer::Open),
        (Writer::Open, 10) => ("ROLLBACK TO s".to_owned(), Writer::Open),
        // More subtransactions than a backend lists in shared memory.
        (Writer::Open, 11) => (format!("SAVEPOINT s; {write};").repeat(66), Writer::Open),
        (Writer::Open, 12) => ("ROLLBACK".to_owned(), Writer::Idle),
        (Writer::Open, 13..16) => (format!("PREPARE TRANSACTION '{who}'"), Writer::Prepared),
        (Writer::Open, _) => ("COMMIT".to_owned(), Writer::Idle),
        (Writer::Prepared, 0..3) => (format!("ROLLBACK PREPARED '{who}'"), Writer::Idle),
        (Writer::Prepared, _) => (format!("COMMIT PREPARED '{who}'"), Writer::Idle),
    };
    *writer = next;
    sql
}

/// Takes a snapshot after each random step. The rule must then tell, of every committed row, whether it was read.
fn check_the_rule(primary: &Postgres, seed: u64) -> Result<()> {
    let observer = Session::connect(&primary.uri())?;
    observer.sql("DROP TABLE IF EXISTS written; CREATE TABLE written (id serial, top xid8 DEFAULT pg_current_xact_id())")?;
    let connect = |_| Ok((Session::connect(&primary.uri())?, Writer::Idle));
    let mut writers = (0..5).map(connect).collect::<Result<Vec<_>>>()?;
    let (mut random, mut readings) = (StdRng::seed_from_u64(seed), Vec::new());
    while readings.len() < 300 || writers.iter().any(|(_, writer)| matches!(writer, Writer::Prepared)) {
        let who = random.random_range(0..writers.len());
        let (session, writer) = &mut writers[who];
        session.sql(&step(&mut random, who, writer))?;
        readings.push(observer.sql("SELECT pg_current_snapshot(), string_agg(id::text, ' ') FROM written")?);
    }
    let parse = |row: &String| {
        let [id, full, short] = Vec::from_iter(row.split('|'))[..] else { return None };
        Some((id.to_owned(), PgXid(full.parse().ok()?), short.parse::<u32>().ok()?))
    };
    let rows = observer.rows("SELECT id, top, xid(top) FROM written")?;
    let committed: Vec<_> = rows.iter().map(parse).collect::<Option<_>>().context("a malformed row")?;

    let mut unseen_below_xmax = 0;
    for reading in &readings {
        let (text, ids) = reading.split_once('|').context("a malformed reading")?;
        let snapshot: PgSnapshot = text.parse().map_err(|error| anyhow!("{error}"))?;
        let read: BTreeSet<_> = ids.split(' ').collect();
        for (id, full, short) in &committed {
            // The stream gives 32 bits only.
            let xid = snapshot.xmax().widen(*short);
            ensure!(xid == *full, "seed {seed}: {short} near {text} is widened to {xid:?}, not {full:?}");
            let seen = read.contains(id.as_str());
            ensure!(snapshot.sees(xid) == seen, "seed {seed}: that {text} reads {xid:?} is {seen}");
            unseen_below_xmax += usize::from(!seen && xid < snapshot.xmax());
        }
    }
    ensure!(unseen_below_xmax > 100, "seed {seed}: the transactions hardly overlapped");
    Ok(())
}

#[test]
fn the_skip_rule_agrees_with_what_real_snapshots_read() -> Result<()> {
    let primary = Postgres::start(&[])?;
    (0..8).try_for_each(|seed| check_the_rule(&primary, seed))
}

#[test]
fn the_skip_rule_holds_across_the_wraparound() -> Result<()> {
    let primary = primary_before_the_wrap(120)?;
    check_the_rule(&primary, 8)?;
    let sides =
        format!("SELECT min(top::text::bigint) < {WRAP}, max(top::text::bigint) > {WRAP} FROM written");
    assert_eq!(primary.sql(&sides)?, "t|t");
    Ok(())
}

/// A transaction that stays open, with an insert, an update, and a subtransaction that is rolled back.
fn open_writer(primary: &Postgres, writer: u32) -> Result<Session> {
    let session = Session::connect(&primary.uri())?;
    session.sql(&format!(
        "BEGIN; SAVEPOINT kept; UPDATE ledger SET n = n + 1 WHERE writer = {writer};
         SAVEPOINT undone; DELETE FROM ledger WHERE writer = {writer}; ROLLBACK TO undone;
         INSERT INTO ledger VALUES ({writer}, 100)"
    ))?;
    Ok(session)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Moment {
    BeforeTheSnapshot,
    DuringTheCopy,
    BeforeTheLock,
}

/// Resyncs twice, with transactions that begin and end on each side of each step.
fn resync_amid_transactions(primary: &Postgres, at: impl Fn(Moment) -> Result<()>) -> Result<()> {
    primary.sql(LEDGER)?;
    let (gate, replica) = Gate::with_replica(primary)?;
    let mut replica = replica.synced()?;
    let prepare = |writer| open_writer(primary, writer)?.sql(&format!("PREPARE TRANSACTION '{writer}'"));
    let commit = |writer| open_writer(primary, writer)?.sql("COMMIT");

    let (ends_during, ends_after, undone) =
        (open_writer(primary, 1)?, open_writer(primary, 2)?, open_writer(primary, 3)?);
    for writer in 4..7 {
        prepare(writer)?;
    }
    at(Moment::BeforeTheSnapshot)?;
    let younger = open_writer(primary, 7)?;
    commit(8)?;
    let resync = held_resync(&gate, &replica, "ledger")?;
    commit(9)?;
    ends_during.sql("COMMIT")?;
    at(Moment::DuringTheCopy)?;
    younger.sql("COMMIT")?;
    undone.sql("ROLLBACK")?;
    primary.sql("COMMIT PREPARED '4'; ROLLBACK PREPARED '5';")?;
    commit(1)?;
    assert_eq!(gate.open(), 1, "the copy took another snapshot");
    resync.finish(&replica)?;
    replica.same_tables()?;
    ends_after.sql("COMMIT")?;
    primary.sql("COMMIT PREPARED '6'")?;
    replica.same_tables()?;

    // This one commits once changes are being kept, and yet the snapshot sees it.
    let locker = open_writer(primary, 10)?;
    locker.sql("LOCK ledger")?;
    let resync = Resync::request(&replica, "ledger")?;
    at(Moment::BeforeTheLock)?;
    await_lock_queue(&Session::connect(&primary.uri())?, "AccessShareLock")?;
    locker.sql("COMMIT")?;
    resync.finish(&replica)?;
    replica.same_tables()?;

    // Messages are signed with their transaction's id, and a restart must find the epoch again.
    primary
        .sql("ALTER TABLE ledger ADD note text DEFAULT 'old'; UPDATE ledger SET n = -n WHERE writer < 9")?;
    replica.kill()?;
    primary.sql("ALTER TABLE ledger ALTER n TYPE bigint USING n + 1")?;
    replica.start()?;
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn transactions_open_across_a_resync_are_applied_exactly_once() -> Result<()> {
    resync_amid_transactions(&primary_with("")?, |_| Ok(()))
}

#[test]
fn a_resync_is_exact_wherever_transaction_ids_wrap_around() -> Result<()> {
    for moment in [Moment::BeforeTheSnapshot, Moment::DuringTheCopy, Moment::BeforeTheLock] {
        let primary = primary_before_the_wrap(500)?;
        let session = Session::connect(&primary.uri())?;
        let wrap = |now| {
            if now == moment {
                ensure!(next_xid(&session)? < WRAP, "the ids wrapped too early");
                while next_xid(&session)? < WRAP + 10 {}
            }
            Ok(())
        };
        resync_amid_transactions(&primary, wrap).with_context(|| format!("wrapping {moment:?}"))?;
    }
    Ok(())
}
