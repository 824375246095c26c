//! A node starts again by itself, whatever happens to its PostgreSQL.

use std::{net::TcpListener, thread};

use anyhow::{Context, Result};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tailrace_e2e::{Session, Tailrace, api, parent_of, sqlstate};

use crate::fixtures::{CHANGE_NOTES, NOTES, command, joined, mentions, primary_with};

const STARTS_AGAIN: &[&str] = &["the node starts again", "terminated by signal 9"];

fn backend_of(session: &Session) -> Result<Pid> {
    Ok(Pid::from_raw(session.sql("SELECT pg_backend_pid()")?.parse()?))
}

fn kill_postmaster_of(backend: Pid) -> Result<()> {
    Ok(kill(Pid::from_raw(parent_of(backend.as_raw())?), Signal::SIGKILL)?)
}

fn await_restart(replica: &Tailrace, count: u32) -> Result<()> {
    let restarts = || api::metric(replica.flag("--metrics-listen"), "tailrace_node_restarts_total");
    replica.until("the node starts again", || Ok(restarts()? >= count.into()))?;
    replica.same_tables()
}

#[test]
fn clients_get_through_again_after_each_death_in_postgres() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::run(&primary)?.listening("--metrics-listen")?.expecting(STARTS_AGAIN).synced()?;

    kill_postmaster_of(backend_of(&replica.session()?)?)?;
    primary.sql(CHANGE_NOTES)?;
    await_restart(&replica, 1)?;

    // PostgreSQL then ends all its processes, the agent's sessions too.
    let crashing = replica.session()?;
    kill(backend_of(&crashing)?, Signal::SIGKILL)?;
    primary.sql(CHANGE_NOTES)?;
    await_restart(&replica, 2)?;
    replica.finish()
}

#[test]
fn the_status_says_why_a_node_cannot_start() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let expected = [STARTS_AGAIN, &["could not bind", "could not create"]].concat();
    let replica = Tailrace::run(&primary)?.expecting(&expected).synced()?;
    let status = |flags: &[&str]| command(&[&["status", "--api", replica.api()], flags].concat())?.success();
    let json = || Ok::<serde_json::Value, anyhow::Error>(status(&["--json"])?.parse()?);
    replica.until("it is ready", || Ok(json()?["nodes"][0]["ready"] == true))?;

    // The agent is held, so that the port is taken before its next start.
    let session = replica.session()?;
    let backend = backend_of(&session)?;
    replica.signal(Signal::SIGSTOP)?;
    kill_postmaster_of(backend)?;
    let mut squatter = None;
    let taken = replica.until("the port is free", || {
        squatter = TcpListener::bind(replica.flag("--listen")).ok();
        Ok(squatter.is_some())
    });
    replica.signal(Signal::SIGCONT)?;
    taken?;
    replica.until("three starts have failed", || Ok(replica.log().matches(STARTS_AGAIN[0]).count() > 3))?;
    let failing = json()?;
    assert!(failing["ready"] == false && failing["nodes"][0]["failure"].is_string(), "{failing}");
    mentions(&status(&[])?, &["not ready, since no node", "starts again: "])?;

    drop(squatter);
    replica.until("it is ready again", || Ok(json()?["ready"] == true))?;
    assert!(json()?["nodes"][0]["failure"].is_null());
    replica.finish()
}

#[test]
fn a_query_that_outlives_the_postmaster_is_told_so() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::run(&primary)?.listening("--metrics-listen")?.expecting(STARTS_AGAIN).synced()?;
    let reader = replica.session()?;
    let backend = backend_of(&reader)?;
    reader.sql("SET statement_timeout = '60s'")?;
    // PostgreSQL itself notices only when a backend waits.
    let endless = "DO $$ BEGIN PERFORM FROM notes; SET application_name = reading;
                   LOOP PERFORM FROM notes; END LOOP; END $$";
    let name = format!("SELECT application_name FROM pg_stat_activity WHERE pid = {backend}");
    let error = thread::scope(|scope| {
        let reading = scope.spawn(|| reader.sql(endless));
        replica.until("the backend reads", || Ok(replica.sql(&name)? == "reading"))?;
        kill_postmaster_of(backend)?;
        joined(reading).err().context("the loop has ended")
    })?;
    assert_eq!(sqlstate(&error), Some("57P01"), "{error:#}");
    assert!(format!("{error:#}").contains("postmaster has ended"), "{error:#}");
    await_restart(&replica, 1)?;
    replica.finish()
}

#[test]
fn a_backend_that_is_ended_while_it_reads_holds_nothing_back() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let reader = replica.session()?;
    let backend = backend_of(&reader)?;
    primary.sql(CHANGE_NOTES)?;
    replica.sync()?;
    reader.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE notes")?;
    primary.sql(CHANGE_NOTES)?;
    replica.sync()?;

    let endless = "SELECT sum((SELECT count(*) FROM notes WHERE id > g % 7))
                   FROM (SELECT generate_series(1, 2000000000) g) endless";
    let active = format!("SELECT state FROM pg_stat_activity WHERE pid = {backend}");
    thread::scope(|scope| {
        let reading = scope.spawn(|| reader.sql(endless));
        replica.until("the backend reads", || Ok(replica.sql(&active)? == "active"))?;
        // Stopped at any instruction, it keeps its pin and perhaps a transaction of LMDB's.
        kill(backend, Signal::SIGSTOP)?;
        let others = primary.sql(CHANGE_NOTES).and_then(|_| replica.same_tables());
        kill(backend, Signal::SIGTERM)?;
        kill(backend, Signal::SIGCONT)?;
        assert!(joined(reading).is_err());
        others
    })?;
    let pending = "SELECT entries FROM tailrace.caches WHERE cache = 'table_ids'";
    replica.until("its commits are dropped", || Ok(replica.sql(pending)? == "0"))?;
    replica.finish()
}
