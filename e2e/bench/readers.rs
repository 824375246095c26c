//! Tailrace and a hot standby of one primary, for the benchmarks that time reads.

use std::time::Duration;

use anyhow::Result;
use tailrace_e2e::{Session, Tailrace};
use tailrace_testkit::Postgres;

use crate::peers::{self, STANDBY};

pub struct Readers {
    pub tailrace: Tailrace,
    pub standby: Postgres,
    // Last, so that it outlives its replicas.
    pub primary: Postgres,
}

pub struct Reader {
    pub name: &'static str,
    pub uri: String,
}

impl Reader {
    pub fn session(&self) -> Result<Session> {
        Session::connect(&self.uri)
    }
}

impl Readers {
    pub fn attach(primary: Postgres) -> Result<Self> {
        let readers =
            Self { standby: peers::standby(&primary)?, tailrace: Tailrace::attach(&primary)?, primary };
        readers.settle()?;
        Ok(readers)
    }

    /// Waits until both show all that the primary has committed, and have written it out.
    pub fn settle(&self) -> Result<()> {
        self.tailrace.sync()?;
        peers::await_replay(&self.primary, &self.standby)?;
        peers::settle(&self.primary)
    }

    /// Tailrace, then the standby.
    pub fn both(&self) -> [Reader; 2] {
        [
            Reader { name: "Tailrace", uri: self.tailrace.uri() },
            Reader { name: STANDBY, uri: self.standby.uri() },
        ]
    }

    /// One paired run: Tailrace's time and the standby's.
    pub fn in_turns(&self, measure: impl FnMut(&Reader) -> Result<Duration>) -> Result<(Duration, Duration)> {
        in_turns(&self.both(), measure)
    }

    pub fn finish(self) -> Result<()> {
        self.tailrace.finish()
    }
}

/// One paired run. Each time is the mean of two turns, in the order A B B A, so that a machine that is slowing down or
/// speeding up favours neither.
pub fn in_turns<T>(
    [ours, theirs]: &[T; 2],
    mut measure: impl FnMut(&T) -> Result<Duration>,
) -> Result<(Duration, Duration)> {
    let turns = [measure(ours)?, measure(theirs)?, measure(theirs)?, measure(ours)?];
    Ok(((turns[0] + turns[3]) / 2, (turns[1] + turns[2]) / 2))
}
