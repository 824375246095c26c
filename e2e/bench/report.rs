use std::time::Duration;

/// One paired run. Figures with the same `work` are the runs of one row.
pub struct Figure {
    pub work: String,
    pub peer: &'static str,
    pub unit: Unit,
    /// The time that Tailrace took.
    pub ours: Duration,
    pub theirs: Duration,
    /// The least "times as fast" that is good enough.
    pub target: Option<f64>,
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

/// The run with the median ratio, and how far the others were from it.
pub struct Row {
    pub work: String,
    pub ours: String,
    pub peer: String,
    pub theirs: String,
    /// Above 1, Tailrace does better.
    pub ratio: f64,
    /// The lowest and the highest ratio, if there was more than one run.
    pub spread: Option<(f64, f64)>,
    pub target: Option<f64>,
}

impl Figure {
    fn ratio(&self) -> f64 {
        self.theirs.div_duration_f64(self.ours)
    }
}

/// One row for each kind of work, in the order of their first runs.
pub fn rows(figures: &[Figure]) -> Vec<Row> {
    let mut works: Vec<Vec<&Figure>> = Vec::new();
    for figure in figures {
        match works.iter_mut().find(|runs| runs[0].work == figure.work) {
            Some(runs) => runs.push(figure),
            None => works.push(vec![figure]),
        }
    }
    let row = |mut runs: Vec<&Figure>| {
        runs.sort_by(|a, b| a.ratio().total_cmp(&b.ratio()));
        // Of two in the middle, the one that is worse for Tailrace.
        let (last, median) = (runs.len() - 1, runs[(runs.len() - 1) / 2]);
        Row {
            work: median.work.clone(),
            ours: median.unit.show(median.ours),
            peer: median.peer.to_owned(),
            theirs: median.unit.show(median.theirs),
            ratio: median.ratio(),
            spread: (last > 0).then(|| (runs[0].ratio(), runs[last].ratio())),
            target: median.target,
        }
    };
    works.into_iter().map(row).collect()
}

pub fn misses(ratio: f64, target: Option<f64>) -> bool {
    target.is_some_and(|target| ratio < target)
}

impl Row {
    /// Makes the row of one run that counts something other than time, of which less is better.
    pub fn of_amounts(
        work: String,
        unit: &str,
        ours: f64,
        peer: &str,
        theirs: f64,
        target: Option<f64>,
    ) -> Self {
        let show = |amount: f64| {
            if amount < 100.0 { format!("{amount:.2} {unit}") } else { format!("{} {unit}", grouped(amount)) }
        };
        let (ratio, peer) = (theirs / ours, peer.to_owned());
        Self { work, ours: show(ours), peer, theirs: show(theirs), ratio, spread: None, target }
    }

    fn cells(&self) -> [String; 7] {
        let verdict = if misses(self.ratio, self.target) { "**missed**" } else { "met" };
        [
            self.work.clone(),
            self.ours.clone(),
            self.peer.clone(),
            self.theirs.clone(),
            times(self.ratio),
            self.spread.map(|(low, high)| format!("{} to {}", times(low), times(high))).unwrap_or_default(),
            self.target.map(|target| format!("{}, {verdict}", times(target))).unwrap_or_default(),
        ]
    }
}

/// A ratio, with enough digits to tell it from zero.
pub fn times(ratio: f64) -> String {
    if ratio < 0.01 { format!("{ratio:.4}") } else { format!("{ratio:.2}") }
}

/// A Markdown table, ready for docs/performance.md.
pub fn table(rows: &[Row]) -> String {
    let head = ["Work", "Tailrace", "Peer", "Peer's figure", "Times as fast", "All runs", "Target"];
    let mut lines = vec![head.map(String::from)];
    lines.extend(rows.iter().map(Row::cells));
    let widths: [usize; 7] =
        std::array::from_fn(|at| lines.iter().map(|cells| cells[at].chars().count()).max().unwrap_or(0));
    lines.insert(1, widths.map(|width| "-".repeat(width)));
    let line = |cells: &[String; 7]| {
        let cells: Vec<_> = cells.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("| {} |", cells.join(" | "))
    };
    lines.iter().map(line).collect::<Vec<_>>().join("\n")
}
