//! A cancelled resync stops, stays stopped, and leaves its tables right.

use std::{collections::BTreeSet, fs, path::PathBuf, thread, time::Duration};

use anyhow::{Context, Result, ensure};
use tailrace_e2e::{TOKEN, Tailrace, api, eventually};
use tailrace_proto::{CancelResyncRequest, ResyncProgress, ResyncRequest, TableState, TableStatus};
use tailrace_testkit::Postgres;
use tonic::Code;

use crate::{
    fixtures::{
        CHANGE_NOTES, LOST_PRIMARY, NOTES, Resync, copies_logged, logging_primary_with, mentions,
        primary_with,
    },
    gate::Gate,
    resync::held_resync,
};

/// Makes `notes` large enough to be copied in several block ranges.
const MANY_NOTES: &str =
    "INSERT INTO notes SELECT g, repeat('x', 900) FROM generate_series(101, 30000) g; ANALYZE notes";
/// Only the COPY of the second range has this.
const SECOND_RANGE: &str = "ctid >= '(1024,0)'";

fn gated(primary: &Postgres, config: &str) -> Result<(Gate, Tailrace)> {
    let (gate, replica) = Gate::with_replica(primary)?;
    Ok((gate, replica.with_config(config)?.listening("--metrics-listen")?.synced()?))
}

fn named(id: &str, tables: &[&str]) -> Resync {
    Resync(ResyncRequest { request_id: id.into(), tables: tables.iter().map(|&name| name.into()).collect() })
}

fn ask(replica: &Tailrace, resync: &Resync) -> Result<Result<ResyncProgress, tonic::Status>> {
    let answer = api::call(replica.api(), TOKEN, async |client| client.resync(resync.0.clone()).await)?;
    Ok(answer.map(tonic::Response::into_inner))
}

fn cancel(replica: &Tailrace, resync: &Resync) -> Result<()> {
    let request = CancelResyncRequest { request_id: resync.0.request_id.clone() };
    api::call(replica.api(), TOKEN, async |client| client.cancel_resync(request).await)??;
    Ok(())
}

fn check_cancelled(replica: &Tailrace, resync: &Resync) -> Result<()> {
    let refusal = ask(replica, resync)?.err().context("the request was accepted")?;
    ensure!(refusal.code() == Code::FailedPrecondition, "{refusal}");
    mentions(refusal.message(), &["cancelled"])
}

fn table(replica: &Tailrace, name: &str) -> Result<TableStatus> {
    let mut tables = api::status(replica.api(), TOKEN)?.tables.into_iter();
    tables.find(|table| table.name == format!("public.{name}")).context("the table is not listed")
}

fn await_state(replica: &Tailrace, name: &str, state: TableState) -> Result<()> {
    replica.until(&format!("{name} is {state:?}"), || Ok(table(replica, name)?.state() == state))
}

fn stored_files(replica: &Tailrace) -> Result<BTreeSet<PathBuf>> {
    fs::read_dir(replica.data_dir().join("ingest/segments"))?.map(|entry| Ok(entry?.path())).collect()
}

/// The gate catches a COPY before the primary has it. Waits until the primary has logged and answered it, so that
/// ending its session logs it no second time.
fn await_copy_answered(primary: &Postgres) -> Result<()> {
    let answered = "SELECT count(*) > 0 FROM pg_stat_activity
                    WHERE state = 'idle in transaction' AND query LIKE '%notes%TO STDOUT%'";
    eventually("the primary has answered the copy", || Ok(primary.sql(answered)? == "t"))
}

/// A copy that had been asked for before would have begun by the time that this one is in.
fn copy_marks(replica: &Tailrace) -> Result<()> {
    replica.sync()?;
    Resync::request(replica, "marks")?.finish(replica)
}

#[test]
fn a_copy_that_is_half_done_leaves_nothing_behind() -> Result<()> {
    let primary = logging_primary_with(&format!("{NOTES} {MANY_NOTES}"))?;
    let (gate, mut replica) = gated(&primary, "copyWorkers: 1")?;
    let before = stored_files(&replica)?;
    let second_ranges = || anyhow::Ok(fs::read_to_string(primary.log_path())?.matches(SECOND_RANGE).count());
    let earlier = second_ranges()?;
    gate.close(SECOND_RANGE);
    let resync = Resync::request(&replica, "notes")?;
    gate.await_copy()?;
    replica.until("the primary has logged the held range", || Ok(second_ranges()? > earlier))?;
    replica.until("the copy has a file", || Ok(!stored_files(&replica)?.is_subset(&before)))?;
    let partial = &stored_files(&replica)? - &before;
    let locks = "SELECT count(*) FROM pg_locks JOIN pg_stat_activity USING (pid)
                 WHERE relation = 'notes'::regclass AND application_name = 'tailrace'";
    // The copy's lock watcher takes the lock too, for a moment at a time.
    replica.until("the copy alone holds the lock", || Ok(primary.sql(locks)? == "1"))?;

    // The write cache lets commits go at later checkpoints, and keeps a copy's changes.
    let holds_a_megabyte = || {
        primary.sql("UPDATE marks SET n = n + 1")?;
        anyhow::Ok(api::metric(replica.flag("--metrics-listen"), "tailrace_write_cache_bytes")? > 1e6)
    };
    primary.sql("UPDATE notes SET body = repeat('y', 900) WHERE id <= 3000")?;
    replica.sync()?;
    assert!(holds_a_megabyte()?);
    // The primary logs a COPY once more when it is cut short, as a STATEMENT.
    let copies_begun = || {
        let log = fs::read_to_string(primary.log_path())?;
        let entries = log.split("LOG:  statement: ").filter_map(|entry| entry.split("\n20").next());
        anyhow::Ok(entries.filter(|statement| statement.contains("ctid >= ")).count())
    };
    let copies = copies_begun()?;
    assert!(copies > 0);

    for _ in 0..2 {
        cancel(&replica, &resync)?;
    }
    await_state(&replica, "notes", TableState::Ready)?;
    replica.until("the COPY has ended", || Ok(primary.sql(locks)? == "0"))?;
    replica.until("its files are gone", || Ok(stored_files(&replica)?.is_disjoint(&partial)))?;
    replica.until("its changes are gone", || Ok(!holds_a_megabyte()?))?;
    check_cancelled(&replica, &resync)?;

    gate.open();
    primary.sql(CHANGE_NOTES)?;
    replica.kill()?;
    replica.start()?;
    copy_marks(&replica)?;
    check_cancelled(&replica, &resync)?;
    assert_eq!(copies_begun()?, copies);
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn a_cancel_may_come_before_its_request_and_while_the_primary_is_down() -> Result<()> {
    let primary = logging_primary_with(NOTES)?;
    let mut replica = Tailrace::run(&primary)?.expecting(LOST_PRIMARY).synced()?;
    let resync = named("early", &["notes"]);
    primary.control(&["stop"])?;
    for any_id in [&resync, &named("", &[]), &named(&"x".repeat(200), &[])] {
        cancel(&replica, any_id)?;
    }
    replica.kill()?;
    primary.control(&["start"])?;
    replica.start()?;
    replica.sync()?;
    check_cancelled(&replica, &resync)?;
    copy_marks(&replica)?;
    assert_eq!(copies_logged(&primary, "notes")?, 1);
    replica.finish()
}

#[test]
fn cancels_are_forgotten_in_order_and_push_no_request_out() -> Result<()> {
    let primary = logging_primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let finished = named("finished", &["notes"]);
    Resync(finished.0.clone()).finish(&replica)?;
    api::call(replica.api(), TOKEN, async |client| {
        for number in 0..=1000 {
            client.cancel_resync(CancelResyncRequest { request_id: number.to_string() }).await?;
        }
        anyhow::Ok(())
    })??;
    check_cancelled(&replica, &named("1", &["marks"]))?;
    named("0", &["marks"]).finish(&replica)?;
    assert!(finished.is_complete(&replica)?);
    assert_eq!(copies_logged(&primary, "notes")?, 2);
    replica.finish()
}

#[test]
fn a_copy_that_another_request_needs_goes_on() -> Result<()> {
    let primary = logging_primary_with(NOTES)?;
    let (gate, replica) = gated(&primary, "{}")?;
    // The later request is cancelled: the copy under way is the only one.
    let (first, second) = (held_resync(&gate, &replica, "notes")?, Resync::request(&replica, "notes")?);
    cancel(&replica, &second)?;
    primary.sql(CHANGE_NOTES)?;
    copy_marks(&replica)?;
    assert_eq!(gate.open(), 1);
    first.finish(&replica)?;
    copy_marks(&replica)?;
    assert_eq!(copies_logged(&primary, "notes")?, 2);

    // The earlier one is: its copy is too old for the other, which gets its own at once.
    let (first, second) = (held_resync(&gate, &replica, "notes")?, Resync::request(&replica, "notes")?);
    await_copy_answered(&primary)?;
    cancel(&replica, &first)?;
    replica.until("a new copy begins", || Ok(copies_logged(&primary, "notes")? == 4))?;
    primary.sql(CHANGE_NOTES)?;
    gate.open();
    second.finish(&replica)?;
    replica.same_tables()?;
    assert_eq!(copies_logged(&primary, "notes")?, 4);
    replica.finish()
}

#[test]
fn a_copy_that_a_rewrite_or_a_gap_needs_goes_on() -> Result<()> {
    let primary = logging_primary_with(NOTES)?;
    let (gate, replica) = Gate::with_replica(&primary)?;
    let mut replica = replica.expecting(&["all tables will be copied again"]).synced()?;
    let resync = held_resync(&gate, &replica, "notes")?;
    primary.sql("SET lock_timeout = '60s'; ALTER TABLE notes ALTER id TYPE bigint")?;
    await_state(&replica, "notes", TableState::Copying)?;
    cancel(&replica, &resync)?;
    gate.open();
    replica.same_tables()?;

    let resync = held_resync(&gate, &replica, "notes")?;
    replica.stop()?;
    gate.close("notes");
    let lose_slot = "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots";
    eventually("the slot is dropped", || primary.sql(lose_slot).map(|_| true))?;
    primary.sql(CHANGE_NOTES)?;
    replica.start()?;
    gate.await_copy()?;
    cancel(&replica, &resync)?;
    check_cancelled(&replica, &resync)?;
    gate.open();
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn a_crash_undoes_a_cancel_only_if_it_was_not_stored() -> Result<()> {
    let primary = logging_primary_with(NOTES)?;
    let (gate, mut replica) = gated(&primary, "{}")?;
    for (failpoint, is_stored) in [("before-resync-write@2", false), ("after-resync-write@2", true)] {
        replica.stop()?;
        replica.start_with_failpoint(failpoint)?;
        replica.sync()?;
        let resync = held_resync(&gate, &replica, "notes")?;
        await_copy_answered(&primary)?;
        primary.sql(CHANGE_NOTES)?;
        let copies = copies_logged(&primary, "notes")?;
        assert!(cancel(&replica, &resync).is_err());
        replica.await_crash()?;
        gate.open();
        replica.start()?;
        copy_marks(&replica)?;
        if is_stored { check_cancelled(&replica, &resync) } else { resync.finish(&replica) }?;
        assert_eq!(copies_logged(&primary, "notes")?, copies + usize::from(!is_stored), "{failpoint}");
        replica.same_tables()?;
    }
    replica.finish()
}

#[test]
fn a_table_is_right_whether_the_cancel_or_the_swap_comes_first() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let (gate, mut replica) = gated(&primary, "{}")?;
    for round in 0..24 {
        let resync = held_resync(&gate, &replica, "notes")?;
        primary.sql(CHANGE_NOTES)?;
        gate.open();
        // Spreads the cancels over the end of the copy, its swap and its checkpoint.
        thread::sleep(Duration::from_millis(round * round / 4));
        cancel(&replica, &resync)?;
        if round % 6 == 5 {
            replica.kill()?;
            replica.start()?;
        }
        primary.sql(CHANGE_NOTES)?;
        replica.same_tables()?;
        await_state(&replica, "notes", TableState::Ready)?;
    }
    replica.finish()
}

#[test]
fn progress_counts_each_tables_rows_and_an_id_causes_one_copy() -> Result<()> {
    let primary = logging_primary_with(&format!("{NOTES} {MANY_NOTES}"))?;
    let (gate, mut replica) = gated(&primary, "copyWorkers: 1")?;
    let resync = named("once", &[]);
    let counts = |replica: &Tailrace| {
        let tables = ask(replica, &resync)??.tables.into_iter();
        anyhow::Ok(Vec::from_iter(tables.map(|table| (table.copied_rows, table.estimated_rows))))
    };
    gate.close(SECOND_RANGE);
    counts(&replica)?;
    gate.await_copy()?;
    // `marks` is done, or waits for the one worker.
    let held = counts(&replica)?;
    assert!(matches!(held[..], [(1..30_000, 29_000..31_000), (0 | 3, 3)]), "{held:?}");
    gate.open();
    Resync(resync.0.clone()).finish(&replica)?;

    let copies = || anyhow::Ok((copies_logged(&primary, "notes")?, copies_logged(&primary, "marks")?));
    let (notes, marks) = copies()?;
    assert_eq!(marks, 2);
    for end in [Tailrace::kill, Tailrace::stop] {
        end(&mut replica)?;
        replica.start()?;
        replica.sync()?;
        assert!(resync.is_complete(&replica)?);
        assert_eq!(counts(&replica)?, [(30_000, 30_000), (3, 3)]);
    }
    copy_marks(&replica)?;
    assert_eq!(copies()?, (notes, marks + 1));
    replica.finish()
}
