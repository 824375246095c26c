use tailrace_model::Lsn;
use tailrace_proto::{ReplicaStatus, TableState, TableStatus};

use super::{
    is_ready, phase_name,
    rate::{Rate, RateMeter},
    state_name,
};

const BAR_WIDTH: u64 = 20;

pub fn status(status: &ReplicaStatus, meter: &RateMeter, table_limit: usize) -> String {
    let readiness = match (status.connected, status.ready) {
        (_, true) if !is_ready(status) => "not ready, since no node answers clients",
        (true, true) if status.problem.is_some() => "serving, but not following the primary",
        (true, true) if status.nodes.is_empty() => "waiting for a node",
        (true, true) => "ready",
        (true, false) => "not ready before the first copy is in",
        (false, true) => "serving, but not connected to the primary",
        (false, false) => "not ready, and not connected to the primary",
    };
    let behind = |lsn: u64| size(status.primary_lsn.saturating_sub(lsn));
    let mut rows = vec![
        ["replica".into(), format!("{} of the database {}", status.replica_id, status.database)],
        ["state".into(), format!("{}: {readiness}", phase_name(status.phase()))],
        [
            "lag".into(),
            format!(
                "{:.1} s, {}, at {}",
                status.lag_seconds,
                behind(status.applied_lsn),
                Lsn(status.applied_lsn)
            ),
        ],
        ["slot".into(), format!("{}, keeping {} of WAL", status.slot, size(status.retained_wal_bytes))],
    ];
    for fault in &status.faults {
        rows.push(["problem".into(), format!("{}: {}", fault.kind, fault.cause)]);
        rows.push(["fix".into(), fault.fix.clone()]);
    }
    rows.extend(status.advice.iter().map(|advice| ["advice".into(), advice.clone()]));
    rows.extend(status.nodes.iter().map(|node| match node.ready {
        true => ["node".into(), format!("{}: ready, at {}", node.name, Lsn(node.visible_lsn))],
        false if !node.failure.is_empty() => {
            ["node".into(), format!("{}: starts again: {}", node.name, node.failure)]
        }
        false => ["node".into(), format!("{}: not ready", node.name)],
    }));
    for (list, patterns) in [("include", &status.unmatched_include), ("exclude", &status.unmatched_exclude)] {
        rows.extend(
            patterns.iter().map(|it| ["pattern".into(), format!("{it} in tables.{list} matches no table")]),
        );
    }
    rows.extend(status.graphs.iter().map(|graph| {
        let size = format!("{} nodes and {} edges", graph.node_rows, graph.edge_rows);
        let note = if graph.detail.is_empty() { &size } else { &graph.detail };
        ["graph".into(), format!("{}: {}, {note}", graph.name, graph.state)]
    }));
    format!("{}\n{}", columns(&rows), tables(&status.tables, meter, table_limit))
}

/// Formats tables, one to a line, with the most urgent first.
pub fn tables(tables: &[TableStatus], meter: &RateMeter, limit: usize) -> String {
    let mut sorted: Vec<_> = tables.iter().collect();
    sorted.sort_by_key(|table| {
        let urgency = match table.state() {
            TableState::Failed | TableState::Unspecified => 0,
            TableState::Copying | TableState::Resyncing if table.copied_rows > 0 => 1,
            TableState::Copying | TableState::Resyncing => 2,
            TableState::Ready => 3,
            TableState::Excluded => 4,
        };
        (urgency, &table.name)
    });
    let row =
        |table: &&TableStatus| [table.name.clone(), state_name(table.state()).into(), note(table, meter)];
    let lines = columns(&sorted.iter().take(limit).map(row).collect::<Vec<_>>());
    match tables.len().saturating_sub(limit) {
        0 => lines,
        more => format!("{lines}and {more} more\n"),
    }
}

fn note(table: &TableStatus, meter: &RateMeter) -> String {
    let amount = match table.state() {
        TableState::Ready => format!("{} rows", table.rows),
        TableState::Copying | TableState::Resyncing => {
            progress(table.copied_rows, table.estimated_rows)
                + &meter.rate(table).map(speed).unwrap_or_default()
        }
        TableState::Failed | TableState::Excluded | TableState::Unspecified => String::new(),
    };
    format!("{amount}  {}", table.detail).trim().to_owned()
}

fn progress(copied: u64, estimated: u64) -> String {
    if estimated == 0 {
        return format!("{copied} rows so far");
    }
    // The estimate may be low, and the copy is not done until its state says so.
    let percent = (copied.saturating_mul(100) / estimated).min(99);
    let bar: String =
        (0..BAR_WIDTH).map(|cell| if cell < percent * BAR_WIDTH / 100 { '#' } else { '-' }).collect();
    format!("[{bar}] {percent:2}%  {copied} of about {estimated} rows")
}

fn speed(Rate { rows_per_second, seconds_left }: Rate) -> String {
    let left = match seconds_left {
        None => String::new(),
        Some(seconds @ ..60) => format!(", {seconds} s left"),
        Some(seconds @ ..3600) => format!(", {} min {} s left", seconds / 60, seconds % 60),
        Some(seconds) => format!(", {} h {} min left", seconds / 3600, seconds / 60 % 60),
    };
    format!(", {rows_per_second} rows/s{left}")
}

fn size(bytes: u64) -> String {
    let units = [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)];
    match units.into_iter().find(|(_, shift)| bytes >> shift > 0) {
        Some((unit, shift)) => format!("{:.1} {unit}", bytes as f64 / (1u64 << shift) as f64),
        None => format!("{bytes} B"),
    }
}

/// Aligns rows in columns, and replaces control characters. Names come from the primary's users, and must not drive
/// the terminal.
fn columns<const N: usize>(rows: &[[String; N]]) -> String {
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| {
            let padding = " ".repeat(width - cell.chars().count() + 2);
            cell.replace(char::is_control, " ") + &padding
        });
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;

    #[test]
    fn trouble_comes_first_and_copies_have_bars() {
        let table = |name: &str, state: TableState, copied_rows, detail: &str| TableStatus {
            name: name.into(),
            state: state.into(),
            detail: detail.into(),
            rows: 7,
            copied_rows,
            estimated_rows: 200,
        };
        let all = [
            table("a", TableState::Ready, 0, ""),
            table("b\x1b[J", TableState::Copying, 50, ""),
            table("c", TableState::Resyncing, 900, ""),
            table("d", TableState::Failed, 0, "locked\nFix: wait"),
        ];
        let (mut meter, start) = (RateMeter::default(), Instant::now());
        meter.record(&[TableStatus { copied_rows: 40, ..all[1].clone() }], start);
        meter.record(&all, start + Duration::from_secs(5));
        let expected = "\
            d     failed     locked Fix: wait\n\
            b [J  copying    [#####---------------] 25%  50 of about 200 rows, 2 rows/s, 1 min 15 s left\n\
            c     resyncing  [###################-] 99%  900 of about 200 rows\n\
            and 1 more\n";
        assert_eq!(tables(&all, &meter, 3), expected);
        assert_eq!(tables(&all[..1], &meter, 3), "a  ready  7 rows\n");
    }

    #[test]
    fn sizes_take_the_largest_unit() {
        assert_eq!([0, 1023, 1536, 5 << 30].map(size), ["0 B", "1023 B", "1.5 KiB", "5.0 GiB"]);
    }
}
