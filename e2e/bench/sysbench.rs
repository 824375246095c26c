//! sysbench's `oltp_read_only`: transactions of ten lookups by key and four reads of a range of keys.

use std::{process::Command, time::Duration};

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_e2e::{Order, Session, same_rows};
use tailrace_testkit::output;
use tokio_postgres::Config;

use crate::{
    Sizes,
    peers::{self, STANDBY},
    readers::{Reader, Readers},
    report::{Figure, Unit, grouped},
};

/// sysbench drops its answers, so statements like its own are checked apart.
const STATEMENTS: [&str; 5] = [
    "SELECT c FROM sbtest1 WHERE id = $1",
    "SELECT c FROM sbtest1 WHERE id BETWEEN $1 AND $2",
    "SELECT sum(k) FROM sbtest1 WHERE id BETWEEN $1 AND $2",
    "SELECT c FROM sbtest1 WHERE id BETWEEN $1 AND $2 ORDER BY c",
    "SELECT DISTINCT c FROM sbtest1 WHERE id BETWEEN $1 AND $2 ORDER BY c",
];

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let rows = sizes.of(1_000_000);
    let primary = peers::primary()?;
    output(sysbench(&primary.uri(), rows)?.arg("prepare"))?;
    primary.sql("VACUUM ANALYZE")?;
    let readers = Readers::attach(primary)?;
    let measure = |reader: &Reader| time_per_transaction(&reader.uri, rows, sizes.of(2));
    for reader in readers.both() {
        check(&readers.primary.uri(), &reader, rows).with_context(|| format!("{} is wrong", reader.name))?;
        measure(&reader)?;
    }

    let mut figures = Vec::new();
    for _ in 0..sizes.runs() {
        let (ours, theirs) = readers.in_turns(measure)?;
        let work = format!("sysbench `oltp_read_only`, {} rows", grouped(rows));
        figures.push(Figure { work, peer: STANDBY, unit: Unit::Transaction, ours, theirs, target: None });
    }
    readers.finish()?;
    Ok(figures)
}

fn sysbench(uri: &str, rows: u32) -> Result<Command> {
    let server: Config = uri.parse()?;
    let port = server.get_ports().first().context("the URI has no port")?;
    let password = server.get_password().context("the URI has no password")?;
    let mut command = Command::new("sysbench");
    command.args(["oltp_read_only", "--db-driver=pgsql", "--rand-type=uniform"]);
    command.args(["--pgsql-host=127.0.0.1", "--pgsql-user=postgres", "--pgsql-db=app"]);
    command.args([format!("--pgsql-port={port}"), format!("--table-size={rows}")]);
    // Any user of the machine can read a process's arguments.
    command.env("PGPASSWORD", str::from_utf8(password)?).env("LC_ALL", "C");
    Ok(command)
}

fn time_per_transaction(uri: &str, rows: u32, seconds: u32) -> Result<Duration> {
    let printed = output(sysbench(uri, rows)?.args(["--threads=4", &format!("--time={seconds}"), "run"]))?;
    // Such as `transactions: 1234 (617.00 per sec.)`.
    let rate = |name: &str| {
        let line = printed.lines().find_map(|line| line.trim_start().strip_prefix(name));
        let rate = line.and_then(|line| line.split_once('(')?.1.split(' ').next()?.parse::<f64>().ok());
        rate.with_context(|| format!("sysbench printed no rate of {name} {printed}"))
    };
    ensure!(rate("ignored errors:")? == 0.0, "statements failed: {printed}");
    Ok(Duration::try_from_secs_f64(1.0 / rate("transactions:")?)?)
}

/// Runs each statement often enough to reach the generic plan that sysbench gets.
fn check(primary: &str, reader: &Reader, rows: u32) -> Result<()> {
    let (primary, replica) = (Session::connect(primary)?, reader.session()?);
    let mut random = StdRng::seed_from_u64(1);
    for (number, statement) in STATEMENTS.iter().enumerate() {
        let prepare = format!("PREPARE statement_{number} (integer, integer) AS {statement}");
        primary.sql(&prepare)?;
        replica.sql(&prepare)?;
        for _ in 0..50 {
            let first = random.random_range(1..=rows);
            let execute = format!("EXECUTE statement_{number} ({first}, {})", first + 99);
            let (want, got) = (primary.rows(&execute)?, replica.rows(&execute)?);
            same_rows(&format!("{prepare}; {execute}"), Order::of(statement), want, got)?;
        }
    }
    Ok(())
}
