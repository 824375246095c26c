use std::time::Duration;

pub struct Figure {
    pub work: String,
    pub peer: &'static str,
    pub unit: Unit,
    /// The time that Tailrace took.
    pub ours: Duration,
    pub theirs: Duration,
}

/// What the measured time is the time of.
#[derive(Clone, Copy)]
pub enum Unit {
    /// A whole job of so many things.
    Job(u32, &'static str),
    /// One transaction of many that run at once. Shown as a rate.
    Transaction,
    Lookup,
    Wait,
}

impl Unit {
    fn show(self, time: Duration) -> String {
        let seconds = time.as_secs_f64();
        match self {
            Self::Job(count, things) => {
                format!("{seconds:.1} s, {} {things}/s", grouped(f64::from(count) / seconds))
            }
            Self::Transaction => format!("{}/s", grouped(1.0 / seconds)),
            Self::Lookup => format!("{:.1} µs", seconds * 1e6),
            Self::Wait => format!("{:.2} ms", seconds * 1e3),
        }
    }
}

/// A whole number with commas.
pub fn grouped(number: impl Into<f64>) -> String {
    let mut digits = format!("{:.0}", number.into());
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

/// A Markdown table, ready for docs/performance.md. A ratio above 1 means that Tailrace is faster.
pub fn table(figures: &[Figure]) -> String {
    let mut rows = vec![["Work", "Tailrace", "Peer", "Peer's figure", "Times as fast"].map(String::from)];
    rows.extend(figures.iter().map(|Figure { work, peer, unit, ours, theirs }| {
        let ratio = format!("{:.2}", theirs.div_duration_f64(*ours));
        [work.clone(), unit.show(*ours), (*peer).to_owned(), unit.show(*theirs), ratio]
    }));
    let widths: [usize; 5] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    rows.insert(1, widths.map(|width| "-".repeat(width)));
    let line = |row: &[String; 5]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("| {} |", cells.join(" | "))
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
