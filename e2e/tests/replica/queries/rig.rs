//! A seed's servers, and sessions that see its last wave of writes before and after that is in segments.

use anyhow::{Result, bail, ensure};
use rand::{SeedableRng, rngs::StdRng};
use tailrace_e2e::{Session, Tailrace};
use tailrace_testkit::{Need, PASSWORD, Postgres, psql};

use super::{
    survey::{self, Relation},
    tables::{self, Scripts},
};

/// With the smaller, the wide and the long tables have several extents. With the larger, an extent has many chunks.
const EXTENT_SIZES: [&str; 3] = ["64Ki", "1Mi", "64Ki"];
const PENDING_ATTEMPTS: usize = 10;

/// Each query goes back to the savepoint, which undoes the settings and the error of the one before.
const BEGIN: &str = "
    SET ROLE reader; SET app.tenant = 1; SET statement_timeout = '60s';
    BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT; SAVEPOINT clean";

const LINGUISTIC_DATABASE: &str =
    "DROP DATABASE app; CREATE DATABASE app TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'en'";

/// As of the checkpoint that the statement's version builds on.
const ROWS_IN_SEGMENTS: &str = "SELECT sum(rows) FROM tailrace.tables WHERE schema_name = 'public'";

pub struct Rig {
    pub replica: Tailrace,
    primary: Postgres,
    owner: Session,
    tables: Vec<tables::Table>,
    pub scripts: Scripts,
}

impl Rig {
    pub fn start(seed: u64, segment_rows: Option<u32>) -> Result<Self> {
        let (tables, scripts) = tables::draw(&mut StdRng::seed_from_u64(seed));
        let primary = Postgres::start(&["autovacuum = off", "jit = off"])?;
        if seed % 2 == 1 && Need::Version(15).is_met() && Need::Icu.is_met() {
            psql(&primary.uri_of("postgres", PASSWORD, "postgres"), LINGUISTIC_DATABASE)?;
        }
        primary.sql(&scripts.before_attach)?;
        let config = format!("extentSize: {}", EXTENT_SIZES[(seed % 3) as usize]);
        let replica =
            Tailrace::run(&primary)?.with_segment_rows(segment_rows).with_config(&config)?.synced()?;
        let owner = Session::connect(&primary.uri())?;
        owner.sql(&scripts.after_attach)?;
        replica.sync()?;
        let building = "SELECT count(*) FROM tailrace.indexes WHERE state = 'not_ready'";
        replica.until("the indexes are built", || Ok(replica.sql(building)? == "0"))?;
        Ok(Self { replica, primary, owner, tables, scripts })
    }

    /// Writes the last two waves. Returns a session on the node whose version has the last one pending, and the
    /// number of rows that are in segments without it.
    pub fn pending_session(&self) -> Result<(Session, String)> {
        // A checkpoint comes at most every two seconds, so the best moment is just after one.
        for _ in 0..PENDING_ATTEMPTS {
            self.owner.sql(&self.scripts.flushed)?;
            let flushed = self.await_checkpoint()?;
            self.owner.sql(&self.scripts.pending)?;
            ensure!(self.rows_on_primary()? != flushed, "the last wave must change the number of rows");
            self.replica.sync()?;
            let session = self.node_session()?;
            if rows_in_segments(&session)? == flushed {
                return Ok((session, flushed));
            }
        }
        bail!("the last wave was in segments too soon, {PENDING_ATTEMPTS} times")
    }

    pub fn flushed_session(&self) -> Result<Session> {
        self.await_checkpoint()?;
        self.node_session()
    }

    pub fn primary_session(&self) -> Result<Session> {
        let session = Session::connect(&self.primary.uri())?;
        // Its plans only have to be quick.
        session
            .sql(&format!("SET enable_nestloop = off; SET max_parallel_workers_per_gather = 0; {BEGIN}"))?;
        Ok(session)
    }

    pub fn survey(&self, reader: &Session) -> Result<Vec<Relation>> {
        for table in self.tables.iter().filter(|table| table.hides_rows()) {
            survey::check_trap(&self.owner, table)?;
        }
        self.tables.iter().map(|table| survey::relation(reader, table)).collect()
    }

    fn node_session(&self) -> Result<Session> {
        let session = self.replica.session()?;
        session.sql(BEGIN)?;
        Ok(session)
    }

    /// Returns the number of rows.
    fn await_checkpoint(&self) -> Result<String> {
        let (rows, session) = (self.rows_on_primary()?, self.replica.session()?);
        self.replica.until("all rows are in segments", || Ok(session.sql(ROWS_IN_SEGMENTS)? == rows))?;
        Ok(rows)
    }

    fn rows_on_primary(&self) -> Result<String> {
        let counts = self.tables.iter().map(|table| format!("(SELECT count(*) FROM {})", table.stored()));
        self.owner.sql(&format!("SELECT {}", Vec::from_iter(counts).join(" + ")))
    }
}

pub fn rows_in_segments(session: &Session) -> Result<String> {
    session.sql(&format!("ROLLBACK TO clean; RESET ROLE; {ROWS_IN_SEGMENTS}"))
}
