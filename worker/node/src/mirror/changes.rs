//! The catalog rows that a delta adds, changes or removes.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use tailrace_model::{Delta, Objects, mirror::Layout};

pub(super) type ObjectDelta = Delta<String, Vec<u8>>;

/// The catalog rows that a delta changes.
pub(super) struct Changes<'a> {
    /// The catalogs that have a change.
    pub catalogs: Vec<CatalogChanges<'a>>,
}

pub(super) struct CatalogChanges<'a> {
    pub layout: &'a Layout,
    pub rows: Vec<RowChange<'a>>,
}

/// One row as JSON. At least one side is there.
pub(super) struct RowChange<'a> {
    pub before: Option<&'a str>,
    pub after: Option<&'a str>,
}

impl<'a> Changes<'a> {
    pub fn new(layouts: &'a [Layout], applied: &'a Objects, delta: &'a ObjectDelta) -> Result<Self> {
        let text = |value: Option<&'a Vec<u8>>| value.map(|value| str::from_utf8(value)).transpose();
        let mut catalogs = Vec::new();
        for layout in layouts {
            let rows = entries(delta, &layout.prefix())
                .map(|(key, after)| {
                    Ok(RowChange { before: text(applied.get(key))?, after: text(after.as_ref())? })
                })
                .collect::<Result<Vec<_>>>()?;
            if !rows.is_empty() {
                catalogs.push(CatalogChanges { layout, rows });
            }
        }
        Ok(Self { catalogs })
    }

    pub fn len(&self) -> usize {
        self.catalogs.iter().map(|catalog| catalog.rows.len()).sum()
    }

    /// Tells whether the rows are few enough to be looked up one by one, rather than joined with whole catalogs.
    pub fn are_few(&self) -> bool {
        self.len() <= 2000
    }

    pub fn of(&self, catalog: &str) -> Option<&CatalogChanges<'a>> {
        self.catalogs.iter().find(|changes| changes.layout.catalog.name == catalog)
    }
}

/// A row's columns, as text.
pub(super) struct Row<'a> {
    layout: &'a Layout,
    values: Vec<Option<String>>,
}

impl<'a> Row<'a> {
    pub fn parse(layout: &'a Layout, json: &str) -> Result<Self> {
        let values = serde_json::from_str(json)
            .with_context(|| format!("a damaged row of {}", layout.catalog.name))?;
        Ok(Self { layout, values })
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.columns().find(|(column, _)| *column == name)?.1
    }

    pub fn oid(&self, name: &str) -> Result<u32> {
        let oid = self.text(name).and_then(|oid| oid.parse().ok());
        oid.with_context(|| format!("a catalog row has no OID in {name}"))
    }

    pub fn columns(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        let names = self.layout.columns.iter().map(|column| column.name.as_str());
        names.zip(self.values.iter().map(Option::as_deref))
    }
}

pub(super) fn entries<'a, V>(
    map: &'a BTreeMap<String, V>,
    prefix: &str,
) -> impl Iterator<Item = (&'a String, &'a V)> {
    map.range(prefix.to_owned()..).take_while(move |(key, _)| key.starts_with(prefix))
}

/// Leaves in `delta` only what differs from `applied`. If it is `complete`, what it lacks is removed.
pub(super) fn reduce(delta: &mut ObjectDelta, applied: &Objects, complete: bool) {
    if complete {
        let gone = Vec::from_iter(applied.keys().filter(|&key| !delta.contains_key(key)).cloned());
        delta.extend(gone.into_iter().map(|key| (key, None)));
    }
    delta.retain(|key, value| applied.get(key) != value.as_ref());
}
