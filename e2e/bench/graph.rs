//! A traversal beside the recursive query, the build beside the tables' first copy, and the memory of many sessions.

use std::{
    fs,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use tailrace_e2e::{Session, Tailrace};
use tailrace_testkit::Postgres;

use crate::{
    Sizes,
    peers::{self, LOGICAL, PEER, STANDBY, Subscriber, await_answer},
    readers::Readers,
    report::{self, Figure, Row, Unit, grouped},
};

const TABLES: &str =
    "CREATE TABLE people (id int PRIMARY KEY); CREATE TABLE follows (a int, b int, PRIMARY KEY (a, b))";
const GRAPH: &str = "
graphs:
- name: social
  nodes: [{table: people}]
  edges: [{table: follows, from: {table: people, column: a}, to: {table: people, column: b}}]";
const EDGES_PER_NODE: u32 = 10;
const STARTS: u32 = 7;
const SESSIONS: usize = 10;

fn traversal(start: u32) -> String {
    format!("tailrace_graph.traverse('social', 'people', '{start}', max_depth => 5)")
}

/// Returns the recursive query. Unlike a traversal, it does not check that each node exists.
fn recursion(start: u32) -> String {
    format!(
        "(WITH RECURSIVE reached (node_id, depth) AS (
              SELECT {start}, 0 UNION SELECT b, depth + 1 FROM reached JOIN follows ON a = node_id WHERE depth < 5)
          SELECT DISTINCT node_id FROM reached) nodes"
    )
}

pub fn run(sizes: Sizes) -> Result<Vec<Row>> {
    let (nodes, primary) = (sizes.of(500_000), peers::primary()?);
    primary.sql(&format!(
        "{TABLES}; INSERT INTO people SELECT generate_series(0, {nodes} - 1);
         INSERT INTO follows SELECT DISTINCT g / {EDGES_PER_NODE}, (hashint4(g) & 2147483647) % {nodes}
         FROM generate_series(0, {nodes} * {EDGES_PER_NODE} - 1) g ORDER BY 1, 2; VACUUM ANALYZE"
    ))?;
    let tailrace = Tailrace::run(&primary)?.with_config("")?.synced()?;
    let readers = Readers { standby: peers::standby(&primary)?, tailrace, primary };
    let size = format!("{} nodes and {} edges", grouped(nodes), grouped(nodes * EDGES_PER_NODE));

    let mut figures = Vec::new();
    for _ in 0..sizes.runs() {
        let (theirs, ours) = (first_copy(&readers.primary)?, build(&readers)?);
        let work = format!("Graph build, {size}, against their first copy");
        figures.push(Figure { work, peer: LOGICAL, unit: Unit::Wait, ours, theirs, target: Some(2.0) });
    }
    add_deltas(&readers, nodes)?;
    let sessions = [readers.tailrace.session()?, Session::connect(&readers.standby.uri())?];
    for run in 0..sizes.runs() {
        let starts = (0..STARTS).map(|at| (run * STARTS + at) * 7919 % nodes);
        let [ours, theirs] = traversals(&readers, &sessions, starts)?;
        let work = "Counting a five-hop traversal, with deltas pending".into();
        figures.push(Figure { work, peer: STANDBY, unit: Unit::Wait, ours, theirs, target: Some(10.0) });
    }
    drop(sessions);
    let mut rows = report::rows(&figures);
    rows.push(memory(&readers.tailrace, nodes)?);
    readers.finish()?;
    Ok(rows)
}

fn first_copy(primary: &Postgres) -> Result<Duration> {
    let subscriber = Subscriber { server: Postgres::start(&PEER)?, source: primary.uri() };
    subscriber.server.sql(TABLES)?;
    primary.sql("CREATE PUBLICATION peer FOR TABLE people, follows")?;
    peers::settle(primary)?;
    let start = Instant::now();
    subscriber.subscribe()?;
    let time = start.elapsed();
    subscriber.server.sql("DROP SUBSCRIPTION peer")?;
    primary.sql("DROP PUBLICATION peer")?;
    Ok(time)
}

/// Times the span from declaring the graph until a node has it.
fn build(Readers { tailrace, primary, .. }: &Readers) -> Result<Duration> {
    let (config, uri) = (tailrace.flag("--config"), tailrace.uri());
    let built = "SELECT count(generation) FROM tailrace_graph.sync_health";
    fs::write(config, "")?;
    await_answer(&uri, built, "0")?;
    peers::settle(primary)?;
    let start = Instant::now();
    fs::write(config, GRAPH)?;
    await_answer(&uri, built, "1")?;
    Ok(start.elapsed())
}

/// Each moves a thousandth of the edges.
fn add_deltas(readers: &Readers, nodes: u32) -> Result<()> {
    for round in 1..=2 {
        readers.primary.sql(&format!(
            "BEGIN; DELETE FROM follows WHERE b % 1000 = {round};
             INSERT INTO follows SELECT (hashint4(-g) & 2147483647) % {nodes}, g / {EDGES_PER_NODE} * 1000 + {round}
             FROM generate_series(0, {nodes} / 1000 * {EDGES_PER_NODE} - 1) g ON CONFLICT DO NOTHING; COMMIT"
        ))?;
        let deltas = "SELECT deltas[1] FROM tailrace_graph.projection_status WHERE is_current";
        await_answer(&readers.tailrace.uri(), deltas, &round.to_string())?;
    }
    readers.settle()
}

/// The mean times. Each follows a commit and a first, untimed query that checks the answer.
fn traversals(
    readers: &Readers,
    sessions: &[Session; 2],
    starts: impl Iterator<Item = u32>,
) -> Result<[Duration; 2]> {
    let mut sums = [Duration::ZERO; 2];
    for start in starts {
        readers.primary.sql(&format!("UPDATE follows SET b = b WHERE a = {start}"))?;
        readers.settle()?;
        let mut answers = Vec::new();
        for ((session, nodes), sum) in
            sessions.iter().zip([traversal(start), recursion(start)]).zip(&mut sums)
        {
            let checksum = session.sql(&format!("SELECT sum(hashtext(node_id::text)) FROM {nodes}"))?;
            let began = Instant::now();
            answers.push((session.sql(&format!("SELECT count(*) FROM {nodes}"))?, checksum));
            *sum += began.elapsed();
        }
        ensure!(answers[0] == answers[1], "from {start}, Tailrace and the standby reach {answers:?}");
    }
    Ok(sums.map(|sum| sum / STARTS))
}

/// The proportional set size of the sessions' processes, in which a page that they share counts once.
fn memory(tailrace: &Tailrace, nodes: u32) -> Result<Row> {
    let megabytes = |count: usize| {
        let sessions = (0..count).map(|_| tailrace.session()).collect::<Result<Vec<_>>>()?;
        // Each maps the whole graph, and then stays in the midst of a traversal.
        let work = format!(
            "SELECT count(*) FROM tailrace_graph.traverse('social', 'people', '0', direction => 'both');
             BEGIN; DECLARE c CURSOR FOR SELECT depth FROM {}; FETCH c",
            traversal(0)
        );
        for session in &sessions {
            let answer = session.sql(&work)?;
            ensure!(answer == format!("{nodes}\n0"), "a session's walks give {answer:?}");
        }
        let kilobytes = |session: &Session| {
            let sizes = fs::read_to_string(format!(
                "/proc/{}/smaps_rollup",
                session.sql("SELECT pg_backend_pid()")?
            ))?;
            let size = sizes
                .lines()
                .find_map(|line| line.strip_prefix("Pss:")?.split_whitespace().next()?.parse::<f64>().ok());
            size.context("the kernel gives no size")
        };
        anyhow::Ok(sessions.iter().map(kilobytes).sum::<Result<f64>>()? / 1000.0)
    };
    let (one, many) = (megabytes(1)?, megabytes(SESSIONS)?);
    Ok(Row {
        work: format!("Memory of {SESSIONS} sessions, each amid such a traversal"),
        ours: format!("{} MB", grouped(many)),
        peer: "one session".into(),
        theirs: format!("{} MB", grouped(one)),
        ratio: one / many,
        spread: None,
        target: Some(2.0 / 3.0),
    })
}
