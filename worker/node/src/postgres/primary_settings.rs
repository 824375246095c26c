//! The files with the primary's defaults. Custom variables can hold secrets, so only the server can read them.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use tailrace_model::mirror::START_SETTINGS_FILE;

use super::{NodeDir, config::line};

type Values = BTreeMap<String, String>;

#[derive(Clone)]
pub(crate) struct PrimarySettings {
    node_dir: NodeDir,
    /// Those whose names `postgresql.conf` cannot hold, such as `a.b.c`. The primary has them from its arguments,
    /// and a node from a file that the extension reads as the server starts.
    from_start: Values,
}

impl PrimarySettings {
    pub(super) const FILE: &str = "primary.conf";

    /// Writes both files, for a server that has yet to start.
    pub(super) fn create(node_dir: &NodeDir, settings: &Values) -> Result<Self> {
        let created = Self { node_dir: node_dir.clone(), from_start: split(settings).1 };
        let pairs: String =
            created.from_start.iter().map(|(name, value)| format!("{name}\0{value}\0")).collect();
        node_dir.write_secret(&node_dir.file(START_SETTINGS_FILE), pairs.as_bytes())?;
        created.write(settings)?;
        Ok(created)
    }

    /// Writes the settings, which take effect at the next reload.
    pub(crate) fn write(&self, settings: &Values) -> Result<()> {
        let (reloadable, from_start) = split(settings);
        ensure!(
            from_start == self.from_start,
            "the primary has been started with other settings, so this node has to start again"
        );
        let lines: String = reloadable.iter().map(|(name, value)| line(name, value)).collect();
        self.node_dir.write_secret(&self.node_dir.file(Self::FILE), lines.as_bytes())
    }
}

fn split(settings: &Values) -> (Values, Values) {
    let is_word = |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_' || !c.is_ascii());
    settings.clone().into_iter().partition(|(name, _)| name.splitn(2, '.').all(is_word))
}
