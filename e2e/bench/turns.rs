//! Tailrace and a logical subscriber on one primary. They take turns, and are stopped in between.

use std::time::Instant;

use anyhow::Result;
use tailrace_e2e::{Session, Tailrace, eventually};
use tailrace_testkit::Postgres;

use crate::peers::{self, Digest, LOGICAL, Subscriber, await_answer};

pub struct Turns<'a> {
    primary: &'a Postgres,
    peer: Postgres,
    replica: Tailrace,
    digest: TakeDigest,
}

/// Takes the digest of the server at a URI.
type TakeDigest = fn(&str) -> Result<Digest>;

/// The one replica that runs.
pub struct Turn<'a> {
    primary: &'a Postgres,
    pub uri: String,
    /// Just before it was told to start.
    pub began: Instant,
}

impl<'a> Turns<'a> {
    /// Both replicas copy the primary.
    pub fn prepare(primary: &'a Postgres, subscriber: Subscriber) -> Result<Self> {
        subscriber.subscribe()?;
        Self::of(primary, subscriber.server, Tailrace::attach(primary)?, Digest::of)
    }

    /// Takes over two running replicas, and stops them.
    pub fn of(
        primary: &'a Postgres,
        peer: Postgres,
        mut replica: Tailrace,
        digest: TakeDigest,
    ) -> Result<Self> {
        replica.stop()?;
        await_answer(&peer.uri(), "SELECT DISTINCT srsubstate FROM pg_subscription_rel", "r")?;
        let turns = Self { primary, peer, replica, digest };
        turns.stop_peer()?;
        Ok(turns)
    }

    /// Runs `work` from the moment that the subscription is enabled, then checks the subscriber's rows.
    pub fn of_peer<T>(&self, work: impl FnOnce(&Turn<'_>) -> Result<T>) -> Result<T> {
        let session = Session::connect(&self.peer.uri())?;
        let turn = Turn::begin(self.primary, self.peer.uri())?;
        session.sql("ALTER SUBSCRIPTION peer ENABLE")?;
        let outcome = work(&turn)?;
        turn.check(LOGICAL, self.digest)?;
        self.stop_peer()?;
        Ok(outcome)
    }

    /// Runs `work` from the moment that `tailrace run` is started, then checks the node's rows.
    pub fn of_tailrace<T>(&mut self, work: impl FnOnce(&Turn<'_>) -> Result<T>) -> Result<T> {
        let turn = Turn::begin(self.primary, self.replica.uri())?;
        self.replica.start()?;
        let outcome = work(&turn)?;
        turn.check("Tailrace", self.digest)?;
        self.replica.stop()?;
        await_no_stream(self.primary)?;
        Ok(outcome)
    }

    pub fn finish(self) -> Result<()> {
        self.replica.finish()
    }

    /// It is tidied up now, so that its autovacuum runs in nobody's turn.
    fn stop_peer(&self) -> Result<()> {
        self.peer.sql("ALTER SUBSCRIPTION peer DISABLE; VACUUM ANALYZE; CHECKPOINT;")?;
        await_no_stream(self.primary)
    }
}

impl<'a> Turn<'a> {
    fn begin(primary: &'a Postgres, uri: String) -> Result<Self> {
        peers::settle(primary)?;
        Ok(Self { primary, uri, began: Instant::now() })
    }

    /// Waits until the replica shows the last of pgbench's transactions, each of which adds to the history.
    pub fn catch_up(&self) -> Result<()> {
        const TRANSACTIONS: &str = "SELECT count(*) FROM pgbench_history";
        await_answer(&self.uri, TRANSACTIONS, &self.primary.sql(TRANSACTIONS)?)
    }

    fn check(&self, who: &str, digest: TakeDigest) -> Result<()> {
        self.catch_up()?;
        digest(&self.primary.uri())?.check(who, &self.uri)
    }
}

pub fn await_no_stream(primary: &Postgres) -> Result<()> {
    eventually("no stream flows", || Ok(primary.sql("SELECT count(*) FROM pg_stat_replication")? == "0"))
}
