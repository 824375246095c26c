//! Servers that come and go, and the proxy's own end.

use std::{collections::BTreeSet, thread};

use anyhow::Result;
use nix::sys::signal::Signal;
use tailrace_e2e::{Session, Tailrace, api, eventually};

use super::{PORT, Rig, port_of};
use crate::fixtures::{LOST_INGEST, LOST_PRIMARY, NOTES, joined, mentions, primary_with};

/// Waits until a server runs a statement with these words.
fn await_running(observer: &Session, words: &str) -> Result<()> {
    let sql = format!(
        "SELECT pid FROM pg_stat_activity WHERE state = 'active' AND query LIKE '%{words}%' AND pid <> pg_backend_pid()"
    );
    eventually("the statement runs", || Ok(!observer.sql(&sql)?.is_empty()))
}

#[test]
fn nodes_come_and_go_and_the_least_busy_gets_the_read() -> Result<()> {
    let mut rig = Rig::new("")?.expecting(&["cannot ask ingest"]);
    let second = Tailrace::serve(&rig.replica)?.expecting(LOST_INGEST).synced()?;
    rig.proxy.await_nodes(2)?;
    let (occupant, session) = (rig.proxy.session()?, rig.proxy.session()?);
    let taken = occupant.sql(&format!("BEGIN READ ONLY; {PORT}"))?;
    let ports = BTreeSet::from([taken, session.sql(PORT)?, session.sql(PORT)?]);
    assert_eq!(ports, [port_of(&rig.replica).into(), port_of(&second).into()].into());

    second.finish()?;
    rig.proxy.await_nodes(1)?;
    assert_eq!([session.sql(PORT)?, occupant.sql(PORT)?], [port_of(&rig.replica); 2]);
    rig.replica.kill()?;
    assert_eq!([session.sql(PORT)?, occupant.sql(PORT)?], [rig.primary.port; 2].map(|port| port.to_string()));
    assert_eq!(occupant.sql("SHOW transaction_read_only; COMMIT")?, "on");
    rig.expect_routes(&session, &[("DELETE FROM marks", "primary/write")])?;
    rig.proxy
        .until("the node is known to be gone", || Ok(rig.route(&session, PORT)? == "primary/no_node"))?;
    rig.replica.start()?;
    // The proxy warns of a node on which its reads keep failing.
    rig.replica.sync()?;
    rig.proxy.until("the node is back", || Ok(session.sql(PORT)? == port_of(&rig.replica)))?;
    rig.finish()
}

#[test]
fn a_read_whose_node_dies_is_run_again() -> Result<()> {
    let mut rig = Rig::new("")?.expecting(&["cannot ask ingest"]);
    let (session, observer) = (rig.proxy.session()?, rig.replica.session()?);
    let slow = format!(
        "/* tailrace: node */ SELECT count(*), pg_sleep(CASE inet_server_port() WHEN {} THEN 0 ELSE 100 END) FROM notes",
        rig.primary.port
    );
    let answer = thread::scope(|scope| {
        let read = scope.spawn(|| session.sql(&slow));
        await_running(&observer, "pg_sleep")?;
        rig.replica.kill()?;
        joined(read)
    })?;
    assert_eq!((answer.as_str(), rig.metric("retries_total")?), ("100|", 1.0));
    rig.finish()
}

#[test]
fn neither_a_write_nor_a_read_that_has_given_rows_is_run_again() -> Result<()> {
    let rig = Rig::new("")?;
    let cases = [
        (rig.primary.uri(), "INSERT INTO marks SELECT 1 FROM pg_sleep(100)"),
        (
            rig.replica.uri(),
            "/* tailrace: node */ SELECT repeat('x', 1000), pg_sleep((g = 500)::int * 100) FROM generate_series(1, 500) g",
        ),
    ];
    for (server, sql) in cases {
        let (session, observer) = (rig.proxy.session()?, Session::connect(&server)?);
        let refusal = thread::scope(|scope| {
            let run = scope.spawn(|| session.refusal(sql));
            let end = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
            rig.proxy.until("the statement is ended", || Ok(observer.sql(end)? == "t"))?;
            joined(run)
        })?;
        mentions(&refusal, &["57P01"])?;
    }
    assert_eq!(
        (rig.proxy.sql("SELECT count(*) FROM marks")?.as_str(), rig.metric("retries_total")?),
        ("3", 0.0)
    );
    rig.finish()
}

#[test]
fn reads_go_on_while_the_primary_is_down() -> Result<()> {
    let rig = Rig::with("", "", "maxWait: 2s, maxLag: 1s")?
        .expecting(LOST_PRIMARY)
        .expecting(&["cannot ask the primary"]);
    let session = rig.proxy.session()?;
    session.sql("DELETE FROM marks")?;
    rig.proxy.until("the node has the write", || Ok(session.sql(PORT)? == port_of(&rig.replica)))?;
    rig.primary.control(&["stop", "-m", "immediate"])?;
    mentions(&session.refusal("INSERT INTO marks VALUES (1)")?, &["08006", "cannot reach the primary"])?;
    assert_eq!(
        [session.sql("SELECT count(*) FROM marks")?, rig.proxy.sql("SELECT count(*) FROM marks")?],
        ["0"; 2]
    );
    rig.primary.control(&["start"])?;
    session.sql("INSERT INTO marks VALUES (1)")?;
    assert_eq!(session.sql("SELECT count(*) FROM marks")?, "1");
    rig.finish()
}

#[test]
fn sigterm_lets_transactions_end() -> Result<()> {
    let rig = Rig::new("")?;
    let (idle, working) = (rig.proxy.session()?, rig.proxy.session()?);
    working.sql("BEGIN; DELETE FROM marks")?;
    rig.proxy.signal(Signal::SIGTERM)?;
    rig.proxy.until("the idle session is ended", || Ok(rig.metric("clients")? == 1.0))?;
    assert_eq!(api::http_get(rig.proxy.flag("--metrics-listen"), "/readyz")?.0, 503);
    assert!(idle.sql("SELECT 1").is_err());
    mentions(&format!("{:#}", rig.proxy.session().err().expect("it is refused")), &["shutting down"])?;
    working.sql("COMMIT")?;
    eventually("the proxy ends", || Ok(!rig.proxy.is_running()))?;
    assert_eq!(rig.primary.sql("SELECT count(*) FROM marks")?, "0");
    rig.proxy.check_log()?;
    rig.replica.finish()
}

#[test]
fn a_statement_can_be_cancelled_wherever_it_is() -> Result<()> {
    let rig = Rig::with("", "", "maxWait: 1m, poolSize: 1")?;
    let (session, occupant) = (rig.proxy.session()?, rig.proxy.session()?);
    let token = session.call(async |client| Ok(client.cancel_token()))?;
    let cancel = |sql: &str, is_waiting: &dyn Fn() -> Result<()>| {
        let refusal = thread::scope(|scope| {
            let run = scope.spawn(|| session.refusal(sql));
            is_waiting()?;
            occupant.call(async |_| token.cancel_query(tokio_postgres::NoTls).await)?;
            joined(run)
        })?;
        mentions(&refusal, &["57014"])?;
        session.sql("SELECT 1").map(drop)
    };
    let (primary, node) = (Session::connect(&rig.primary.uri())?, rig.replica.session()?);
    cancel("SELECT pg_sleep(100)", &|| await_running(&primary, "pg_sleep"))?;
    cancel("SELECT count(*) FROM notes a, notes b, notes c, notes d, notes e, notes f", &|| {
        await_running(&node, "notes f")
    })?;
    occupant.sql("BEGIN")?;
    cancel("DELETE FROM marks", &|| {
        let busy = r#"tailrace_proxy_server_connections{route="primary",state="busy"} 2"#;
        let page = || Ok(api::http_get(rig.proxy.flag("--metrics-listen"), "/metrics")?.1.contains(busy));
        rig.proxy.until("it waits for a connection", page)
    })?;
    assert_eq!(occupant.sql("SELECT count(*) FROM marks; COMMIT")?, "3");
    rig.finish()
}

#[test]
fn a_node_that_cannot_be_reached_where_it_says_is_reported() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::run(&primary)?.listening("--advertise")?.synced()?;
    let complaint = format!("cannot use the node at {}", replica.flag("--advertise"));
    let proxy = Tailrace::proxy(&replica)?.expecting(&[&complaint]).started()?;
    proxy.await_nodes(1)?;
    let session = proxy.session()?;
    proxy.until("it complains", || {
        Ok(session.sql(PORT)? == primary.port.to_string() && proxy.log().contains(&complaint))
    })?;
    proxy.finish()?;
    replica.finish()
}
