//! `tailrace resync`.

use std::{
    io::{self, IsTerminal},
    time::Duration,
};

use tailrace_proto::{ResyncRequest, TableState, TableStatus};
use tokio::time::{Instant, sleep};

use crate::{
    api::{Api, ErrorKind},
    failure::{Result, print},
    status::{rate::RateMeter, text},
};

const POLL: Duration = Duration::from_millis(100);
/// How long a replica may be unreachable, as during a restart. The request itself outlives both that and this
/// command.
const OUTAGE_LIMIT: Duration = Duration::from_secs(60);

pub async fn request(address: &str, tables: Vec<String>) -> Result<()> {
    let mut api = Api::new(address)?;
    let request = ResyncRequest { request_id: format!("command-{:032x}", rand::random::<u128>()), tables };
    let mut display = Display {
        in_place: io::stdout().is_terminal(),
        shown: String::new(),
        at: None,
        meter: RateMeter::default(),
    };
    let (mut reached, mut last_answer) = (false, Instant::now());
    loop {
        match api.call(async |client| client.resync(request.clone()).await).await {
            Ok(progress) if progress.complete => return display.finish(&progress.tables),
            Ok(progress) => {
                (reached, last_answer) = (true, Instant::now());
                display.update(&progress.tables)?;
            }
            Err(failure) => {
                reached |= failure.kind == ErrorKind::NotYet;
                if failure.kind == ErrorKind::Refused || !reached || last_answer.elapsed() > OUTAGE_LIMIT {
                    return Err(failure.problem.into());
                }
            }
        }
        sleep(POLL).await;
    }
}

/// Shows the copies' progress. It redraws on a terminal, and otherwise prints new lines now and then.
struct Display {
    in_place: bool,
    shown: String,
    at: Option<Instant>,
    meter: RateMeter,
}

impl Display {
    const LINES: usize = 10;
    const LOG_INTERVAL: Duration = Duration::from_secs(5);

    fn update(&mut self, tables: &[TableStatus]) -> Result<()> {
        let pending: Vec<_> =
            tables.iter().filter(|table| table.state() != TableState::Ready).cloned().collect();
        self.meter.record(&pending, Instant::now().into_std());
        let lines = text::tables(&pending, &self.meter, Self::LINES);
        let is_due = self.in_place || self.at.is_none_or(|at| at.elapsed() >= Self::LOG_INTERVAL);
        if lines == self.shown || !is_due {
            return Ok(());
        }
        self.erase()?;
        // With wrapping off, each line takes one row, and can be erased again.
        print(&if self.in_place { format!("\x1b[?7l{lines}\x1b[?7h") } else { lines.clone() })?;
        (self.shown, self.at) = (lines, Some(Instant::now()));
        Ok(())
    }

    fn erase(&self) -> Result<()> {
        match self.shown.lines().count() {
            rows @ 1.. if self.in_place => print(&format!("\x1b[{rows}F\x1b[J")),
            _ => Ok(()),
        }
    }

    fn finish(self, tables: &[TableStatus]) -> Result<()> {
        self.erase()?;
        print(&text::tables(tables, &self.meter, usize::MAX))
    }
}
