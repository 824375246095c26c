//! Keeps each benchmark's latest ratios in `figures.tsv`, and draws `figures.svg` from that. So a run of one
//! benchmark leaves the others' bars in the chart.

use std::{fs, io::ErrorKind, path::Path};

use anyhow::{Context, Result, bail};

use crate::{
    chart::{self, Bar},
    report::Row,
};

const HEAD: &str = "benchmark\twork\tpeer\ttimes as fast\ttarget";

/// Replaces the rows of `benchmark`. `all` names every benchmark, in the chart's order.
pub fn update(folder: &Path, all: &[String], benchmark: &str, rows: &[Row]) -> Result<()> {
    let path = folder.join("figures.tsv");
    let old = match fs::read_to_string(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
        read => read.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let mut lines = Vec::new();
    for name in all {
        if name == benchmark {
            lines.extend(rows.iter().map(|row| line(name, &Bar::from(row))));
        } else {
            lines.extend(old.lines().filter(|line| line.split('\t').next() == Some(name)).map(String::from));
        }
    }
    let bars = lines.iter().map(|line| bar(line).with_context(|| format!("{line:?} in {}", path.display())));
    let bars = bars.collect::<Result<Vec<_>>>()?;
    write(&path, &format!("{HEAD}\n{}\n", lines.join("\n")))?;
    write(&folder.join("figures.svg"), &chart::svg("Tailrace", "Peer", &bars))
}

pub fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

fn line(benchmark: &str, Bar { label, ratio, target, note }: &Bar) -> String {
    let target = target.map_or_else(|| "none".to_owned(), |target| format!("{target:.4}"));
    format!("{benchmark}\t{label}\t{note}\t{ratio:.4}\t{target}")
}

fn bar(line: &str) -> Result<Bar> {
    let [_, work, peer, ratio, target] = Vec::from_iter(line.split('\t'))[..] else {
        bail!("a line must have five fields");
    };
    let target = (target != "none").then(|| target.parse()).transpose()?;
    Ok(Bar { label: work.to_owned(), ratio: ratio.parse()?, target, note: peer.to_owned() })
}
