//! The 22 queries: the `tpchgen` crate's templates, filled in with the specification's validation parameters.
//!
//! The data is always the same, and no two rows of an answer tie in its `ORDER BY`. So each has one right answer.

use anyhow::{Context, Result};
use tpchgen::q_and_a::{answers_sf1, queries};

pub struct Query {
    pub number: i32,
    pub sql: String,
}

pub fn all(scale: f64) -> Result<Vec<Query>> {
    (1..=22).map(|number| Query::new(number, scale)).collect()
}

impl Query {
    fn new(number: i32, scale: f64) -> Result<Self> {
        let template = queries::query(number).with_context(|| format!("tpchgen has no Q{number}"))?;
        // PostgreSQL takes no precision for days. `:s` would tell concurrent streams' views apart.
        let mut sql = template.replace("day (3)", "day").replace(":s", "");
        // From the last, or `:1` would match the start of `:10`.
        for (at, value) in Vec::from_iter(parameters(number, scale).split('|')).iter().enumerate().rev() {
            sql = sql.replace(&format!(":{}", at + 1), value);
        }
        sql = match Vec::from_iter(sql.split_terminator(';').map(str::trim))[..] {
            [view, select, _drop] => view_as_with(view, select)?,
            _ => sql.trim().trim_end_matches(';').to_owned(),
        };
        if let Some(rows) = limit(number) {
            sql += &format!("\nlimit {rows}");
        }
        Ok(Self { number, sql })
    }

    /// How many rows the specification's answer has at scale 1.
    pub fn published_rows(&self) -> Option<usize> {
        let lines = answers_sf1::answer(self.number)?.lines().filter(|line| !line.trim().is_empty());
        Some(lines.skip(1).count())
    }
}

/// No replica can create Q15's view. The specification allows this variant.
fn view_as_with(view: &str, select: &str) -> Result<String> {
    let parts = view.strip_prefix("create view ").and_then(|rest| rest.split_once(" as\n"));
    let (name, body) = parts.with_context(|| format!("this is no view: {view}"))?;
    Ok(format!("with {name} as (\n{body}\n)\n{select}"))
}

/// The values of `:1`, `:2` and so on, with `|` between them.
fn parameters(number: i32, scale: f64) -> String {
    match number {
        1 => "90",
        2 => "15|BRASS|EUROPE",
        3 => "BUILDING|1995-03-15",
        4 => "1993-07-01",
        5 => "ASIA|1994-01-01",
        6 => "1994-01-01|0.06|24",
        7 => "FRANCE|GERMANY",
        8 => "BRAZIL|AMERICA|ECONOMY ANODIZED STEEL",
        9 => "green",
        10 => "1993-10-01",
        11 => return format!("GERMANY|{:.10}", 0.0001 / scale),
        12 => "MAIL|SHIP|1994-01-01",
        13 => "special|requests",
        14 => "1995-09-01",
        15 => "1996-01-01",
        16 => "Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9",
        17 => "Brand#23|MED BOX",
        18 => "300",
        19 => "Brand#12|Brand#23|Brand#34|1|10|20",
        20 => "forest|1994-01-01|CANADA",
        21 => "SAUDI ARABIA",
        _ => "13|31|23|29|30|18|17",
    }
    .to_owned()
}

/// The templates leave it out, because SQL's dialects differ.
fn limit(number: i32) -> Option<u32> {
    match number {
        3 => Some(10),
        10 => Some(20),
        2 | 18 | 21 => Some(100),
        _ => None,
    }
}
