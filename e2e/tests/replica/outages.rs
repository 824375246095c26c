//! The primary or ingest goes away, and comes back.

use anyhow::Result;
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tailrace_e2e::{Session, TOKEN, Tailrace, api, sqlstate};
use tailrace_proto::Phase;
use tailrace_testkit::Postgres;

use crate::fixtures::{
    CHANGE_NOTES, LOST_INGEST, LOST_PRIMARY, NOTES, copies_logged, mentions, primary_with,
};

#[test]
fn a_replica_serves_through_a_restart_and_a_crash_of_the_primary() -> Result<()> {
    let primary = Postgres::start(&["log_statement = all", "logical_decoding_work_mem = 64kB"])?;
    primary.sql(NOTES)?;
    let replica = Tailrace::run(&primary)?.expecting(LOST_PRIMARY).synced()?;
    let copies = copies_logged(&primary, "notes")?;
    let session = replica.session()?;

    // A fast shutdown waits until we confirm all WAL. After a crash, old commits come again.
    for mode in ["fast", "immediate"] {
        let unfinished = Session::connect(&primary.uri())?;
        unfinished
            .sql("BEGIN; INSERT INTO notes SELECT g, 'never committed' FROM generate_series(1000, 5000) g")?;
        primary.sql(CHANGE_NOTES)?;
        replica.sync()?;
        let before = primary.sql("TABLE notes ORDER BY id")?;

        primary.control(&["stop", "-m", mode])?;
        replica.until("the status shows the outage", || {
            let status = api::status(replica.api(), TOKEN)?;
            Ok(!status.connected && status.problem.is_some())
        })?;
        assert_eq!(session.sql("TABLE notes ORDER BY id")?, before);

        primary.control(&["start"])?;
        primary.sql(CHANGE_NOTES)?;
        replica.same_tables()?;
    }
    assert_eq!(api::status(replica.api(), TOKEN)?.problem, None);
    assert_eq!(copies_logged(&primary, "notes")?, copies);
    replica.finish()
}

/// Reads again if the node is stale, as a short stall makes it under a low `maxStaleness`. Other errors count.
fn when_fresh<T>(node: &Tailrace, read: impl Fn() -> Result<T>) -> Result<T> {
    let mut outcome = None;
    node.until("the node is fresh", || match read() {
        Err(error) if sqlstate(&error) == Some("55000") && format!("{error:#}").contains("maxStaleness") => {
            Err(error)
        }
        other => {
            outcome = Some(other);
            Ok(true)
        }
    })?;
    outcome.expect("the wait ended with an outcome")
}

#[test]
fn a_node_cut_off_from_ingest_refuses_and_then_recovers() -> Result<()> {
    const COUNT: &str = "SELECT count(*) FROM notes";
    let primary = primary_with(NOTES)?;
    let mut ingest = Tailrace::ingest(&primary)?.with_config("maxStaleness: 2s")?.started()?;
    let node = Tailrace::serve(&ingest)?.listening("--metrics-listen")?.expecting(LOST_INGEST).synced()?;
    let session = node.session()?;
    let readiness = || Ok::<_, anyhow::Error>(api::http_get(node.flag("--metrics-listen"), "/readyz")?.0);

    // A frozen ingest leaves the connection open and silent. A killed one closes it.
    for frozen in [true, false] {
        if frozen {
            ingest.signal(Signal::SIGSTOP)?
        } else {
            ingest.kill()?
        }
        primary.sql(CHANGE_NOTES)?;
        node.until("the node refuses", || Ok(session.sql(COUNT).is_err()))?;
        mentions(&session.refusal(COUNT)?, &["ingest"])?;
        node.until("the node is unready", || Ok(readiness()? == 503))?;
        assert_eq!(api::http_get(node.flag("--metrics-listen"), "/healthz")?.0, 200);

        if frozen {
            ingest.signal(Signal::SIGCONT)?
        } else {
            ingest.start()?
        }
        when_fresh(&node, || node.same_tables())?;
        assert_eq!(when_fresh(&node, || session.sql(COUNT))?, "100");
        node.until("the node is ready", || Ok(readiness()? == 200))?;
    }
    node.finish()?;
    ingest.finish()
}

#[test]
fn a_node_serves_its_last_version_while_ingest_restarts() -> Result<()> {
    const ROWS: &str = "TABLE notes ORDER BY id";
    let primary = primary_with(NOTES)?;
    let mut ingest = Tailrace::ingest(&primary)?.with_config("maxStaleness: 10m")?.started()?;
    let node = Tailrace::serve(&ingest)?.expecting(LOST_INGEST).synced()?;
    primary.sql(CHANGE_NOTES)?;
    node.same_tables()?;
    let (session, before) = (node.session()?, primary.sql(ROWS)?);
    // This may need the index, which a slow node gives up fetching ahead.
    assert_eq!(session.sql(ROWS)?, before);

    // The commit above may not be on ingest's disk yet. The node must not go back behind it.
    ingest.kill()?;
    primary.sql(CHANGE_NOTES)?;
    let after = primary.sql(ROWS)?;
    assert_eq!(session.sql(ROWS)?, before);
    ingest.start()?;
    node.until("the node moves on", || {
        let rows = session.sql(ROWS)?;
        assert!(rows == before || rows == after, "{rows}");
        Ok(rows == after)
    })?;
    node.finish()?;
    ingest.finish()
}

#[test]
fn a_backlog_shows_as_lag_and_as_replaying() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let shows = |phase, is_behind: bool| {
        let lag: u64 = replica.sql("SELECT lag_bytes FROM tailrace.status")?.parse()?;
        Ok(api::status(replica.api(), TOKEN)?.phase() == phase && (lag > 0) == is_behind)
    };
    let sender = Pid::from_raw(primary.sql("SELECT pid FROM pg_stat_replication")?.parse()?);
    kill(sender, Signal::SIGSTOP)?;
    primary.sql("SELECT pg_logical_emit_message(true, 'filler', repeat('x', 20000000))")?;
    let behind = replica.until("the backlog shows", || shows(Phase::Replaying, true));
    kill(sender, Signal::SIGCONT)?;
    behind?;
    replica.until("the backlog is gone", || shows(Phase::Running, false))?;
    replica.finish()
}
