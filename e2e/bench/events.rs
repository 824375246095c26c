//! A table of narrow rows with random keys, and the work that is done on it. The key of row `n` is `md5(n)::uuid`, so
//! that a client can draw one.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_e2e::{Session, Tailrace};
use tailrace_testkit::Postgres;

use crate::{
    peers::{self, Digest},
    readers::Reader,
    select::{self, Script},
};

/// Settings under which a node evicts nothing.
pub const LARGE_CACHES: &str = "extentCacheSize: 256Gi\n";
/// Reads every column of every row.
pub const HASHES: &str =
    "SELECT count(*), sum(uuid_hash(id) # timestamp_hash(at) # account # amount) FROM events";
const ROWS_PER_ACCOUNT: u32 = 100;

/// A query in which `:n` stands for a random number.
pub struct Lookup {
    pub name: &'static str,
    query: &'static str,
    /// How many rows the table has for each value of `:n`.
    rows_per_number: u32,
}

impl Lookup {
    fn prepare(&self) -> String {
        format!("PREPARE lookup AS {};", self.query.replace(":n", "$1"))
    }
}

pub const BY_KEY: Lookup = Lookup {
    name: "Lookup by key",
    query: "SELECT amount FROM events WHERE id = md5(:n)::uuid",
    rows_per_number: 1,
};
pub const WHOLE_ROW: Lookup = Lookup {
    name: "Lookup of a whole row",
    query: "SELECT * FROM events WHERE id = md5(:n)::uuid",
    rows_per_number: 1,
};
pub const LOOKUPS: [Lookup; 3] = [
    BY_KEY,
    Lookup {
        name: "Lookup of a missing key",
        query: "SELECT amount FROM events WHERE id = md5('-' || :n)::uuid",
        rows_per_number: 1,
    },
    Lookup {
        name: "Newest ten of an account",
        query: "SELECT at, amount FROM events WHERE account = :n ORDER BY at DESC LIMIT 10",
        rows_per_number: ROWS_PER_ACCOUNT,
    },
];

pub struct Events {
    pub rows: u32,
}

impl Events {
    /// Starts a primary that has the table, and a `pgbench_history` in which writers count their transactions.
    pub fn load(&self) -> Result<Postgres> {
        let (rows, accounts) = (self.rows, self.rows / ROWS_PER_ACCOUNT);
        // At this level, a new table and its indexes write no WAL.
        let primary = peers::primary_with(&["wal_level = minimal", "max_wal_senders = 0"])?;
        primary.sql(&format!(
            "SET maintenance_work_mem = '1GB';
             CREATE TABLE events AS
               SELECT md5(n::text)::uuid AS id, timestamp '2020-01-01' + n * interval '1 s' AS at,
                      1 + (hashint4(n) & 2147483647) % {accounts} AS account, hashint4(-n) & 1048575 AS amount
               FROM (SELECT generate_series(1, {rows}) AS n) numbers;
             VACUUM ANALYZE events;
             ALTER TABLE events ADD PRIMARY KEY (id);
             CREATE INDEX ON events (account, at);
             CREATE TABLE pgbench_history (n int);
             CHECKPOINT;"
        ))?;
        primary.configure(&["wal_level = logical", "max_wal_senders = 10"])?;
        primary.control(&["restart"])?;
        Ok(primary)
    }

    /// Returns so many statements, each with a random number.
    pub fn draw(&self, lookup: &Lookup, count: u32, seed: u32) -> Vec<String> {
        self.numbers(lookup, count, seed).map(|n| lookup.query.replace(":n", &format!("'{n}'"))).collect()
    }

    fn numbers(&self, lookup: &Lookup, count: u32, seed: u32) -> impl Iterator<Item = u32> {
        let (mut random, most) = (StdRng::seed_from_u64(seed.into()), self.rows / lookup.rows_per_number);
        (0..count).map(move |_| random.random_range(1..=most))
    }

    /// Runs so many prepared lookups in one session, and returns their mean time. It checks them afterwards.
    pub fn time_each(
        &self,
        lookup: &Lookup,
        count: u32,
        seed: u32,
        node: &Tailrace,
        primary: &Postgres,
    ) -> Result<Duration> {
        let answers = |uri: &str| {
            let session = Session::connect(uri)?;
            session.sql(&lookup.prepare())?;
            let start = Instant::now();
            let found =
                self.numbers(lookup, count, seed).map(|n| session.sql(&format!("EXECUTE lookup ('{n}')")));
            anyhow::Ok((found.collect::<Result<Vec<_>>>()?, start.elapsed() / count))
        };
        let (found, time) = answers(&node.uri())?;
        ensure!(found == answers(&primary.uri())?.0, "{} gave other rows than on the primary", lookup.query);
        Ok(time)
    }

    /// Runs a lookup in pgbench for a second, and returns the time of one.
    pub fn time(&self, lookup: &Lookup, uri: &str) -> Result<Duration> {
        let most = self.rows / lookup.rows_per_number;
        let script = Script::new(&format!("\\set n random(1, {most})\n{}", lookup.query))?;
        select::time_of(uri, &script.option(), "prepared", 1)
    }

    /// Runs each lookup until it hardly misses the node's cache.
    pub fn warm_up(&self, node: &Tailrace) -> Result<()> {
        let session = node.session()?;
        let misses = || anyhow::Ok(session.sql("SELECT sum(misses) FROM tailrace.caches")?.parse::<f64>()?);
        for lookup in &LOOKUPS {
            for turns_left in (0..3 + self.rows / 400_000).rev() {
                let before = misses()?;
                let share = self.time(lookup, &node.uri())?.as_secs_f64() * (misses()? - before);
                if share < 0.001 {
                    break;
                } else if turns_left == 0 {
                    println!("{}: the node is not warm, with {share:.3} misses for each", lookup.name);
                }
            }
        }
        Ok(())
    }

    /// Checks that replicas have the primary's rows, and look them up as it does: pgbench drops its answers.
    pub fn check(&self, primary: &Postgres, replicas: &[Reader]) -> Result<()> {
        let mut script = format!("{HASHES};");
        for lookup in &LOOKUPS {
            script += &lookup.prepare();
            script.extend(self.numbers(lookup, 200, 0).map(|n| format!("EXECUTE lookup ('{n}');")));
            script += "DEALLOCATE lookup;";
        }
        let digest = Digest::by(script, &primary.uri())?;
        replicas.iter().try_for_each(|replica| digest.check(replica.name, &replica.uri))
    }

    /// Returns a script for pgbench that updates a random row.
    pub fn update_script(&self) -> Result<Script> {
        Script::new(&format!(
            "\\set n random(1, {})
             BEGIN;
             UPDATE events SET amount = amount + 1 WHERE id = md5(:n)::uuid;
             INSERT INTO pgbench_history VALUES (1);
             END;",
            self.rows
        ))
    }

    /// Updates so many rows by random keys, ten to a transaction.
    pub fn update(&self, primary: &Postgres, count: u32) -> Result<()> {
        let rows = self.rows;
        let updates = format!(
            "DO $$ DECLARE key uuid; BEGIN
               FOR n IN 1..{count} LOOP
                 key := md5((1 + floor(random() * {rows}))::int::text);
                 UPDATE events SET amount = amount + 1 WHERE id = key;
                 IF n % 10 = 0 THEN COMMIT; END IF;
               END LOOP;
             END $$"
        );
        primary.sql(&updates).map(drop)
    }
}
