//! Runs a file of `e2e/cases`: SQL for the primary, cut by the markers that docs/development.md describes.

use anyhow::{Context, Result, bail, ensure};
use tailrace_testkit::{Need, Postgres, in_dialect, psql};

use crate::{READER, Session, Tailrace, compare, set_up};

#[derive(Debug, PartialEq, Eq)]
enum Step {
    /// A script for one session on the primary.
    Write(String),
    Attach,
    /// Catch up, and compare all tables.
    Compare,
    CatchUp,
    Query(String),
}

/// Whether this PostgreSQL has what the case's `@needs` markers name.
pub fn applies(case: &str) -> Result<bool> {
    for word in case.lines().filter_map(|line| line.strip_prefix("-- @needs ")) {
        let need =
            if word == "icu" { Need::Icu } else { Need::Version(word.parse().context("@needs what?")?) };
        if need.is_unmet() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Runs a case on each of the replicas, which must not be started yet.
pub fn run(case: &str, primary: &Postgres, mut replicas: Vec<Tailrace>) -> Result<()> {
    let needs_setup = replicas.iter().any(|replica| replica.flag("--source").contains(READER));
    for (line, step) in parse(case)? {
        let mut on_each = |action: &dyn Fn(&mut Tailrace) -> Result<()>| {
            let mut numbered = (1..).zip(&mut replicas);
            numbered.try_for_each(|(number, replica)| {
                action(replica).with_context(|| format!("on replica {number}"))
            })
        };
        match step {
            Step::Write(script) => primary.sql(&script).map(drop),
            Step::Attach if needs_setup => set_up(primary).and_then(|()| on_each(&Tailrace::start)),
            Step::Attach => on_each(&Tailrace::start),
            Step::Compare => on_each(&|replica| replica.same_tables()),
            Step::CatchUp => on_each(&|replica| replica.sync()),
            Step::Query(query) => on_each(&|replica| replica.same(&query)),
        }
        .with_context(|| format!("at line {line} of the case"))?;
    }
    replicas.into_iter().try_for_each(Tailrace::finish)
}

/// Runs a case with every statement sent through a proxy. Only the proxy waits for the replica.
pub fn run_through_a_proxy(case: &str, primary: &Postgres) -> Result<()> {
    let mut replica = Tailrace::run(primary)?;
    let proxy = Tailrace::proxy(&replica)?
        .with_config("proxy: {maxWait: 1m}")?
        .expecting(&["cannot ask ingest"])
        .started()?;
    proxy.await_nodes(0)?;
    for (line, step) in parse(case)? {
        match step {
            Step::Write(script) => psql(&proxy.uri(), &script).map(drop),
            Step::Attach => replica.start().and_then(|()| proxy.await_nodes(1)),
            Step::Compare => compare::same_tables(&Session::connect(&primary.uri())?, &proxy.session()?),
            Step::CatchUp => Ok(()),
            Step::Query(query) => proxy.same(&query),
        }
        .and_then(|()| {
            let has_fallen_back = proxy.routes()?.contains_key("primary/node_error");
            ensure!(!has_fallen_back, "a read failed on the node, and went to the primary");
            Ok(())
        })
        .with_context(|| format!("at line {line} of the case"))?;
    }
    let routes = proxy.routes()?;
    ensure!(routes.contains_key("node/read"), "no read went to the node: {routes:?}");
    proxy.finish()?;
    replica.finish()
}

/// Splits a case into steps, each with the line at which it starts.
fn parse(case: &str) -> Result<Vec<(usize, Step)>> {
    let mut steps = Vec::new();
    let mut in_queries = false;
    for (number, line) in (1..).zip(in_dialect(case).lines()) {
        if let Some(marker) = line.strip_prefix("-- @") {
            let marked = match marker {
                "attach" => vec![Step::Attach, Step::Compare],
                "attach unchecked" => vec![Step::Attach, Step::CatchUp],
                "sync" | "query" => vec![Step::Compare],
                _ if marker.starts_with("needs ") => Vec::new(),
                _ => bail!("line {number}: there is no marker @{marker}"),
            };
            steps.extend(marked.into_iter().map(|step| (number, step)));
            in_queries = marker == "query";
        } else if in_queries {
            if !line.trim().is_empty() && !line.starts_with("--") {
                steps.push((number, Step::Query(line.to_owned())));
            }
        } else if let Some((_, Step::Write(script))) = steps.last_mut() {
            script.extend([line, "\n"]);
        } else {
            steps.push((number, Step::Write(format!("{line}\n"))));
        }
    }
    if !in_queries {
        steps.push((case.lines().count(), Step::Compare));
    }
    ensure!(steps.iter().any(|(_, step)| *step == Step::Attach), "the case has no @attach");
    Ok(steps)
}

#[cfg(test)]
mod tests {
    use super::{Step::*, *};

    fn steps(case: &str) -> Vec<Step> {
        parse(case).unwrap().into_iter().map(|(_, step)| step).collect()
    }

    #[test]
    fn markers_cut_a_case_into_steps() {
        assert_eq!(
            steps("a;\nb;\n-- @attach\nc;\n-- @query\n-- why\nq;\n\nr;\n"),
            [
                Write("a;\nb;\n".into()),
                Attach,
                Compare,
                Write("c;\n".into()),
                Compare,
                Query("q;".into()),
                Query("r;".into())
            ]
        );
    }

    #[test]
    fn the_last_writes_are_always_compared() {
        assert_eq!(steps("-- @attach unchecked\na;"), [Attach, CatchUp, Write("a;\n".into()), Compare]);
    }

    #[test]
    fn a_misspelt_or_missing_marker_is_an_error() {
        assert!(parse("-- @attach\n-- @synk\n").is_err());
        assert!(parse("a;\n-- @query\n").is_err());
    }
}
