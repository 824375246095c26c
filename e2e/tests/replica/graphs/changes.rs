//! Graphs follow their settings, the schema and the statement's version.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use anyhow::Result;
use tailrace_e2e::{Session, TOKEN, Tailrace, api};

use super::{
    PEOPLE, REACHED, REACHED_BY_SQL, SOCIAL, agrees, await_projection, await_status, rebuild, social,
};
use crate::fixtures::{await_lock_queue, joined, mentions, one_problem, primary_with};

#[test]
fn graphs_are_added_changed_and_dropped_on_a_running_replica() -> Result<()> {
    let primary = primary_with(PEOPLE)?;
    let replica = Tailrace::run(&primary)?
        .with_config("")?
        .listening("--metrics-listen")?
        .expecting(&["the graphs stay as they are"])
        .synced()?;
    let (session, config) = (replica.session()?, replica.flag("--config"));
    mentions(&session.refusal(REACHED)?, &["42704", r#"graph "social" does not exist"#])?;
    one_problem(&rebuild(&replica, "social")?.failure()?, &["no graph"], &["tailrace status"])?;

    fs::write(config, SOCIAL)?;
    await_projection(&replica)?;
    agrees(&primary, &replica)?;
    let graph = api::status(replica.api(), TOKEN)?.graphs.remove(0);
    assert_eq!(
        (&*graph.name, &*graph.state, graph.node_rows, graph.edge_rows),
        ("social", "ready", 300, 600)
    );

    let (_, metrics) = api::http_get(replica.flag("--metrics-listen"), "/metrics")?;
    let bytes = format!(r#"tailrace_graph_bytes{{graph="social"}} {}"#, graph.bytes);
    mentions(
        &metrics,
        &[r#"tailrace_graphs{state="ready"} 1"#, r#"{graph="social",made_by="build"} 1"#, &bytes],
    )?;

    // A write in place empties the file first, and a file that stays empty drops the graph.
    let draft = format!("{config}.new");
    fs::write(&draft, "graphs: [{name: social}]")?;
    fs::rename(draft, config)?;
    replica.until("the mistake is logged", || Ok(replica.log().contains("missing field `nodes`")))?;
    agrees(&primary, &replica)?;

    fs::write(
        config,
        SOCIAL
            .replace("column: a", "column: x")
            .replace("column: b", "column: a")
            .replace("column: x", "column: b"),
    )?;
    let nearest = "SELECT node_id FROM tailrace_graph.traverse('social', 'people', '0', 1) ORDER BY 1";
    replica.until("the edges are turned round", || Ok(session.sql(nearest)? == "0\n290\n299"))?;

    fs::write(config, "")?;
    replica.until("the graph is gone", || Ok(session.sql("TABLE tailrace_graph.sync_health")?.is_empty()))?;
    replica.finish()
}

#[test]
fn ddl_keeps_a_graph_right_or_makes_it_invalid() -> Result<()> {
    let primary = primary_with(PEOPLE)?;
    let replica = social(&primary)?.expecting(&["is invalid"]);
    for change in [
        "ALTER TABLE follows ADD since date DEFAULT '2020-01-01'; DELETE FROM follows WHERE a = 10",
        "ALTER TABLE people ALTER id TYPE bigint",
        "ALTER TABLE follows ALTER b TYPE int USING b + 1",
        "BEGIN; ALTER TABLE follows RENAME a TO x; ALTER TABLE follows RENAME b TO a; ALTER TABLE follows RENAME x TO b; COMMIT",
        "CREATE TABLE also () INHERITS (follows); INSERT INTO also VALUES (0, 77)",
        "ALTER TABLE also NO INHERIT follows",
        "BEGIN; ALTER TABLE follows DROP b; ALTER TABLE follows ADD b int DEFAULT 3; COMMIT",
        "ALTER TABLE follows ALTER b TYPE numeric",
        "BEGIN; DROP TABLE follows; CREATE TABLE follows AS SELECT id AS a, id * 2 + 1 AS b, 1 AS cost FROM people; COMMIT",
        "TRUNCATE follows",
    ] {
        primary.sql(change)?;
        agrees(&primary, &replica)?;
    }
    let pinned = replica.session()?;
    pinned.sql(&format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {REACHED}; ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1"))?;
    for (change, undo, reason) in [
        ("ALTER TABLE follows RENAME b TO c", "ALTER TABLE follows RENAME c TO b", "has no column b"),
        ("ALTER TABLE follows SET UNLOGGED", "ALTER TABLE follows SET LOGGED", "is not replicated"),
        (
            "ALTER TABLE people RENAME TO folk",
            "ALTER TABLE folk RENAME TO people",
            "there is no table public.people",
        ),
        (
            "ALTER TABLE people DROP CONSTRAINT people_pkey",
            "ALTER TABLE people ADD PRIMARY KEY (id)",
            "no primary key",
        ),
        (
            "ALTER TABLE follows ALTER cost TYPE text",
            "ALTER TABLE follows ALTER cost TYPE int USING 1",
            "not a number",
        ),
    ] {
        primary.sql(change)?;
        replica.sync()?;
        mentions(
            &replica.sql("SELECT state, detail FROM tailrace_graph.sync_health")?,
            &["invalid|", reason],
        )?;
        let call = "SELECT tailrace_graph.connected_components('social')";
        mentions(&replica.session()?.refusal(call)?, &["55000", reason])?;
        if change.ends_with("TO c") {
            mentions(&pinned.refusal(call)?, &["40001"])?;
        }
        primary.sql(undo)?;
        agrees(&primary, &replica)?;
    }
    replica.finish()
}

#[test]
fn edges_are_discovered_from_foreign_keys_of_any_type() -> Result<()> {
    let primary = primary_with(
        "CREATE EXTENSION citext;
         CREATE TYPE size AS ENUM ('s', 'l');
         CREATE TABLE teams (name citext PRIMARY KEY);
         CREATE TABLE staff (id uuid PRIMARY KEY, boss uuid REFERENCES staff, team citext REFERENCES teams);
         CREATE TABLE \"Desks\" (day date, size size, PRIMARY KEY (day, size));
         CREATE TABLE bookings (who uuid REFERENCES staff, size size, day date, FOREIGN KEY (size, day) REFERENCES \"Desks\" (size, day));
         INSERT INTO teams VALUES ('Red');
         INSERT INTO staff VALUES (md5('a')::uuid, NULL, 'RED'), (md5('b')::uuid, md5('a')::uuid, NULL);
         INSERT INTO \"Desks\" VALUES ('2030-01-02', 'l');
         INSERT INTO bookings VALUES (md5('a')::uuid, 'l', '2030-01-02');",
    )?;
    let config = "graphs: [{name: office, discoverEdges: true, nodes: [{table: staff}, {table: teams}, {table: Desks}]}]";
    let replica = Tailrace::run(&primary)?.with_config(config)?.synced()?;
    await_status(&replica, "sync_health", "generation IS NOT NULL AND detail LIKE '%teams% with SQL%'")?;
    let reached = "SELECT node_table, node_id, path_labels
                   FROM tailrace_graph.traverse('office', 'staff', md5('b'), paths => true) WHERE depth > 1 ORDER BY 3";
    let desk = r#""Desks"|["2030-01-02", "l"]|{boss,bookings}"#;
    assert_eq!(replica.sql(reached)?, format!("{desk}\nteams|Red|{{boss,team}}"));
    let back = "SELECT count(*) FROM tailrace_graph.traverse('office', 'teams', 'rEd', direction => 'both')";
    assert_eq!(replica.sql(back)?, "4");

    primary.sql("ALTER TABLE staff DROP CONSTRAINT staff_team_fkey")?;
    replica.sync()?;
    assert_eq!(replica.sql(reached)?, desk);
    replica.finish()
}

#[test]
fn keys_that_are_rows_domains_or_padded_find_their_nodes() -> Result<()> {
    let primary = primary_with(
        "CREATE TYPE size AS ENUM ('s', 'l'); CREATE DOMAIN fit AS size; CREATE TYPE spot AS (x int, y text);
         CREATE TABLE sizes (tenant int, fit fit, PRIMARY KEY (tenant, fit)); INSERT INTO sizes VALUES (1, 's'), (1, 'l');
         CREATE TABLE bigger (tenant int, a fit, b fit); INSERT INTO bigger VALUES (1, 's', 'l');
         CREATE TABLE codes (code char(4) PRIMARY KEY); INSERT INTO codes VALUES ('ab');
         CREATE TABLE spots (spot spot PRIMARY KEY, code char(9) REFERENCES codes); INSERT INTO spots VALUES ((1, 'a b'), 'ab');",
    )?;
    let config = "graphs: [{name: g, discoverEdges: true, nodes: [{table: sizes}, {table: codes}, {table: spots}],
        edges: [{table: bigger, from: {table: sizes, columns: [tenant, a]}, to: {table: sizes, columns: [tenant, b]}}]}]";
    let replica = Tailrace::run(&primary)?.with_config(config)?.synced()?;
    let next = |start: &str| {
        replica.sql(&format!("SELECT node_id FROM tailrace_graph.traverse('g', {start}) WHERE depth = 1"))
    };
    assert_eq!(next(r#"'sizes', '[1, "s"]'"#)?, r#"["1", "l"]"#);
    assert_eq!(next("'spots', '(1,a b)'")?, "ab");
    assert_eq!(next("'codes', 'ab ', direction => 'in'")?, r#"(1,"a b")"#);
    let matched = "SELECT tailrace_graph.gql('g', 'MATCH (a)-[:bigger]->(b), (c)-[:code]->(d) RETURN b.fit AS fit, c.spot AS spot')";
    assert_eq!(replica.sql(matched)?, r#"{"fit": "l", "spot": {"x": 1, "y": "a b"}}"#);
    replica.finish()
}

#[test]
fn a_call_that_waits_for_a_swap_of_tables_is_refused() -> Result<()> {
    let primary = primary_with(&format!(
        "{PEOPLE} CREATE TABLE others (LIKE people INCLUDING ALL); ALTER TABLE others ALTER id TYPE text"
    ))?;
    let replica = social(&primary)?;
    let (holder, caller) = (replica.session()?, replica.session()?);
    holder.sql("BEGIN; SELECT FROM people LIMIT 0")?;
    primary.sql("BEGIN; ALTER TABLE people RENAME TO old; ALTER TABLE others RENAME TO people; COMMIT")?;
    await_lock_queue(&holder, "AccessExclusiveLock")?;
    let outcome = thread::scope(|scope| {
        let call = scope
            .spawn(move || caller.sql("SELECT count(*) FROM tailrace_graph.connected_components('social')"));
        let queued = "SELECT count(*) FROM pg_locks WHERE NOT granted AND mode = 'AccessShareLock'";
        replica.until("the call waits or ends", || Ok(call.is_finished() || holder.sql(queued)? == "1"))?;
        holder.sql("COMMIT")?;
        anyhow::Ok(joined(call))
    })?;
    // The agent lets waiting queries through now and then, and such a one sees the old table.
    match outcome {
        Ok(count) => assert_eq!(count, "300"),
        Err(error) => assert_eq!(tailrace_e2e::sqlstate(&error), Some("40001"), "{error:#}"),
    }
    replica.finish()
}

#[test]
fn a_traversal_gives_the_same_rows_as_a_scan_and_as_a_function() -> Result<()> {
    let primary = primary_with(PEOPLE)?;
    let replica = social(&primary)?;
    let session = replica.session()?;
    let call = "tailrace_graph.traverse('social', 'people', p.id::text, 2, paths => true)";
    for query in [
        "SELECT count(*) FROM people p, LATERAL CALL t",
        "SELECT p.id, t.path_ids[2], t.depth FROM people p, LATERAL CALL t WHERE p.id < 4 AND t.depth > p.id % 2 AND t.node_id <> '11'",
        "SELECT p.id, x FROM people p LEFT JOIN LATERAL (SELECT coalesce(t.depth, p.age) AS x FROM CALL t WHERE t.node_id = '20') s ON true",
        "SELECT (SELECT sum(o.age) FROM CALL t JOIN people o ON o.id = t.node_id::int) FROM people p",
        "SELECT p.id FROM people p WHERE EXISTS (SELECT FROM CALL t WHERE t.node_table = 'people'::regclass AND t.node_id = '5')",
        "SELECT t.depth, count(*) FROM FIXED t LEFT JOIN people p ON p.id = t.node_id::int GROUP BY 1",
        "SELECT (SELECT depth FROM FIXED t WHERE t.node_id = p.id::text) FROM people p",
    ] {
        let [scan, function] = ["", " WITH ORDINALITY"].map(|ending| {
            query
                .replace("CALL", &format!("{call}{ending}"))
                .replace("FIXED", &format!("{}{ending}", call.replace("p.id", "1")))
        });
        let is_scan = |query: &str| {
            session.sql(&format!("EXPLAIN VERBOSE {query}")).map(|it| it.contains("TailraceTraversal"))
        };
        assert_eq!([is_scan(&scan)?, is_scan(&function)?], [true, false], "{query}");
        let [mut ours, mut theirs] = [session.rows(&scan)?, session.rows(&function)?];
        ours.sort();
        theirs.sort();
        assert!(ours == theirs && !ours.is_empty(), "{query}");
    }
    let scrolled =
        "BEGIN; DECLARE c CURSOR FOR SELECT depth FROM tailrace_graph.traverse('social', 'people', '0', 1);
                    FETCH ALL c; FETCH BACKWARD ALL c; FETCH c; COMMIT";
    assert_eq!(session.rows(scrolled)?, ["0", "1", "1", "1", "1", "0", "0"]);
    // The start is drawn once, since no parameter of the call changes.
    let drawn = "SELECT count(DISTINCT (SELECT node_id FROM tailrace_graph.traverse('social', 'people', (random() * 299)::int::text, 0)
                                        WHERE p.id >= depth)) FROM people p";
    assert_eq!(session.sql(drawn)?, "1");
    let whole = "SELECT t FROM tailrace_graph.traverse('social', 'people', '0', 0) t";
    assert_eq!(session.sql(whole)?, "(people,0,0,,,)");
    drop(session);
    replica.finish()
}

#[test]
fn a_call_sees_the_version_of_its_statement() -> Result<()> {
    let primary = primary_with(PEOPLE)?;
    let (replica, is_done) = (social(&primary)?, AtomicBool::new(false));
    let write = || {
        let session = Session::connect(&primary.uri())?;
        while !is_done.load(Ordering::Relaxed) {
            session.sql("UPDATE follows SET b = random() * 60 WHERE a = (SELECT (random() * 30)::int); SELECT pg_sleep(0.002)")?;
        }
        anyhow::Ok(())
    };
    let read = || {
        let session = replica.session()?;
        let differences = format!(
            "WITH early AS MATERIALIZED ({REACHED_BY_SQL}), late AS MATERIALIZED ({REACHED})
             SELECT (SELECT array_agg(early)::text FROM early), pg_sleep(0.01), (SELECT array_agg(late)::text FROM late)"
        );
        let mut answers = std::collections::BTreeSet::new();
        replica.until("several generations have passed", || {
            let row = session.sql(&differences)?;
            assert_eq!(row.split_once("||").map(|(early, late)| early == late), Some(true), "{row}");
            answers.insert(row);
            Ok(answers.len() > 20
                && session.sql("SELECT generation > 3 FROM tailrace_graph.sync_health")? == "t")
        })
    };
    thread::scope(|scope| {
        let (writer, reader) = (scope.spawn(write), scope.spawn(read).join());
        is_done.store(true, Ordering::Relaxed);
        reader.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(joined(writer))
    })?;
    replica.finish()
}
