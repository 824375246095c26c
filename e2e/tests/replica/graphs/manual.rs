//! Runs the example in docs/graph.md, and compares each answer with the one that the page shows.

use anyhow::{Context, Result};
use tailrace_e2e::Tailrace;

use crate::fixtures::primary_with;

const PAGE: &str = include_str!("../../../../docs/graph.md");

#[test]
fn the_worked_example_gives_the_answers_shown() -> Result<()> {
    let example =
        PAGE.split("\n## ").find(|part| part.starts_with("An example")).context("the page has no example")?;
    let blocks = Vec::from_iter(
        example.split("```").skip(1).step_by(2).filter_map(|block| Some(block.split_once('\n')?.1)),
    );
    let [schema, config, queries @ ..] = &blocks[..] else { anyhow::bail!("the example has no settings") };
    let primary = primary_with(schema)?;
    let replica = Tailrace::run(&primary)?.with_config(config)?.synced()?;
    assert!(queries.len() >= 4);
    for query in queries {
        let shown = Vec::from_iter(query.lines().filter_map(|line| line.strip_prefix("-- ")));
        assert_eq!(replica.sql(query)?.replace('|', " | "), shown.join("\n"), "{query}");
    }
    replica.finish()
}
