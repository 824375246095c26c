//! Starting, stopping and watching the processes.

use anyhow::Result;
use tailrace_e2e::{TOKEN, Tailrace, api, pgbench, sqlstate};
use tailrace_testkit::Postgres;

use crate::fixtures::{CHANGE_NOTES, LOST_INGEST, NOTES, copies_logged, primary_with};

#[test]
fn sigterm_stops_under_a_client_and_a_restart_resumes() -> Result<()> {
    let primary = Postgres::start(&["log_statement = all"])?;
    primary.sql(NOTES)?;
    let mut replica = Tailrace::attach(&primary)?;
    let copies = copies_logged(&primary, "notes")?;
    assert!(copies > 0);
    primary.sql(CHANGE_NOTES)?;
    let client = replica.session()?;
    client.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM notes")?;

    replica.stop()?;
    assert!(client.sql("SELECT 1").is_err());
    primary.sql(CHANGE_NOTES)?;
    replica.start()?;
    replica.same_tables()?;
    assert_eq!(copies_logged(&primary, "notes")?, copies);
    replica.finish()
}

#[test]
fn a_first_copy_survives_being_stopped_and_killed() -> Result<()> {
    let primary = Postgres::start(&["log_statement = all"])?;
    pgbench::initialize(&primary.uri(), 2)?;
    let mut replica = Tailrace::run(&primary)?.started()?;
    replica.until("the copy begins", || Ok(copies_logged(&primary, "pgbench_accounts")? > 0))?;
    replica.kill()?;
    pgbench::write(&primary.uri(), 50)?;
    replica.start()?;
    replica.until("the API answers", || api::status(replica.api(), TOKEN).map(|_| true))?;
    replica.stop()?;
    replica.start()?;
    replica.same_tables()?;
    assert_eq!(primary.sql("SELECT count(*) FROM pg_replication_slots")?, "1");
    replica.finish()
}

#[test]
fn nobody_logs_in_before_the_first_copy_is_in() -> Result<()> {
    let primary = Postgres::start(&[])?;
    pgbench::initialize(&primary.uri(), 2)?;
    let replica = Tailrace::run(&primary)?.started()?;
    let (mut session, mut refusals) = (None, Vec::new());
    replica.until("a login succeeds", || {
        match replica.session() {
            Ok(open) => session = Some(open),
            Err(error) => refusals.extend(sqlstate(&error).map(|code| format!("{code} {error:#}"))),
        }
        Ok(session.is_some())
    })?;
    let session = session.expect("the wait ended with a session");
    assert_eq!(session.sql("SELECT DISTINCT state FROM tailrace.tables")?, "ready");
    assert_eq!(session.sql("SELECT count(*) FROM pgbench_accounts")?, "200000");
    assert!(refusals.iter().all(|refusal| refusal.starts_with("57P03")), "{refusals:#?}");
    replica.finish()
}

#[test]
fn a_node_may_start_before_ingest_and_the_probes_tell() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let mut ingest = Tailrace::ingest(&primary)?.listening("--metrics-listen")?;
    let node = Tailrace::serve(&ingest)?.listening("--metrics-listen")?.expecting(LOST_INGEST).started()?;
    let probe = |process: &Tailrace, path| {
        Ok::<_, anyhow::Error>(api::http_get(process.flag("--metrics-listen"), path)?.0)
    };
    node.until("the node is alive", || Ok(probe(&node, "/healthz")? == 200))?;
    assert_eq!(probe(&node, "/readyz")?, 503);

    ingest.start()?;
    node.sync()?;
    primary.sql(CHANGE_NOTES)?;
    node.same_tables()?;
    for process in [&ingest, &node] {
        process.until("it is ready", || Ok(probe(process, "/readyz")? == 200))?;
        assert_eq!(probe(process, "/healthz")?, 200);
        assert_eq!(probe(process, "/elsewhere")?, 404);
        let (status, page) = api::http_get(process.flag("--metrics-listen"), "/metrics")?;
        assert_eq!(status, 200);
        assert!(page.contains("# TYPE tailrace_") && page.contains("\ntailrace_"), "{page}");
    }
    node.finish()?;
    ingest.finish()
}

#[test]
fn the_installed_layout_works_for_an_ordinary_user() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::run(&primary)?.installed_for_a_user()?.synced()?;
    primary.sql(CHANGE_NOTES)?;
    replica.same_tables()?;
    replica.finish()
}
