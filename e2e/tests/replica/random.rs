//! Seeded random writes from concurrent sessions, amid resyncs and kills, against the primary as the oracle.
//!
//! `TAILRACE_SEED` picks another run. The seed fixes each session's statements, not how they interleave.

use std::{
    env,
    process::Stdio,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use tailrace_e2e::{Process, Session, Tailrace, sqlstate, tailrace};
use tailrace_testkit::Postgres;

use crate::fixtures::{command, joined};

const ROUNDS: usize = 9;
const WRITERS: usize = 3;
const KEYS: u32 = 300;
const TABLES: [&str; 3] = ["keyed", "paired", "keyless"];

const SCHEMA: &str = "
    CREATE TABLE keyed (id int PRIMARY KEY, n int, body text);
    CREATE TABLE paired (a text, b int, n int, PRIMARY KEY (b, a));
    CREATE TABLE keyless (id int, n int, body text);
    ALTER TABLE keyed ALTER body SET STORAGE EXTERNAL;
    ALTER TABLE keyless ALTER body SET STORAGE EXTERNAL;
    INSERT INTO keyed SELECT g, 0, repeat(md5(g::text), g % 3 * 70) FROM generate_series(0, 199) g;
    INSERT INTO paired SELECT 'k' || g % 3, g, 0 FROM generate_series(0, 199) g;
    INSERT INTO keyless SELECT g % 20, 0, NULL FROM generate_series(0, 199) g;";

/// Lookups go by the key index, which a scan of the tables does not touch.
const LOOKUPS: &str = "
    SELECT g, (SELECT md5(keyed::text) FROM keyed WHERE id = g), (SELECT n FROM paired WHERE a = 'k1' AND b = g)
    FROM generate_series(0, 400) g";

/// A duplicate key, a deadlock and a lock timeout: what concurrent writers bring on themselves.
const CONFLICTS: [&str; 3] = ["23505", "40P01", "55P03"];

fn statement(random: &mut StdRng) -> String {
    let (key, other) = (random.random_range(0..KEYS), random.random_range(0..KEYS));
    let (few, last) = (key % 20, key + random.random_range(0..60));
    // The longest is stored out of line.
    let body = match random.random_range(0..4) {
        0 => "NULL".to_owned(),
        1 => "''".to_owned(),
        2 => format!("'short {}'", other % 3),
        _ => format!("repeat(md5('{}'), 100)", other % 3),
    };
    let one_duplicate = format!("ctid = (SELECT min(ctid) FROM keyless WHERE id = {few})");
    match random.random_range(0..100) {
        0..12 => format!(
            "INSERT INTO keyed VALUES ({key}, 0, {body}) ON CONFLICT (id) DO UPDATE SET n = keyed.n + 1"
        ),
        12..18 => format!(
            "INSERT INTO keyed SELECT g, 0, {body} FROM generate_series({key}, {last}) g ON CONFLICT DO NOTHING"
        ),
        18..28 => format!("UPDATE keyed SET n = n + 1 WHERE id BETWEEN {key} AND {last}"),
        28..34 => format!("UPDATE keyed SET body = {body} WHERE id = {key}"),
        34..44 => {
            format!("DELETE FROM keyed WHERE id = {other}; UPDATE keyed SET id = {other} WHERE id = {key}")
        }
        44..48 => format!("DELETE FROM keyed WHERE id BETWEEN {key} AND {key} + 10"),
        48..56 => format!(
            "INSERT INTO paired SELECT 'k' || g % 3, g, 0 FROM generate_series({key}, {last}) g ON CONFLICT DO NOTHING"
        ),
        56..62 => format!("UPDATE paired SET a = 'k{}', n = n + 1 WHERE b = {key}", other % 3),
        62..66 => format!("DELETE FROM paired WHERE b BETWEEN {key} AND {last}"),
        66..76 => {
            format!("INSERT INTO keyless SELECT {few}, 0, {body} FROM generate_series(0, {})", other % 4)
        }
        76..84 => format!("UPDATE keyless SET n = 1 - n WHERE {one_duplicate}"),
        84..90 => format!("UPDATE keyless SET id = {} WHERE id = {few}", other % 20),
        90..97 => format!("DELETE FROM keyless WHERE {one_duplicate}"),
        97..99 => format!("DELETE FROM keyless WHERE id = {few}"),
        _ => format!("TRUNCATE {}", table(random)),
    }
}

fn table(random: &mut StdRng) -> &'static str {
    TABLES.choose(random).expect("there are tables")
}

fn transaction(random: &mut StdRng) -> Vec<String> {
    let mut steps = vec!["BEGIN".to_owned()];
    let mut savepoints = 0;
    for _ in 0..random.random_range(1..12) {
        steps.push(match random.random_range(0..10) {
            0 | 1 => {
                savepoints += 1;
                "SAVEPOINT s".to_owned()
            }
            2 if savepoints > 0 => "ROLLBACK TO s".to_owned(),
            3 if savepoints > 0 => {
                savepoints -= 1;
                "RELEASE s".to_owned()
            }
            _ => statement(random),
        });
    }
    steps.push(if random.random_bool(0.9) { "COMMIT" } else { "ROLLBACK" }.to_owned());
    steps
}

/// Writes until told to stop, and then a little more. Returns how many transactions met no conflict.
fn write(primary: &Postgres, mut random: StdRng, disturbing: &AtomicBool) -> Result<usize> {
    let session = Session::connect(&primary.uri())?;
    session.sql("SET lock_timeout = 100")?;
    let (mut completed, mut afterwards) = (0, 0);
    for _ in 0..5_000 {
        match transaction(&mut random).iter().try_for_each(|step| session.sql(step).map(drop)) {
            Ok(()) => completed += 1,
            Err(error) if sqlstate(&error).is_some_and(|code| CONFLICTS.contains(&code)) => {
                drop(session.sql("ROLLBACK")?)
            }
            Err(error) => return Err(error),
        }
        afterwards += usize::from(!disturbing.load(Ordering::Relaxed));
        if afterwards == 20 {
            break;
        }
        thread::sleep(Duration::from_millis(10));
    }
    Ok(completed)
}

fn disturb(replica: &mut Tailrace, round: usize, random: &mut StdRng) -> Result<()> {
    thread::sleep(Duration::from_millis(random.random_range(50..500)));
    match round % 3 {
        0 => command(&["resync", "--api", replica.api(), table(random)])?.success().map(drop),
        1 => {
            replica.kill()?;
            replica.start()?;
            replica.sync()
        }
        // Killed in the middle of a resync, and again while it starts.
        _ => {
            let mut resync = tailrace(&["resync", "--api", replica.api(), table(random)])?;
            let _resync = Process::spawn(resync.stdout(Stdio::null()).stderr(Stdio::null()))?;
            for limit in [200, 1000] {
                thread::sleep(Duration::from_millis(random.random_range(0..limit)));
                replica.kill()?;
                replica.start()?;
            }
            replica.sync()
        }
    }
}

fn run(seed: u64) -> Result<()> {
    let mut random = StdRng::seed_from_u64(seed);
    let primary = Postgres::start(&["logical_decoding_work_mem = 64kB", "deadlock_timeout = 20ms"])?;
    primary.sql(SCHEMA)?;
    let mut replica = Tailrace::run(&primary)?.with_config("writeCacheSize: 64Ki")?.synced()?;
    let mut completed = 0;
    for round in 0..ROUNDS {
        let disturbing = AtomicBool::new(true);
        thread::scope(|scope| {
            let (primary, disturbing) = (&primary, &disturbing);
            let seeds = [(); WRITERS].map(|()| StdRng::from_rng(&mut random));
            let writers = seeds.map(|random| scope.spawn(move || write(primary, random, disturbing)));
            let disturbed = disturb(&mut replica, round, &mut random);
            disturbing.store(false, Ordering::Relaxed);
            completed += writers.into_iter().map(joined).sum::<Result<usize>>()?;
            disturbed?;
            replica.same_tables()?;
            replica.same(LOOKUPS)
        })
        .with_context(|| format!("in round {round}"))?;
    }
    ensure!(completed > ROUNDS * WRITERS * 10, "only {completed} transactions met no conflict");
    replica.finish()
}

#[test]
fn random_writes_end_as_on_the_primary() -> Result<()> {
    let seed = env::var("TAILRACE_SEED")
        .map_or(Ok(1), |seed| seed.parse())
        .context("TAILRACE_SEED is not a number")?;
    // Shown only if the test fails, by an error or by a panic.
    println!("TAILRACE_SEED={seed}");
    run(seed)
}
