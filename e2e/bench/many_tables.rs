//! Attaching thousands of tables, and the cost of one schema change, which must not grow with their number.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use tailrace_e2e::{PATIENCE, Session, Tailrace};
use tailrace_testkit::Postgres;

use crate::{
    Sizes,
    peers::{self, STANDBY, await_answer},
    report::{Figure, Unit, grouped},
};

const FEW: u32 = 50;
const ROWS: u32 = 100;
/// How many schema changes are timed, each on another table.
const CHANGES: u32 = 41;

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let mut figures = measure(FEW)?.split_off(1);
    figures.extend(measure(sizes.of(5_000).max(FEW))?);
    Ok(figures)
}

fn measure(tables: u32) -> Result<Vec<Figure>> {
    let primary = peers::primary()?;
    let session = Session::connect(&primary.uri())?;
    for table in 1..=tables {
        session.sql(&format!(
            "CREATE TABLE t{table} (id int PRIMARY KEY, amount bigint, label text);
             INSERT INTO t{table} SELECT g, g * {table}, 'row ' || g FROM generate_series(1, {ROWS}) g"
        ))?;
    }
    session.sql("VACUUM ANALYZE")?;
    let (last, answer) = (format!("SELECT amount FROM t{tables} WHERE id = 1"), tables.to_string());

    peers::settle(&primary)?;
    let start = Instant::now();
    let standby = peers::standby(&primary)?;
    await_answer(&standby.uri(), &last, &answer)?;
    let their_attach = start.elapsed();
    let theirs = add_columns(&primary, &standby.uri(), "theirs", 1)?;
    check(&primary, &standby.uri(), tables)?;
    drop(standby);

    peers::settle(&primary)?;
    let start = Instant::now();
    let replica = Tailrace::run(&primary)?.started()?;
    await_answer(&replica.uri(), &last, &answer)?;
    replica.sync()?;
    let our_attach = start.elapsed();
    let ours = add_columns(&primary, &replica.uri(), "ours", 2)?;
    check(&primary, &replica.uri(), tables)?;
    replica.finish()?;

    let figure = |work: &str, peer, unit, ours, theirs| Figure {
        work: format!("{work}, {} tables", grouped(tables)),
        peer,
        unit,
        ours,
        theirs,
        target: None,
    };
    Ok(vec![
        figure("Attach", STANDBY, Unit::Job(tables, "tables"), our_attach, their_attach),
        figure("ADD COLUMN on the primary", "without Tailrace", Unit::Wait, ours.statement, theirs.statement),
        figure("ADD COLUMN until visible", STANDBY, Unit::Wait, ours.visible, theirs.visible),
    ])
}

/// Medians, each from when the statement is sent.
struct Costs {
    statement: Duration,
    visible: Duration,
}

fn add_columns(primary: &Postgres, replica: &str, column: &str, default: u32) -> Result<Costs> {
    peers::settle(primary)?;
    let (writer, reader) = (Session::connect(&primary.uri())?, Session::connect(replica)?);
    let (mut statement, mut visible) = (Vec::new(), Vec::new());
    for table in 1..=CHANGES {
        let row = format!("SELECT * FROM t{table} WHERE id = 1");
        let want = format!("{}|{default}", reader.sql(&row)?);
        let start = Instant::now();
        writer.sql(&format!("ALTER TABLE t{table} ADD {column} int DEFAULT {default}"))?;
        statement.push(start.elapsed());
        while reader.sql(&row)? != want {
            ensure!(start.elapsed() < PATIENCE, "the column of t{table} never showed");
            thread::sleep(Duration::from_micros(500));
        }
        visible.push(start.elapsed());
        // So that each change meets a replica at rest.
        thread::sleep(Duration::from_millis(100));
    }
    let median = |mut times: Vec<Duration>| {
        times.sort_unstable();
        times[times.len() / 2]
    };
    Ok(Costs { statement: median(statement), visible: median(visible) })
}

fn check(primary: &Postgres, replica: &str, tables: u32) -> Result<()> {
    let (primary, replica) = (Session::connect(&primary.uri())?, Session::connect(replica)?);
    for table in 1..=tables {
        let digest = format!("SELECT count(*), sum(hashtext(t::text)) FROM t{table} t");
        ensure!(
            replica.sql(&digest)? == primary.sql(&digest)?,
            "t{table} has other rows than on the primary"
        );
    }
    Ok(())
}
