//! A blank cluster's catalog in the form of ingest's entries, kept in its folder. The agent writes only the rows
//! in which the primary differs, and asking the server for its own would take longer than all the rest of a start.

use std::fs;

use anyhow::{Context, Result};
use tailrace_model::{
    Objects,
    mirror::{LAYOUT_QUERY, Layout, TEXT_SETTINGS},
};

use super::NodeDir;

const LAYOUTS: &str = "tailrace_layouts";
const ENTRIES: &str = "tailrace_entries";

/// What a server's catalog holds when it starts.
pub(crate) struct Baseline {
    pub(crate) layouts: Vec<Layout>,
    /// The entries of all catalogs but [`Self::PER_NODE_CATALOG`].
    pub(crate) entries: Objects,
}

impl Baseline {
    /// The catalog whose entries differ from node to node.
    pub(crate) const PER_NODE_CATALOG: &str = "pg_database";

    pub(super) fn read(node_dir: &NodeDir) -> Result<Self> {
        let entry = |line: &str| line.split_once('\t').map(|(key, value)| (key.into(), value.into()));
        let entries = read_copy(node_dir, ENTRIES)?.lines().map(entry).collect::<Option<Objects>>();
        Ok(Self {
            layouts: layouts(node_dir)?,
            entries: entries.context("the node's first catalog is damaged")?,
        })
    }
}

/// Returns a script that saves the catalogs' layouts in the blank cluster.
pub(super) fn save_layouts(node_dir: &NodeDir) -> String {
    let query =
        format!("SELECT jsonb_agg(jsonb_build_array(a, b, c)) FROM ({LAYOUT_QUERY}) layouts (a, b, c)");
    copy_to(node_dir, LAYOUTS, &query)
}

/// Returns a script that saves the entries. Run it after that of [`save_layouts`].
pub(super) fn save_entries(node_dir: &NodeDir) -> Result<String> {
    let settings = TEXT_SETTINGS.map(|(name, value)| format!("SET {name} = '{value}';")).concat();
    Ok(settings + &copy_to(node_dir, ENTRIES, &query(node_dir)?))
}

/// Returns the query for the entries. It sorts them, so that a map is quick to build.
pub(super) fn query(node_dir: &NodeDir) -> Result<String> {
    let layouts = layouts(node_dir)?;
    let same_everywhere = layouts.iter().filter(|layout| layout.catalog.name != Baseline::PER_NODE_CATALOG);
    let selects = Vec::from_iter(same_everywhere.map(|layout| layout.select().replace("$1", "'{}'")));
    Ok(selects.join(" UNION ALL ") + " ORDER BY 1")
}

fn layouts(node_dir: &NodeDir) -> Result<Vec<Layout>> {
    let tables: Vec<_> = serde_json::from_str(&read_copy(node_dir, LAYOUTS)?)?;
    Ok(Layout::all(tables.into_iter()))
}

fn copy_to(node_dir: &NodeDir, file: &str, query: &str) -> String {
    format!("COPY ({query}) TO '{}';", node_dir.data_dir().join(file).to_string_lossy().replace('\'', "''"))
}

/// Reads a file that COPY wrote. JSON has no tab or line break, so COPY escapes only its backslashes.
fn read_copy(node_dir: &NodeDir, file: &str) -> Result<String> {
    let text =
        fs::read_to_string(node_dir.data_dir().join(file)).with_context(|| format!("cannot read {file}"))?;
    Ok(text.replace(r"\\", r"\"))
}
