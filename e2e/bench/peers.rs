//! PostgreSQL's own replicas, set up to do well, and the check that every replica must pass.

use anyhow::{Result, ensure};
use tailrace_e2e::{Session, eventually, pgbench};
use tailrace_testkit::Postgres;

pub const LOGICAL: &str = "logical replication";
pub const STANDBY: &str = "hot standby";
pub const LIMIT: &str = "the limit";

/// The primary does not sync, so that loading it is quick. Its writes are never what is timed.
const PRIMARY: [&str; 4] =
    ["shared_buffers = 1GB", "max_wal_size = 16GB", "checkpoint_timeout = 1h", "autovacuum = off"];

/// Peers sync to disk, as Tailrace does, and meet no checkpoint while they are timed.
pub const PEER: [&str; 9] = [
    "shared_buffers = 2GB",
    "work_mem = 64MB",
    "fsync = on",
    "wal_level = replica",
    "max_wal_size = 16GB",
    "checkpoint_timeout = 1h",
    // As many as Tailrace's copy workers, and the one that applies.
    "max_sync_workers_per_subscription = 4",
    "max_logical_replication_workers = 5",
    // Or a subscription could wait 5 s for its worker.
    "wal_retrieve_retry_interval = 50ms",
];

const READER: [&str; 2] = [
    // As on a node. Compiling seldom pays for a query of about a second.
    "jit = off",
    // Or reads and replay would wait for each other.
    "hot_standby_feedback = on",
];

pub fn primary() -> Result<Postgres> {
    primary_with(&[])
}

pub fn primary_with(settings: &[&str]) -> Result<Postgres> {
    Postgres::start(&[&PRIMARY, settings].concat())
}

pub fn pgbench_primary(scale: u32) -> Result<Postgres> {
    let primary = primary()?;
    pgbench::initialize(&primary.uri(), scale)?;
    Ok(primary)
}

/// Writes out what the set-up left in memory, so that nobody is timed while that happens.
pub fn settle(primary: &Postgres) -> Result<()> {
    primary.sql("CHECKPOINT")?;
    nix::unistd::sync();
    Ok(())
}

pub fn standby(primary: &Postgres) -> Result<Postgres> {
    primary.standby(&[&PEER[..], &READER].concat())
}

pub fn await_replay(primary: &Postgres, standby: &Postgres) -> Result<()> {
    let replayed =
        format!("SELECT pg_last_wal_replay_lsn() >= '{}'", primary.sql("SELECT pg_current_wal_lsn()")?);
    eventually("the standby catches up", || Ok(standby.sql(&replayed)? == "t"))
}

/// A server with pgbench's tables and keys, and no rows yet.
pub struct Subscriber {
    pub server: Postgres,
    pub source: String,
}

impl Subscriber {
    pub fn prepare(primary: &Postgres) -> Result<Self> {
        primary.sql(&format!("CREATE PUBLICATION peer FOR TABLE {}", pgbench::TABLES.join(", ")))?;
        let server = Postgres::start(&PEER)?;
        tailrace_testkit::output(&mut pgbench::command(
            &server.uri(),
            &["--initialize", "--init-steps=tp"],
        )?)?;
        Ok(Self { server, source: primary.uri() })
    }

    /// Returns once every table is copied.
    pub fn subscribe(&self) -> Result<()> {
        let session = Session::connect(&self.server.uri())?;
        session.sql(&format!(
            "CREATE SUBSCRIPTION peer CONNECTION '{}' PUBLICATION peer WITH (binary)",
            self.source
        ))?;
        let copied = "SELECT bool_and(srsubstate IN ('s', 'r')) FROM pg_subscription_rel";
        eventually("the subscriber has copied", || Ok(session.sql(copied)? == "t"))
    }
}

/// The primary's answer to a query that sums up its rows.
pub struct Digest {
    query: String,
    answer: String,
}

impl Digest {
    /// Takes the number of rows in each of pgbench's tables, and a sum of their hashes.
    pub fn of(uri: &str) -> Result<Self> {
        let queries =
            pgbench::TABLES.map(|table| format!("SELECT count(*), sum(hashtext(t::text)) FROM {table} t;"));
        Self::by(queries.concat(), uri)
    }

    pub fn by(query: String, uri: &str) -> Result<Self> {
        Ok(Self { answer: Session::connect(uri)?.sql(&query)?, query })
    }

    pub fn check(&self, who: &str, uri: &str) -> Result<()> {
        let (found, answer) = (Session::connect(uri)?.sql(&self.query)?, &self.answer);
        ensure!(found == *answer, "{who} has other rows than the primary:\n{found}\nand not\n{answer}");
        Ok(())
    }
}

/// Waits until a query gives this answer. It keeps its session, so that asking costs little.
pub fn await_answer(uri: &str, query: &str, answer: &str) -> Result<()> {
    let mut kept = None;
    eventually(&format!("{query} gives {answer}"), || {
        let session = kept.take().map_or_else(|| Session::connect(uri), Ok)?;
        let found = session.sql(query)?;
        kept = Some(session);
        Ok(found == answer)
    })
}
