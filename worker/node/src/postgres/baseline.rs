//! A blank cluster's catalog in the form of ingest's entries, kept in its folder. The agent writes only the rows
//! in which the primary differs, and asking the server for its own would take longer than all the rest of a start.

use std::fs;

use anyhow::{Context, Result};
use tailrace_model::{
    Objects,
    mirror::{LAYOUT_QUERY, Layout, TEXT_SETTINGS},
};

use super::Home;

const LAYOUTS: &str = "tailrace_layouts";
const ENTRIES: &str = "tailrace_entries";

/// What a server's catalog holds when it starts.
pub(crate) struct Baseline {
    pub(crate) layouts: Vec<Layout>,
    /// Those of all catalogs but [`Self::FITTED`].
    pub(crate) entries: Objects,
}

impl Baseline {
    /// The catalog whose entries differ from node to node.
    pub(crate) const FITTED: &str = "pg_database";

    pub(super) fn read(home: &Home) -> Result<Self> {
        let entry = |line: &str| line.split_once('\t').map(|(key, value)| (key.into(), value.into()));
        let entries = read_copy(home, ENTRIES)?.lines().map(entry).collect::<Option<Objects>>();
        Ok(Self { layouts: layouts(home)?, entries: entries.context("the node's first catalog is damaged")? })
    }
}

/// A script for the blank cluster.
pub(super) fn save_layouts(home: &Home) -> String {
    let query =
        format!("SELECT jsonb_agg(jsonb_build_array(a, b, c)) FROM ({LAYOUT_QUERY}) layouts (a, b, c)");
    copy_to(home, LAYOUTS, &query)
}

/// A script for after [`save_layouts`].
pub(super) fn save_entries(home: &Home) -> Result<String> {
    let settings = TEXT_SETTINGS.map(|(name, value)| format!("SET {name} = '{value}';")).concat();
    Ok(settings + &copy_to(home, ENTRIES, &query(home)?))
}

/// It sorts the entries, so that a map is quick to build from them.
pub(super) fn query(home: &Home) -> Result<String> {
    let layouts = layouts(home)?;
    let same_everywhere = layouts.iter().filter(|layout| layout.catalog.name != Baseline::FITTED);
    let selects = Vec::from_iter(same_everywhere.map(|layout| layout.select().replace("$1", "'{}'")));
    Ok(selects.join(" UNION ALL ") + " ORDER BY 1")
}

fn layouts(home: &Home) -> Result<Vec<Layout>> {
    let tables: Vec<_> = serde_json::from_str(&read_copy(home, LAYOUTS)?)?;
    Ok(Layout::all(tables.into_iter()))
}

fn copy_to(home: &Home, file: &str, query: &str) -> String {
    format!("COPY ({query}) TO '{}';", home.data_dir().join(file).to_string_lossy().replace('\'', "''"))
}

/// JSON has no tab or line break, so COPY escapes only its backslashes.
fn read_copy(home: &Home, file: &str) -> Result<String> {
    let text =
        fs::read_to_string(home.data_dir().join(file)).with_context(|| format!("cannot read {file}"))?;
    Ok(text.replace(r"\\", r"\"))
}
