//! Runs a query on the primary, and on the node with pushdown on and off.

use anyhow::Result;
use tailrace_e2e::{Session, sqlstate};

use super::query::Query;

const SHOWN_ROWS: usize = 12;

pub enum Answer {
    /// For each statement. They are sorted, unless the query orders them.
    Rows(Vec<Vec<String>>),
    Error {
        sqlstate: String,
        message: String,
    },
}

pub struct Servers<'a> {
    pub primary: &'a Session,
    pub node: &'a Session,
}

impl Servers<'_> {
    /// The primary's answer, and a report if the node's differs.
    pub fn compare(&self, query: &Query) -> Result<(Answer, Option<String>)> {
        let statements = query.statements();
        let want = ask(self.primary, query.shared_settings, &statements, query)?;
        for pushdown in ["on", "off"] {
            let got = ask(self.node, &settings(query, pushdown), &statements, query)?;
            if !self.agree(query, &want, &got)? {
                let report = self.report(query, pushdown, &want, &got)?;
                return Ok((want, Some(report)));
            }
        }
        Ok((want, None))
    }

    /// With what happened when it ran, unless that fails.
    pub fn plan(&self, query: &Query, pushdown: &str) -> Result<String> {
        let explain = |options| {
            self.node.sql(&format!(
                "ROLLBACK TO clean; {} {}",
                settings(query, pushdown),
                query.explain(options)
            ))
        };
        explain("ANALYZE, COSTS off, TIMING off, SUMMARY off").or_else(|_| explain("COSTS off"))
    }

    fn agree(&self, query: &Query, want: &Answer, got: &Answer) -> Result<bool> {
        Ok(match (want, got, &query.select.tolerance) {
            (Answer::Error { sqlstate: want, .. }, Answer::Error { sqlstate: got, .. }, _) => want == got,
            (Answer::Rows(want), Answer::Rows(got), _) if want == got => true,
            (Answer::Rows(want), Answer::Rows(got), Some(tolerance)) => {
                let statements = query.statements_for(tolerance);
                let Answer::Rows(bounds) = ask(self.primary, query.shared_settings, &statements, query)?
                else {
                    return Ok(false);
                };
                want.iter().zip(got).zip(&bounds).all(|((want, got), bounds)| are_close(want, got, bounds))
            }
            _ => false,
        })
    }

    fn report(&self, query: &Query, pushdown: &str, want: &Answer, got: &Answer) -> Result<String> {
        let settings = settings(query, pushdown);
        let mut report = format!("{settings}\n{};\n{}", query.statements().join(";\n"), contrast(want, got));
        if query.is_hashed {
            let statements = query.statements_for(&query.select.sql);
            let want = ask(self.primary, query.shared_settings, &statements, query)?;
            let got = ask(self.node, &settings, &statements, query)?;
            report += &format!("Without the hash:\n{}", contrast(&want, &got));
        }
        Ok(report + &self.plan(query, pushdown).unwrap_or_else(|error| format!("no plan: {error:#}")))
    }
}

fn settings(query: &Query, pushdown: &str) -> String {
    format!("SET tailrace.pushdown = {pushdown}; {}{}", query.shared_settings, query.node_settings)
}

fn ask(session: &Session, settings: &str, statements: &[String], query: &Query) -> Result<Answer> {
    let (mut answers, mut preamble) = (Vec::new(), format!("ROLLBACK TO clean; {settings}"));
    for statement in statements {
        match session.rows(&(std::mem::take(&mut preamble) + statement)) {
            Ok(rows) => answers.push(rows),
            Err(error) => {
                let Some(sqlstate) = sqlstate(&error) else { return Err(error) };
                return Ok(Answer::Error {
                    sqlstate: sqlstate.into(),
                    message: error.root_cause().to_string(),
                });
            }
        }
    }
    if !query.select.is_ordered {
        answers.iter_mut().for_each(|rows| rows.sort_unstable());
    }
    Ok(Answer::Rows(answers))
}

/// The rows are the same but for their last values, which are finite and within the bounds of each other.
fn are_close(want: &[String], got: &[String], bounds: &[String]) -> bool {
    fn split(row: &str) -> Option<(&str, f64)> {
        let (group, last) = row.rsplit_once('|')?;
        Some((group, last.parse().ok().filter(|last: &f64| last.is_finite())?))
    }
    let is_close = |want: &str, got: &str, bound: &str| {
        let ((group, want), (other, got), (_, bound)) = (split(want)?, split(got)?, split(bound)?);
        // The sign of a zero sum does not depend on the order.
        Some(group == other && want != got && (want - got).abs() <= bound)
    };
    want.len() == got.len()
        && want
            .iter()
            .zip(got)
            .zip(bounds)
            .all(|((want, got), bound)| want == got || is_close(want, got, bound) == Some(true))
}

/// Both answers, from just before the first row in which they differ.
fn contrast(want: &Answer, got: &Answer) -> String {
    let lines = |answer: &Answer| match answer {
        Answer::Rows(answers) => answers.join(&"(the next execution)".to_owned()),
        Answer::Error { sqlstate, message } => vec![format!("{sqlstate} {message}")],
    };
    let (want, got) = (lines(want), lines(got));
    let skipped = want.iter().zip(&got).take_while(|(want, got)| want == got).count().saturating_sub(1);
    let show = |server: &str, lines: &[String]| {
        let shown = lines.iter().skip(skipped).take(SHOWN_ROWS).map(|line| format!("  {line}\n"));
        format!("{server}, {} rows, from row {}:\n{}", lines.len(), skipped + 1, String::from_iter(shown))
    };
    show("primary", &want) + &show("node", &got)
}

#[test]
fn only_rounding_within_the_bound_is_allowed_for() {
    let close = |want: &str, got: &str| are_close(&[want.into()], &[got.into()], &["a|2|0.5".into()]);
    assert!(close("a|2|10", "a|2|10.5") && close("a|2|NaN", "a|2|NaN"));
    for other in ["a|2|10.6", "b|2|10.1", "a|3|10.1", "a|2|NaN", "a|2|Infinity", "a|2|<null>"] {
        assert!(!close("a|2|10", other), "{other}");
    }
    assert!(!close("a|2|0", "a|2|-0") && !are_close(&["a|2|10".into()], &[], &["a|2|0.5".into()]));
}
