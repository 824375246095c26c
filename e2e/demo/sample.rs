//! A scratch primary under gentle writes, and its replica. Nothing of either is kept.

use std::{fs, process::Stdio};

use anyhow::Result;
use tailrace_e2e::{Process, Session, pgbench};
use tailrace_testkit::{Postgres, scratch};

use crate::{replica::Replica, secret};

const SCALE: u32 = 2;
const WRITES_PER_SECOND: u32 = 10;

const PEOPLE: &str = "
    CREATE TABLE people (id int PRIMARY KEY, name text);
    INSERT INTO people SELECT g, 'person ' || g FROM generate_series(1, 10000) g;
    CREATE TABLE follows (a int REFERENCES people, b int REFERENCES people);
    INSERT INTO follows SELECT 1 + g % 10000, 1 + abs(hashint4(g) % 10000) FROM generate_series(1, 40000) g;
    ANALYZE people, follows";
const GRAPHS: &str = "graphs: [{name: social, nodes: [{table: people}], discoverEdges: true}]";

pub fn run() -> Result<()> {
    println!("Starting a sample primary with a pgbench database.");
    let primary = Postgres::start(&[])?;
    // It may run for long on a shared machine, so it does not keep the tests' well-known password.
    let password = secret();
    primary.sql(&format!("ALTER ROLE postgres PASSWORD '{password}'"))?;
    let uri = |port: u16| format!("postgres://postgres:{password}@127.0.0.1:{port}/app");
    let source = uri(primary.port);
    pgbench::initialize(&source, SCALE)?;
    Session::connect(&source)?.sql(PEOPLE)?;
    // pgbench has no "for ever". This is a year.
    let mut writer = pgbench::writer(&source, &["--time=31536000", &format!("--rate={WRITES_PER_SECOND}")])?;
    let _writes = Process::spawn(writer.stdout(Stdio::null()))?;

    println!("Starting its replica.");
    let folder = scratch()?;
    let config = folder.path().join("config.yaml");
    fs::write(&config, GRAPHS)?;
    let replica = Replica::start(&source, &folder.path().join("data"), Some(&config))?;
    let node = uri(replica.port);
    if replica.wait_for(|| Session::connect(&node).ok()?.sql(pgbench::BALANCES).ok())?.is_some() {
        println!(
            "
The replica is live. Its primary takes {WRITES_PER_SECOND} pgbench transactions a second.

Connect to the replica:
  psql {node}
and watch them arrive:
  SELECT count(*), max(mtime) FROM pgbench_history \\watch 1
or walk the sample graph:
  SELECT depth, count(*) FROM tailrace_graph.traverse('social', 'people', '1') GROUP BY 1 ORDER BY 1;
Connect to its primary:
  psql {source}
See its lag and tables:
  {}

Ctrl-C stops both and removes their data.",
            replica.status_command()?
        );
    }
    replica.serve_until_stopped()
}
