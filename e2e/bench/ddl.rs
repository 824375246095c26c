//! What the triggers and a running replica add to the primary's own time for a large migration and for a restore.

use std::{
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use tailrace_e2e::{Session, Tailrace, dump};
use tailrace_testkit::{Postgres, output, pg_bin, scratch};

use crate::{
    Sizes,
    report::{Figure, Unit, grouped},
};

const ALONE: &str = "without Tailrace";
const AT_MOST_HALF_AS_LONG_AGAIN: Option<f64> = Some(1.0 / 1.5);
/// A commit's cost is part of what is timed here. `pg_restore` needs the locks.
const PRIMARY: [&str; 3] = ["fsync = on", "autovacuum = off", "max_locks_per_transaction = 1024"];
const TABLES: u32 = 100;
const ROWS: u32 = 1000;

/// One change after another to an application's tables. `{t}` is a table, and `{n}` counts the rounds.
const ROUND: [&str; 10] = [
    "CREATE TABLE new{n} (id bigserial PRIMARY KEY, parent int REFERENCES {t}, label text NOT NULL)",
    "CREATE INDEX ON new{n} (parent)",
    "ALTER TABLE {t} ADD a{n} int",
    "ALTER TABLE {t} ADD b{n} text NOT NULL DEFAULT 'none'",
    "ALTER TABLE {t} ALTER a{n} SET DEFAULT {n}",
    "ALTER TABLE {t} ADD CONSTRAINT k{n} CHECK (amount > -{n})",
    "CREATE INDEX i{n} ON {t} (amount, id)",
    "ALTER TABLE {t} RENAME b{n} TO c{n}",
    "COMMENT ON COLUMN {t}.c{n} IS 'round {n}'",
    "ALTER TABLE {t} DROP a{n}",
];

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let count = sizes.of(2_000);
    let (folder, origin) = (scratch()?, with_tables(count, ROWS / 10)?);
    let archive = folder.path().join("dump");
    output(Command::new(pg_bin().join("pg_dump")).args(["-Fc", &origin.uri(), "-f"]).arg(&archive))?;
    drop(origin);

    let mut figures = Vec::new();
    let mut add = |work: String, peer, unit, (ours, theirs), target| {
        figures.push(Figure { work, peer, unit, ours, theirs, target });
    };
    for _ in 0..sizes.runs() {
        let (unit, name) =
            (Unit::Job(count, "statements"), format!("Migration of {} statements", grouped(count)));
        let whole = |count| move |primary: &Postgres| migrate(primary, &[statements(count).join(";\n")]);
        let at_once = both(TABLES, whole(count))?;
        add(format!("{name}, in one query"), ALONE, unit, at_once, AT_MOST_HALF_AS_LONG_AGAIN);
        let singly = both(TABLES, |primary| migrate(primary, &statements(count)))?;
        add(format!("{name}, one by one"), ALONE, unit, singly, AT_MOST_HALF_AS_LONG_AGAIN);
        let tenth = attached(TABLES, whole(count.div_ceil(10)))?;
        add(name, "ten times a tenth of it", unit, (at_once.0, tenth * 10), Some(10.0 / 12.0));

        for (how, options) in [("", &[][..]), (", in one transaction", &["--single-transaction"])] {
            let restore = |primary: &Postgres| {
                let mut restore = Command::new(pg_bin().join("pg_restore"));
                let start = Instant::now();
                output(restore.args(["--exit-on-error", "-d", &primary.uri()]).args(options).arg(&archive))?;
                Ok(start.elapsed())
            };
            let work = format!("Restore of {} tables{how}", grouped(count));
            add(work, ALONE, Unit::Job(count, "tables"), both(0, restore)?, AT_MOST_HALF_AS_LONG_AGAIN);
        }
    }
    Ok(figures)
}

fn with_tables(tables: u32, rows: u32) -> Result<Postgres> {
    let primary = Postgres::start(&PRIMARY)?;
    let table = |number| {
        format!(
            "CREATE TABLE t{number} (id serial PRIMARY KEY, amount bigint, label text);
             INSERT INTO t{number} (amount, label) SELECT g, 'row ' || g FROM generate_series(1, {rows}) g;"
        )
    };
    primary.sql(&format!(
        "SET synchronous_commit = off; {} CHECKPOINT",
        String::from_iter((0..tables).map(table))
    ))?;
    Ok(primary)
}

fn statements(count: u32) -> Vec<String> {
    let round = |n: u32| {
        ROUND.map(|it| it.replace("{t}", &format!("t{}", n % TABLES)).replace("{n}", &n.to_string()))
    };
    (1..).flat_map(round).take(count as usize).collect()
}

fn migrate(primary: &Postgres, queries: &[String]) -> Result<Duration> {
    let (session, start) = (Session::connect(&primary.uri())?, Instant::now());
    queries.iter().try_for_each(|query| session.sql(query).map(drop))?;
    Ok(start.elapsed())
}

/// Returns the time with a replica, and the time without.
fn both(tables: u32, work: impl Fn(&Postgres) -> Result<Duration>) -> Result<(Duration, Duration)> {
    let theirs = work(&with_tables(tables, ROWS)?)?;
    Ok((attached(tables, work)?, theirs))
}

fn attached(tables: u32, work: impl Fn(&Postgres) -> Result<Duration>) -> Result<Duration> {
    let primary = with_tables(tables, ROWS)?;
    let replica = Tailrace::attach(&primary)?;
    let time = work(&primary)?;
    replica.sync()?;
    dump::same_schema(&primary.uri(), &replica.uri())?;
    let rows = "SELECT count(*), sum(hashtext(t1::text)) FROM t1";
    ensure!(replica.sql(rows)? == primary.sql(rows)?, "t1 has other rows than on the primary");
    replica.finish()?;
    Ok(time)
}
