//! A seeded graph is changed through the primary, with compaction, copies and kills in between.

use std::{collections::BTreeSet, thread};

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};
use tailrace_e2e::{Session, Tailrace};

use super::{await_projection, await_status, oracle, rebuild};
use crate::fixtures::{LOST_INGEST, Resync, joined, primary_with, seeds};

/// Keys of one integer, of two columns, and of a type that only PostgreSQL compares. Edges may dangle, repeat and loop.
const SCHEMA: &str = "
    CREATE TABLE people (id int PRIMARY KEY, title text, age int, team text, land text, code int);
    CREATE TABLE places (land varchar(5), code numeric, title text, PRIMARY KEY (land, code));
    CREATE TABLE hosts (address inet PRIMARY KEY);
    CREATE TABLE follows (a int, b bigint, cost numeric) PARTITION BY HASH (a);
    CREATE TABLE follows_0 PARTITION OF follows FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE follows_1 (cost numeric, b bigint, a int);
    ALTER TABLE follows ATTACH PARTITION follows_1 FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    CREATE TABLE roads (id serial PRIMARY KEY, land text, code numeric, to_land text, to_code numeric, km real);
    CREATE TABLE visits (person int, address inet);
    ALTER TABLE people ALTER code TYPE numeric(4, 1);

    CREATE FUNCTION place(land text, code numeric) RETURNS text RETURN 'places|' || jsonb_build_array(land, code::int::text)::text;
    CREATE VIEW nodes AS
        SELECT 'people|' || id AS name, title, age, team FROM people
        UNION ALL SELECT place(land, code), title, NULL, NULL FROM places
        UNION ALL SELECT concat('hosts|', address), NULL, NULL, NULL FROM hosts;
    CREATE VIEW edges AS
        SELECT 'people|' || a AS a, 'people|' || b AS b, 'follows' AS label, cost::float8 AS weight FROM follows
        UNION ALL SELECT 'people|' || id, place(land, code), 'lives', 1 FROM people
        UNION ALL SELECT place(land, code), place(to_land, to_code), 'road', km FROM roads
        UNION ALL SELECT 'people|' || person, concat('hosts|', address), 'visits', 1 FROM visits;

    CREATE FUNCTION under(n int) RETURNS int RETURN floor(random() * n);
    CREATE FUNCTION a_land() RETURNS text RETURN (ARRAY['no', 'N\"o', 'é', NULL])[1 + under(4)];
    CREATE PROCEDURE grow(n int) LANGUAGE sql AS $$
        INSERT INTO people SELECT under(220), 't' || under(99), nullif(under(50), 7), (ARRAY['red', 'red', 'blue'])[1 + under(3)], a_land(), under(12)
        FROM generate_series(1, n) ON CONFLICT DO NOTHING;
        INSERT INTO places SELECT coalesce(a_land(), 'no'), under(12), 't' || under(99) FROM generate_series(0, n / 6) ON CONFLICT DO NOTHING;
        INSERT INTO hosts SELECT '10.0.0.0'::inet + under(12) FROM generate_series(0, n / 20) ON CONFLICT DO NOTHING;
        INSERT INTO follows SELECT under(220), nullif(under(220), 5), nullif(under(24), 9) / 4.0 FROM generate_series(1, 3 * n);
        INSERT INTO roads (land, code, to_land, to_code, km)
        SELECT a_land(), under(12), a_land(), under(12), under(16) / 4.0 FROM generate_series(0, n / 2);
        INSERT INTO visits SELECT under(220), '10.0.0.0'::inet + under(12) FROM generate_series(0, n / 4);
    $$;";

const GRAPH: &str = "
graphs:
- name: g
  nodes: [{table: people, filterColumns: [age], tenantColumn: team}, {table: places}, {table: hosts}]
  edges:
  - {table: follows, weightColumn: cost, from: {table: people, column: a}, to: {table: people, column: b}}
  - {table: people, label: lives, from: {table: people, column: id}, to: {table: places, columns: [land, code]}}
  - {table: roads, label: road, weightColumn: km, from: {table: places, columns: [land, code]}, to: {table: places, columns: [to_land, to_code]}}
  - {table: visits, from: {table: people, column: person}, to: {table: hosts, column: address}}
";

fn change(random: &mut StdRng) -> String {
    let (n, m) = (random.random_range(0..220), random.random_range(0..220));
    match random.random_range(0..10) {
        0 | 1 => format!("CALL grow({});", n % 12),
        2 => format!("DELETE FROM people WHERE id % 70 = {n} % 70; DELETE FROM places WHERE code = {m};"),
        3 => format!("DELETE FROM follows WHERE b % 40 = {n} % 40; DELETE FROM roads WHERE id % 15 = {m} % 15;"),
        4 => format!("UPDATE people SET age = under(50), land = a_land() WHERE id % 20 = {n} % 20;"),
        5 => format!("UPDATE people SET id = {m} WHERE id = {n} AND NOT EXISTS (SELECT FROM people WHERE id = {m});"),
        6 => format!("UPDATE follows SET a = {m}, cost = cost + 1 WHERE a = {n};"),
        7 => format!("DELETE FROM people WHERE id = {n}; INSERT INTO people VALUES ({n}, 't1', 30, 'red');"),
        8 => format!(
            "INSERT INTO follows VALUES ({n}, {m}, 2), ({n}, {m}, 2), ({n}, {m}, 0.5), ({n}, {n}, 0);
             DELETE FROM follows WHERE (tableoid, ctid) = (SELECT tableoid, ctid FROM follows WHERE (a, b) = ({n}, {m}) LIMIT 1);"
        ),
        _ => "SAVEPOINT s; DELETE FROM follows; ROLLBACK TO s;".into(),
    }
}

#[derive(Clone, Copy, Debug)]
enum Event {
    Nothing,
    Generation,
    Compaction,
    Resync,
    Truncation,
    Rebuild,
    IngestKilled,
    NodeKilled,
}

fn run(seed: u64) -> Result<()> {
    use Event::{
        Compaction, Generation, IngestKilled, NodeKilled, Nothing, Rebuild, Resync as Copy, Truncation,
    };
    let (mut random, primary) = (StdRng::seed_from_u64(seed), primary_with(SCHEMA)?);
    let writer = Session::connect(&primary.uri())?;
    writer.sql(&format!("SELECT setseed({}); CALL grow(200)", random.random::<f64>()))?;
    let mut ingest = Tailrace::ingest(&primary)?.with_config(GRAPH)?.started()?;
    let mut node = Tailrace::serve(&ingest)?.expecting(LOST_INGEST).synced()?;
    let mut events =
        vec![Nothing, Nothing, Generation, Generation, Generation, Compaction, Copy, Truncation, Rebuild];
    events.extend([IngestKilled, IngestKilled, NodeKilled]);
    events.shuffle(&mut random);

    let (mut rows, mut origins) = (0, BTreeSet::new());
    for event in events {
        let mut write = || {
            let changes = String::from_iter((0..random.random_range(1..5)).map(|_| change(&mut random)));
            writer.sql(&format!("BEGIN; {changes} COMMIT"))
        };
        write()?;
        match event {
            Nothing => {}
            Generation | Compaction => {
                let status = "SELECT max(generation) FROM tailrace_graph.sync_health";
                await_projection(&node)?;
                let last = node.sql(status)?;
                let (change, origin) = match event {
                    Generation => ("CALL grow(1)", "%"),
                    _ => (
                        "UPDATE follows SET cost = cost WHERE a % 3 > 0; UPDATE people SET age = age WHERE id % 2 = 0",
                        "compaction",
                    ),
                };
                writer.sql(change)?;
                await_status(
                    &node,
                    "projection_status",
                    &format!("generation > {last} AND made_by LIKE '{origin}'"),
                )?;
            }
            Copy => {
                let resync = Resync::request(&ingest, ["people", "follows_1", "places"][seed as usize % 3])?;
                write()?;
                resync.finish(&ingest)?;
            }
            Truncation => _ = writer.sql("BEGIN; TRUNCATE follows_0, roads; CALL grow(40); COMMIT")?,
            Rebuild => _ = rebuild(&ingest, "g")?.success()?,
            IngestKilled | NodeKilled => {
                let victim = if let IngestKilled = event { &mut ingest } else { &mut node };
                victim.kill()?;
                write()?;
                victim.start()?;
            }
        }
        write()?;
        node.sync()?;
        let session = node.session()?;
        rows +=
            oracle::compare(&writer, &session, &mut random).with_context(|| format!("after {event:?}"))?;
        origins.extend(session.rows("SELECT made_by FROM tailrace_graph.projection_status")?);
    }
    ensure!(
        rows > 2000 && origins.len() >= 3,
        "the answers had only {rows} rows, from generations by {origins:?}"
    );
    node.finish()?;
    ingest.finish()
}

#[test]
fn every_function_agrees_with_the_primary_as_a_random_graph_changes() -> Result<()> {
    for seeds in seeds("TAILRACE_GRAPH_SEEDS", 0..3)?.chunks(3) {
        let lane = |&seed: &u64| move || run(seed).with_context(|| format!("TAILRACE_GRAPH_SEEDS={seed}"));
        thread::scope(|scope| {
            Vec::from_iter(seeds.iter().map(|seed| scope.spawn(lane(seed)))).into_iter().try_for_each(joined)
        })?;
    }
    Ok(())
}
