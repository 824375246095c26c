//! TPC-H's 22 queries at scale 1, one at a time, and the size of its data at rest.

mod at_rest;
mod queries;
mod tables;

use std::{
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use tailrace_e2e::{Order, Session, same_rows};
use tailrace_testkit::{PASSWORD, pg_bin};

use self::{at_rest::Size, queries::Query};
use crate::{
    Sizes,
    chart::{self, Bar},
    peers::{self, STANDBY},
    readers::Readers,
    record,
    report::{self, Figure, Row, Unit, grouped},
};

const MEAN_TARGET: f64 = 3.0;
/// No query may take over 1.5 times the standby's time.
const QUERY_TARGET: f64 = 1.0 / 1.5;
const SIZE_TARGET: f64 = 3.0;

pub fn run(sizes: Sizes, folder: &Path) -> Result<Vec<Row>> {
    // In steps of 1/40: at some smaller scales, the generator repeats keys of `partsupp`.
    let scale = f64::from(sizes.of(40)) / 40.0;
    let (title, queries) = (format!("TPC-H scale {scale}"), queries::all(scale)?);
    let primary = peers::primary()?;
    let mut psql = Command::new(pg_bin().join("psql"));
    psql.arg(format!("postgres://postgres@127.0.0.1:{}/app", primary.port)).env("PGPASSWORD", PASSWORD);
    tables::load(&mut psql, scale)?;
    let mut readers = Readers::attach(primary)?;

    let sessions = [readers.tailrace.session()?, Session::connect(&readers.standby.uri())?];
    let pass = || queries.iter().map(|query| time(query, &sessions, scale)).collect::<Result<Vec<_>>>();
    let cold = geometric_mean(format!("{title}, geometric mean of the first, cold pass"), &pass()?, None);
    let (mut means, mut times) = (Vec::new(), Vec::new());
    for run in 1..=sizes.runs() {
        let figures = pass()?;
        let mean = geometric_mean(format!("{title}, geometric mean"), &figures, Some(MEAN_TARGET));
        println!("  Run {run}: {:.0?}, and {:.0?} on the standby", mean.ours, mean.theirs);
        means.push(mean);
        times.extend(figures);
    }
    drop(sessions);

    let each = report::rows(&times);
    println!("{}", report::table(&each));
    let bars = Vec::from_iter(
        each.iter().map(|row| Bar { note: format!("{} and {}", row.ours, row.theirs), ..Bar::from(row) }),
    );
    record::write(&folder.join("tpch.svg"), &chart::svg(&title, "Tailrace and the standby", &bars))?;

    let worst = each.into_iter().min_by(|a, b| a.ratio.total_cmp(&b.ratio)).context("no query ran")?;
    let mut rows = report::rows(&means);
    rows.push(Row { work: format!("{title}, the worst query ({})", worst.work), ..worst });
    rows.extend(report::rows(&[cold]));
    readers.tailrace.stop()?;
    rows.push(size_at_rest(&title, &readers)?);
    readers.finish()?;
    Ok(rows)
}

/// Asks Tailrace and then the standby, and compares their answers.
fn time(query: &Query, [tailrace, standby]: &[Session; 2], scale: f64) -> Result<Figure> {
    let work = format!("Q{}", query.number);
    let ask = |who: &str, session: &Session| {
        let start = Instant::now();
        let rows = session.rows(&query.sql).with_context(|| format!("{work} on {who}"))?;
        anyhow::Ok((start.elapsed(), rows))
    };
    let ((ours, got), (theirs, want)) = (ask("Tailrace", tailrace)?, ask("the standby", standby)?);
    // Two wrong answers would agree, if the data or a parameter were not the specification's.
    ensure!(
        scale != 1.0 || Some(want.len()) == query.published_rows(),
        "{work} gives {} rows on the standby, unlike the published answer",
        want.len()
    );
    same_rows(&work, Order::Same, want, got).context("Tailrace's answer is not the standby's")?;
    Ok(Figure { work, peer: STANDBY, unit: Unit::Wait, ours, theirs, target: Some(QUERY_TARGET) })
}

fn geometric_mean(work: String, queries: &[Figure], target: Option<f64>) -> Figure {
    let mean = |time: fn(&Figure) -> Duration| {
        let sum: f64 = queries.iter().map(|query| time(query).as_secs_f64().ln()).sum();
        Duration::from_secs_f64((sum / queries.len() as f64).exp())
    };
    let (ours, theirs) = (mean(|query| query.ours), mean(|query| query.theirs));
    Figure { work, peer: STANDBY, unit: Unit::Wait, ours, theirs, target }
}

fn size_at_rest(title: &str, readers: &Readers) -> Result<Row> {
    let (ours, theirs) =
        (Size::of_tailrace(&readers.tailrace.data_dir())?, Size::of_standby(&readers.standby)?);
    println!("  Tailrace at rest: {}\n  The standby at rest: {}", ours.breakdown(), theirs.breakdown());
    Ok(Row {
        work: format!("{title}, size at rest (times as small)"),
        ours: format!("{} MB", grouped(ours.megabytes())),
        peer: STANDBY.to_owned(),
        theirs: format!("{} MB", grouped(theirs.megabytes())),
        ratio: theirs.megabytes() / ours.megabytes(),
        spread: None,
        target: Some(SIZE_TARGET),
    })
}
