//! What each replica keeps on disk.

use std::{collections::BTreeMap, fs, path::Path};

use anyhow::{Context, Result};
use tailrace_testkit::Postgres;

/// Ingest empties these at each start.
const NOT_DURABLE: [&str; 2] = ["write-cache", "reserve"];

/// Bytes by kind.
#[derive(Default)]
pub struct Size(BTreeMap<String, u64>);

impl Size {
    /// The data folder of a `tailrace run` that has stopped.
    pub fn of_tailrace(data_dir: &Path) -> Result<Self> {
        let mut size = Self::default();
        for (name, bytes) in entries(&data_dir.join("ingest"))? {
            if name != "segments" && !NOT_DURABLE.contains(&name.as_str()) {
                size.0.insert(name, bytes);
            }
        }
        for (name, bytes) in entries(&data_dir.join("ingest/segments"))? {
            let ending = name.rsplit('.').next().unwrap_or_default();
            *size.0.entry(format!("segments/*.{ending}")).or_default() += bytes;
        }
        Ok(size)
    }

    /// The standby's data folder without its WAL, whose size depends on settings and not on the data.
    pub fn of_standby(standby: &Postgres) -> Result<Self> {
        let entries = entries(&standby.data_dir())?;
        let mut rest: u64 = entries.iter().filter(|(name, _)| name != "pg_wal").map(|(_, bytes)| bytes).sum();
        let mut size = Self::default();
        for (kind, function) in [("tables", "pg_table_size"), ("indexes", "pg_indexes_size")] {
            let bytes =
                standby.sql(&format!("SELECT sum({function}(relid)) FROM pg_stat_user_tables"))?.parse()?;
            rest = rest.checked_sub(bytes).context("the standby's folder is smaller than its tables")?;
            size.0.insert(kind.to_owned(), bytes);
        }
        size.0.insert("the rest".to_owned(), rest);
        Ok(size)
    }

    pub fn megabytes(&self) -> f64 {
        self.0.values().sum::<u64>() as f64 / 1e6
    }

    pub fn breakdown(&self) -> String {
        let parts = self.0.iter().map(|(kind, &bytes)| format!("{kind} {:.1} MB", bytes as f64 / 1e6));
        Vec::from_iter(parts).join(", ")
    }
}

/// Each name in a folder, with the length of all files under it.
fn entries(folder: &Path) -> Result<Vec<(String, u64)>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))? {
        let entry = entry?;
        let metadata = entry.metadata()?;
        let bytes = if metadata.is_dir() {
            entries(&entry.path())?.iter().map(|(_, bytes)| bytes).sum()
        } else {
            metadata.len()
        };
        found.push((entry.file_name().to_string_lossy().into_owned(), bytes));
    }
    Ok(found)
}
