//! A primary with a replica, and its twin without one.
//!
//! One thread runs every statement, on the twin first. So a statement that waits for a lock there would wait
//! for ever, and gets a short timeout. If it succeeds there, only Tailrace can make it wait or fail on the primary.

use anyhow::{Context, Result, bail};
use tailrace_e2e::{Session, Tailrace, sqlstate};
use tailrace_testkit::Postgres;

const LOCK_TIMEOUT: &str = "55P03";

pub struct Rig {
    pub replica: Tailrace,
    pub primary: Postgres,
    twin: Postgres,
}

impl Rig {
    pub fn start() -> Result<Self> {
        // Autovacuum takes locks at moments that no seed decides.
        let settings = ["autovacuum = off", "jit = off", "logical_decoding_work_mem = 64kB"];
        let (primary, twin) = (Postgres::start(&settings)?, Postgres::start(&settings)?);
        let replica = Tailrace::run(&primary)?.with_config("writeCacheSize: 256Ki")?.synced()?;
        Ok(Self { replica, primary, twin })
    }

    pub fn connect(&self) -> Result<Pair> {
        let (primary, twin) = (Session::connect(&self.primary.uri())?, Session::connect(&self.twin.uri())?);
        twin.sql("SET lock_timeout = 1")?;
        primary.sql("SET lock_timeout = '30s'")?;
        Ok(Pair { primary, twin })
    }

    pub fn streamed_transactions(&self) -> Result<u32> {
        Ok(self.primary.sql("SELECT stream_txns FROM pg_stat_replication_slots")?.parse()?)
    }
}

/// The same session on both servers.
pub struct Pair {
    primary: Session,
    pub twin: Session,
}

impl Pair {
    /// Runs a statement on both, which must agree. Returns the SQLSTATE if it failed.
    pub fn run(&self, sql: &str) -> Result<Option<String>> {
        let Err(error) = self.twin.sql(sql) else {
            return match self.primary.sql(sql) {
                Ok(_) => Ok(None),
                Err(error) => Err(error.context("this fails only where Tailrace is attached")),
            };
        };
        let Some(want) = sqlstate(&error) else { return Err(error) };
        // A bug of PostgreSQL's after ALTER DOMAIN, which any event trigger that runs a query happens to hide.
        if format!("{error:#}").contains("unprocessed inval messages") {
            return self.primary.refusal("SELECT 1 / 0").map(|_| Some(want.to_owned()));
        }
        self.primary.sql(&format!("SET lock_timeout = {}", if want == LOCK_TIMEOUT { 1 } else { 2000 }))?;
        let refusal = self.primary.refusal(sql).with_context(|| format!("without Tailrace: {error:#}"))?;
        // In a transaction this fails, and the rollback that follows has the same effect.
        let _ = self.primary.sql("SET lock_timeout = '30s'");
        let got = &refusal[..want.len()];
        // With the short timeout, a copy's lock may be met before the cause of the twin's failure.
        // And a statement on all of a schema's tables meets them in another order.
        if got != want
            && got != LOCK_TIMEOUT
            && want != LOCK_TIMEOUT
            && !(depends_on_row_order(want) && depends_on_row_order(got))
        {
            bail!("with Tailrace attached the error is {refusal}, and without: {error:#}");
        }
        Ok(Some(want.to_owned()))
    }
}

/// A copy's snapshot delays pruning, so rows lie in another order, and another bad row may be met first.
fn depends_on_row_order(code: &str) -> bool {
    code.starts_with("22") || code.starts_with("23") || ["40001", LOCK_TIMEOUT].contains(&code)
}

#[test]
fn a_statement_that_fails_on_the_primary_alone_is_noticed() -> Result<()> {
    let rig = Rig::start()?;
    let pair = rig.connect()?;
    assert_eq!(pair.run("CREATE TABLE both_have ()")?, None);
    assert_eq!(pair.run("CREATE TABLE both_have ()")?.as_deref(), Some("42P07"));
    for name_taken in ["CREATE SCHEMA tailrace", "CREATE PUBLICATION tailrace FOR TABLE absent"] {
        assert!(pair.run(name_taken).is_err(), "{name_taken}");
    }
    rig.replica.finish()
}
