//! Each fault shows as a state and a metric with a remedy, and ends in a correct replica.

mod connection;
mod gaps;
pub mod held_wal;
mod history;
mod volume;

use anyhow::{Context, Result, ensure};
use tailrace_e2e::{TOKEN, Tailrace, api};

/// Every warning that a gap may cause.
pub const GAP: &[&str] = &[
    "all tables will be copied again",
    "not following the primary",
    "cannot follow ingest",
    "no longer follow from those",
];

fn with_metrics(replica: Tailrace) -> Result<Tailrace> {
    replica.listening("--metrics-listen")
}

fn sample(ingest: &Tailrace, metric: &str, kind: &str) -> Result<u64> {
    let (_, page) = api::http_get(ingest.flag("--metrics-listen"), "/metrics")?;
    let series = format!("{metric}{{kind=\"{kind}\"}} ");
    Ok(page.lines().find_map(|line| line.strip_prefix(&series)).context(series)?.parse()?)
}

/// How often a fault of this kind has begun since the process started.
pub fn count(ingest: &Tailrace, kind: &str) -> Result<u64> {
    sample(ingest, "tailrace_faults_total", kind)
}

/// Waits until the status and the metrics show the fault, and returns its cause and fix.
pub fn await_fault(ingest: &Tailrace, kind: &str) -> Result<String> {
    let mut text = String::new();
    ingest.until(&format!("the fault {kind} shows"), || {
        let faults = api::status(ingest.api(), TOKEN)?.faults;
        let fault = faults.iter().find(|fault| fault.kind == kind).context(format!("{faults:?}"))?;
        ensure!(!fault.fix.is_empty());
        text = format!("{} {}", fault.cause, fault.fix);
        Ok(sample(ingest, "tailrace_fault", kind)? == 1)
    })?;
    Ok(text)
}

pub fn await_health(ingest: &Tailrace) -> Result<()> {
    ingest.until("no fault is left", || {
        let status = api::status(ingest.api(), TOKEN)?;
        ensure!(status.faults.is_empty() && status.problem.is_none(), "{:?}", status.faults);
        Ok(api::metric(ingest.flag("--metrics-listen"), "tailrace_fault")? == 0.0)
    })
}
