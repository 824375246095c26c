//! No session reads less than it has written or seen.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use tailrace_e2e::{Session, Tailrace};
use tailrace_testkit::PASSWORD;

use super::{PORT, Rig, hold_back, port_of};
use crate::fixtures::{LOST_INGEST, joined, mentions};

const COUNT: &str = "SELECT count(*) FROM marks";
const ADD: &str = "INSERT INTO marks VALUES (0)";

fn another_node(rig: &Rig) -> Result<Tailrace> {
    Tailrace::serve(&rig.replica)?.expecting(LOST_INGEST).synced()
}

#[test]
fn ten_thousand_pairs_with_a_node_held_back_and_one_killed() -> Result<()> {
    const SESSIONS: usize = 4;
    const PAIRS: usize = 10_000;
    let script = "CREATE TABLE counters AS SELECT g AS id, 0 AS n FROM generate_series(0, 3) g;
                  ALTER TABLE counters ADD PRIMARY KEY (id); ALTER DATABASE app SET log_statement = none;";
    let rig = Rig::with(script, "", "consistency: session")?;
    // On a busy machine, a quarter of the pairs can outlast a hold.
    let held = another_node(&rig)?.expecting(&["have kept a schema change waiting"]);
    let mut doomed = another_node(&rig)?;
    rig.proxy.await_nodes(3)?;
    let mut hold = hold_back(&held, &rig.primary)?;
    let done = AtomicUsize::new(0);
    let work = |id: usize| {
        let (session, mut servers) = (rig.proxy.session()?, BTreeMap::<String, usize>::new());
        for n in 1..=PAIRS / SESSIONS {
            session.sql(&format!("UPDATE counters SET n = {n} WHERE id = {id}"))?;
            let answer =
                session.sql(&format!("SELECT inet_server_port(), n FROM counters WHERE id = {id}"))?;
            let (server, read) = answer.split_once('|').unwrap_or_default();
            ensure!(read == n.to_string(), "wrote {n}, and read {answer}");
            *servers.entry(server.into()).or_default() += 1;
            done.fetch_add(1, SeqCst);
        }
        Ok(servers)
    };
    let servers = thread::scope(|scope| {
        let workers = Vec::from_iter((0..SESSIONS).map(|id| scope.spawn(move || work(id))));
        for quarter in 1..4 {
            let has_ended = || workers.iter().any(|worker| worker.is_finished());
            rig.proxy
                .until("the pairs go on", || Ok(done.load(SeqCst) >= quarter * PAIRS / 4 || has_ended()))?;
            if quarter == 2 {
                doomed.kill()?;
            }
            // A hold lasts 30 s at most.
            hold.sql("COMMIT").ok();
            hold = hold_back(&held, &rig.primary)?;
        }
        workers.into_iter().map(joined).collect::<Result<Vec<_>>>()
    })?;
    let on = |node: &Tailrace| servers.iter().filter_map(|it| it.get(port_of(node))).sum::<usize>();
    let (first, behind, killed) = (on(&rig.replica), on(&held), on(&doomed));
    println!(
        "of {PAIRS} reads, {first} ran on the sound node, {behind} on the held one and {killed} on the killed one"
    );
    assert!(first + behind + killed >= PAIRS / 2 && killed > 0);
    assert!(behind < first / 4, "the node was not held back");
    drop(hold);
    held.finish()?;
    doomed.finish()?;
    rig.finish()
}

#[test]
fn a_read_waits_for_its_write_and_else_goes_to_the_primary() -> Result<()> {
    let rig = Rig::with("", "", "maxWait: 2s, maxLag: 5m, consistency: session")?;
    let (writer, bystander, strict) = (rig.proxy.session()?, rig.proxy.session()?, rig.proxy.session()?);
    strict.sql("SET tailrace.consistency = 'all'")?;
    rig.proxy.until("the node has their positions", || Ok(rig.route(&bystander, COUNT)? == "node/read"))?;
    let hold = hold_back(&rig.replica, &rig.primary)?;
    writer.sql(ADD)?;
    for (session, route, count) in
        [(&writer, "primary/lag", "4"), (&bystander, "node/read", "3"), (&strict, "primary/lag", "4")]
    {
        rig.expect_routes(session, &[(COUNT, route)])?;
        assert_eq!(session.sql(COUNT)?, count);
    }
    assert_eq!(rig.proxy.sql(COUNT)?, "4", "a new session sees what was committed before it");
    // Having seen the row, it must not lose it again.
    assert_eq!(bystander.sql(&format!("/* tailrace: primary */ {COUNT}"))?, "4");
    assert_eq!(bystander.sql(COUNT)?, "4");
    drop(hold);
    rig.proxy.until("the node is used again", || Ok(rig.route(&writer, COUNT)? == "node/read"))?;
    rig.finish()
}

#[test]
fn every_kind_of_write_is_seen_at_once_on_a_node() -> Result<()> {
    let rig = Rig::new(&format!(
        "CREATE ROLE clerk LOGIN PASSWORD '{PASSWORD}'; CREATE ROLE staff;
         CREATE PROCEDURE promote() LANGUAGE plpgsql AS 'BEGIN GRANT staff TO clerk; END';"
    ))?;
    let (session, open) = (rig.proxy.session()?, Session::connect(&rig.primary.uri())?);
    open.sql("BEGIN")?;
    let steps = [
        ("SET synchronous_commit = off; INSERT INTO marks VALUES (0)", COUNT, "4"),
        ("BEGIN; DELETE FROM marks WHERE n = 1; COMMIT", COUNT, "2"),
        ("ALTER TABLE marks ADD m int DEFAULT 9", "SELECT max(m) FROM marks", "9"),
        ("CREATE VIEW nine AS SELECT 9", "TABLE nine", "9"),
        ("GRANT staff TO clerk", "SELECT pg_has_role('clerk', 'staff', 'member')", "t"),
        ("REVOKE staff FROM clerk", "SELECT pg_has_role('clerk', 'staff', 'member')", "f"),
        ("CALL promote()", "SELECT pg_has_role('clerk', 'staff', 'member')", "t"),
        ("BEGIN; TRUNCATE marks; PREPARE TRANSACTION 'a'", "SELECT 1", "1"),
        ("COMMIT PREPARED 'a'", COUNT, "0"),
    ];
    for (write, read, answer) in steps {
        // It leaves WAL that nothing flushes.
        open.sql("UPDATE notes SET body = body WHERE id = 1")?;
        session.sql(write)?;
        assert_eq!(
            session.sql(&format!("{read}; {PORT}"))?,
            format!("{answer}\n{}", port_of(&rig.replica)),
            "{write}"
        );
    }
    rig.finish()
}

#[test]
fn all_sessions_of_all_proxies_see_each_others_writes() -> Result<()> {
    let rig = Rig::with("", "", "maxWait: 1m")?;
    let (reader, in_transaction, with_cursor) =
        (rig.proxy.session()?, rig.proxy.session()?, rig.proxy.session()?);
    in_transaction.sql("BEGIN READ ONLY")?;
    with_cursor.sql("BEGIN READ ONLY; DECLARE a CURSOR FOR SELECT 1")?;
    let mut count = 3;
    let mut write_and_read = |writer: &Session| {
        for session in [&reader, &in_transaction, &with_cursor] {
            writer.sql(ADD)?;
            count += 1;
            assert_eq!(
                session.sql(&format!("{COUNT}; {PORT}"))?,
                format!("{count}\n{}", port_of(&rig.replica))
            );
        }
        anyhow::Ok(())
    };
    // Long enough for the first proxy to take itself to be alone.
    let (writer, started) = (rig.proxy.session()?, Instant::now());
    while started.elapsed() < Duration::from_millis(1500) {
        write_and_read(&writer)?;
    }
    let second = Tailrace::proxy(&rig.replica)?.started()?;
    second.await_nodes(1)?;
    let writer = second.session()?;
    (0..20).try_for_each(|_| write_and_read(&writer))?;
    drop(writer);
    second.finish()?;
    mentions(&in_transaction.refusal(ADD)?, &["25006"])?;
    rig.finish()
}

#[test]
fn a_session_never_goes_back_to_an_older_node() -> Result<()> {
    let rig = Rig::with("", "", "maxWait: 1s, maxLag: 5m, consistency: session")?;
    let (session, occupant) = (rig.proxy.session()?, rig.proxy.session()?);
    rig.proxy.until("the node has their positions", || Ok(rig.route(&occupant, COUNT)? == "node/read"))?;
    // It makes the first node the busier one.
    occupant.sql("BEGIN READ ONLY")?;
    let ahead = another_node(&rig)?;
    rig.proxy.await_nodes(2)?;
    let hold = hold_back(&rig.replica, &rig.primary)?;
    rig.primary.sql(ADD)?;
    ahead.sync()?;
    assert_eq!(session.sql(&format!("{COUNT}; {PORT}"))?, format!("4\n{}", port_of(&ahead)));
    assert_eq!(occupant.sql(&format!("{COUNT}; COMMIT"))?, "3");
    ahead.finish()?;
    rig.proxy.await_nodes(1)?;
    rig.expect_routes(&session, &[(COUNT, "primary/lag")])?;
    drop(hold);
    rig.finish()
}

#[test]
fn a_node_beyond_max_lag_gets_no_reads() -> Result<()> {
    let rig = Rig::with("", "", "maxLag: 1s, consistency: session")?;
    let session = rig.proxy.session()?;
    rig.proxy.until("the node gets reads", || Ok(rig.route(&session, COUNT)? == "node/read"))?;
    let in_transaction = rig.proxy.session()?;
    in_transaction.sql("BEGIN READ ONLY")?;
    let hold = hold_back(&rig.replica, &rig.primary)?;
    rig.primary.sql(ADD)?;
    for session in [session, in_transaction] {
        rig.proxy.until("the session sees another's write", || Ok(session.sql(COUNT)? == "4"))?;
    }
    assert_eq!(rig.replica.sql(COUNT)?, "3");
    drop(hold);
    rig.finish()
}
