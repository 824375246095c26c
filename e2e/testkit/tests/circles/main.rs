//! Checks that the top-level modules of each crate depend on each other in one direction only.

#![cfg(test)]

mod graph;
mod paths;
mod samples;

use std::{env, path::Path, process::Command};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

#[test]
fn no_crate_has_a_circle_among_its_modules() -> Result<()> {
    let cargo = env::var_os("CARGO").unwrap_or_else(|| "cargo".into());
    let metadata =
        tailrace_testkit::output(Command::new(cargo).args(["metadata", "--no-deps", "--format-version=1"]))?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let workspace = Path::new(metadata["workspace_root"].as_str().context("no workspace")?);
    let mut report = String::new();
    for target in array(&metadata["packages"]).flat_map(|package| array(&package["targets"])) {
        if matches!(target["kind"][0].as_str(), Some("test" | "bench" | "example" | "custom-build")) {
            continue;
        }
        let root = Path::new(target["src_path"].as_str().context("no root file")?).strip_prefix(workspace)?;
        for circle in graph::circles(&paths::read_crate(workspace, root)?) {
            report += &format!("\n{}: {}\n", root.display(), circle.members.join(", "));
            report.extend(circle.edges.iter().map(|edge| format!("    {edge}\n")));
        }
    }
    ensure!(report.is_empty(), "modules depend on each other in circles:\n{report}");
    Ok(())
}

fn array(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}
