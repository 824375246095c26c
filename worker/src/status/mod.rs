//! `tailrace status`.

mod json;
pub mod rate;
pub mod text;

use std::{
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

use tailrace_proto::{GetStatusRequest, Phase, ReplicaStatus, TableState};

use self::rate::{RateMeter, SHORTEST_SPAN};
use crate::{
    api::{Api, ErrorKind},
    failure::{Result, print},
};

/// As many tables as fit on a screen beside the rest.
const WATCHED_TABLES: usize = 12;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

pub async fn show(address: &str, watch: bool, as_json: bool) -> Result<()> {
    let mut api = Api::new(address)?;
    let redraw = watch && !as_json && io::stdout().is_terminal();
    let (mut reached, mut meter) = (false, RateMeter::default());
    loop {
        let answer = api.call(async |client| client.get_status(GetStatusRequest {}).await).await;
        if let Ok(status) = &answer {
            meter.record(&status.tables, Instant::now());
            // A rate takes two counts.
            if !reached && !meter.is_idle() {
                reached = true;
                tokio::time::sleep(SHORTEST_SPAN).await;
                continue;
            }
        }
        let page = match answer {
            Ok(status) if as_json => format!("{}\n", json::status(&status, &meter)),
            Ok(status) => text::status(&status, &meter, if redraw { WATCHED_TABLES } else { usize::MAX }),
            Err(failure) if !(reached && watch) || failure.kind == ErrorKind::Refused => {
                return Err(failure.problem.into());
            }
            // A watch outlasts a restart.
            Err(failure) if as_json => format!("{}\n", json::outage(&failure.problem)),
            Err(failure) => format!("{}\n", failure.problem),
        };
        print(&if redraw { format!("{CLEAR_SCREEN}{page}") } else { page })?;
        if !watch {
            return Ok(());
        }
        reached = true;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// Whether the first copy is in and, if there are nodes, one of them is ready.
fn is_ready(status: &ReplicaStatus) -> bool {
    status.ready && (status.nodes.is_empty() || status.nodes.iter().any(|node| node.ready))
}

fn phase_name(phase: Phase) -> &'static str {
    match phase {
        Phase::Unspecified => "unknown",
        Phase::Startup => "startup",
        Phase::Syncing => "syncing",
        Phase::Replaying => "replaying",
        Phase::Running => "running",
    }
}

fn state_name(state: TableState) -> &'static str {
    match state {
        TableState::Unspecified => "unknown",
        TableState::Ready => "ready",
        TableState::Copying => "copying",
        TableState::Resyncing => "resyncing",
        TableState::Failed => "failed",
        TableState::Excluded => "excluded",
    }
}
