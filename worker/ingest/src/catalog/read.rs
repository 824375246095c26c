//! Reads the catalog at a version.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use tailrace_model::{Delta, Objects, TableId, TableSchema, UserType, Version};
use tailrace_store::{Manifest, graph_list};

use super::{
    Catalog, Change, Loaded, graphs, history,
    records::{IndexName, Snapshot, Stamp, Stats, SystemTable, object_name},
    versions::JOURNAL_START_KEY,
};

type StampedChanges = Vec<(Stamp, Change)>;

/// The catalog at one finalized version.
pub(crate) struct View<'a> {
    snapshot: Snapshot<'a>,
    pub(crate) stamp: Stamp,
}

impl Catalog {
    /// What was written up to a checkpoint, staged or not.
    pub(crate) fn load(&self, version: Version) -> Result<Loaded> {
        let snapshot = self.snapshot();
        let mut manifests = BTreeMap::new();
        for (id, names) in snapshot.all(&SystemTable::TableNames.prefix(), version)? {
            manifests.insert(
                TableId(id),
                Arc::new(snapshot.with_contents(snapshot.complete(names, version)?, version)?),
            );
        }
        manifests.remove(&graph_list::ENCODED_ID);
        Ok(Loaded {
            manifests,
            graphs: snapshot.graphs(version)?.into(),
            objects: snapshot.primary_objects(version)?,
            types: snapshot.all(&SystemTable::UserTypes.prefix(), version)?,
            namespaces: snapshot.all(&SystemTable::NamespaceNames.prefix(), version)?,
        })
    }

    /// Only the objects of [`Self::load`].
    pub(crate) fn load_objects(&self, version: Version) -> Result<Objects> {
        self.snapshot().primary_objects(version)
    }

    /// What nodes mirror at a version, or only what has changed since an earlier one. `None` if that is no
    /// longer known.
    pub(crate) fn objects(
        &self,
        version: Version,
        since: Option<Version>,
    ) -> Result<Option<Delta<String, Vec<u8>>>> {
        let Some(View { snapshot, stamp: Stamp { version, .. } }) = self.view(version)? else {
            return Ok(None);
        };
        let Some(since) = since else {
            return Ok(Some(
                snapshot.objects(version)?.into_iter().map(|(name, it)| (name, Some(it))).collect(),
            ));
        };
        if since > version || snapshot.get(JOURNAL_START_KEY.as_bytes())? > Some(since) {
            return Ok(None);
        }
        let mut changes = Delta::new();
        for id in snapshot.written(since.next(), version)? {
            if let Some(name) = object_name(&id) {
                changes.insert(
                    name.to_owned(),
                    snapshot.find(&id, version, |record| Ok(record.value.to_vec()))?,
                );
            }
        }
        Ok(Some(changes))
    }

    /// The last finalized version at or before `version`, if it is kept.
    pub(crate) fn view(&self, version: Version) -> Result<Option<View<'_>>> {
        let snapshot = self.snapshot();
        Ok(snapshot.finalized(version)?.map(|version_record| View { snapshot, stamp: version_record.stamp }))
    }

    /// The oldest and the newest version that have a [`View`].
    pub(crate) fn retained(&self) -> Result<Option<(Version, Version)>> {
        let (snapshot, mut oldest) = (self.snapshot(), None);
        snapshot.versions(|version_record| {
            oldest = version_record.finalized.then_some(version_record.stamp.version);
            oldest.is_none()
        })?;
        let newest = snapshot.finalized(Version(u64::MAX))?;
        Ok(oldest.zip(newest.map(|newest| newest.stamp.version)))
    }
}

impl View<'_> {
    pub(crate) fn schema(&self, table: TableId) -> Result<Option<TableSchema>> {
        self.snapshot.schema(table, self.stamp.version)
    }

    pub(crate) fn manifest(&self, table: TableId) -> Result<Option<Manifest>> {
        match table {
            graph_list::ENCODED_ID => Ok(None),
            _ => self.snapshot.manifest(table, self.stamp.version),
        }
    }

    /// Returns a table's manifest, or the list of graphs, as nodes receive it.
    pub(crate) fn encoded_manifest(&self, table: TableId) -> Result<Option<Vec<u8>>> {
        if table == graph_list::ENCODED_ID {
            let encoded = graph_list::encode(&self.snapshot.graphs(self.stamp.version)?)?;
            return Ok(Some(encoded).filter(|encoded| !encoded.is_empty()));
        }
        Ok(self.manifest(table)?.map(|manifest| manifest.encode()).transpose()?)
    }

    pub(crate) fn stats(&self, table: TableId) -> Result<Option<Stats>> {
        self.snapshot.one(&SystemTable::TableStats.id(table.0), self.stamp.version)
    }

    /// By id, with those that were dropped in a version that is still kept.
    pub(crate) fn index_names(&self, table: TableId) -> Result<BTreeMap<u32, IndexName>> {
        let mut names = BTreeMap::new();
        self.snapshot.each_at(&SystemTable::IndexNames.id(table.0), self.stamp.version, |record| {
            names.insert(record.last_number(), record.decode()?);
            Ok(())
        })?;
        Ok(names)
    }

    pub(crate) fn user_type(&self, id: u32) -> Result<Option<UserType>> {
        self.snapshot.one(&SystemTable::UserTypes.id(id), self.stamp.version)
    }

    pub(crate) fn namespace(&self, id: u32) -> Result<Option<String>> {
        self.snapshot.one(&SystemTable::NamespaceNames.id(id), self.stamp.version)
    }

    /// Each version at which the table appeared, with the one at which it was gone again. Later versions
    /// than the view's count too.
    pub(crate) fn existence(&self, table: TableId) -> Result<Vec<(Stamp, Option<Stamp>)>> {
        let mut ranges = Vec::new();
        self.snapshot.records(&SystemTable::Existence.id(table.0), Version(0), |record| {
            if record.exists {
                ranges.push((record.stamp, None));
            } else if let Some((_, end)) = ranges.last_mut() {
                *end = Some(record.stamp);
            }
            Ok(true)
        })?;
        Ok(ranges)
    }

    /// The table's changes after this version and up to `last`. Whole versions are taken until there are
    /// `limit` changes. If more follow, the last version taken is returned too.
    pub(crate) fn changes(
        &self,
        table: TableId,
        last: Version,
        limit: usize,
    ) -> Result<(StampedChanges, Option<Version>)> {
        let (mut changes, mut stopped_at) = (StampedChanges::new(), None);
        self.snapshot.records(&SystemTable::Changes.id(table.0), self.stamp.version.next(), |record| {
            if record.stamp.version > last {
                return Ok(false);
            }
            if changes.len() >= limit {
                stopped_at = changes.last().map(|(stamp, _)| stamp.version);
                return Ok(false);
            }
            changes.extend(record.decode::<Vec<Change>>()?.into_iter().map(|change| (record.stamp, change)));
            Ok(true)
        })?;
        Ok((changes, stopped_at))
    }
}

impl Snapshot<'_> {
    pub(super) fn manifest(&self, table: TableId, version: Version) -> Result<Option<Manifest>> {
        self.schema(table, version)?.map(|schema| self.with_contents(schema, version)).transpose()
    }

    fn schema(&self, table: TableId, version: Version) -> Result<Option<TableSchema>> {
        self.one(&SystemTable::TableNames.id(table.0), version)?
            .map(|names| self.complete(names, version))
            .transpose()
    }

    fn complete(&self, names: TableSchema, version: Version) -> Result<TableSchema> {
        Ok(TableSchema {
            columns: self.all(&SystemTable::Schemas.id(names.id.0), version)?.into_values().collect(),
            indexes: self.all(&SystemTable::Indexes.id(names.id.0), version)?.into_values().collect(),
            ..names
        })
    }

    fn with_contents(&self, schema: TableSchema, version: Version) -> Result<Manifest> {
        if schema.id == graph_list::ENCODED_ID {
            return Ok(graphs::placeholder());
        }
        let contents = self.one(&SystemTable::TableManifests.id(schema.id.0), version)?;
        let contents =
            contents.with_context(|| format!("the catalog has lost the manifest of {}", schema.name))?;
        Ok(Manifest { schema: Arc::new(schema), contents })
    }

    /// The objects that came from the primary, so without the history's entries.
    fn primary_objects(&self, version: Version) -> Result<Objects> {
        let mut objects = self.objects(version)?;
        objects.retain(|name, _| !name.starts_with(history::PREFIX));
        Ok(objects)
    }

    fn objects(&self, version: Version) -> Result<Objects> {
        let mut objects = Vec::new();
        self.each_at(&SystemTable::Objects.prefix(), version, |record| {
            if record.exists {
                let name = object_name(record.id).context("the catalog has a damaged name")?;
                objects.push((name.to_owned(), record.value.to_vec()));
            }
            Ok(())
        })?;
        Ok(objects.into_iter().collect())
    }

    fn one<T: DeserializeOwned>(&self, id: &[u8], version: Version) -> Result<Option<T>> {
        self.find(id, version, |record| record.decode())
    }

    fn all<T: DeserializeOwned>(&self, prefix: &[u8], version: Version) -> Result<BTreeMap<u32, T>> {
        let mut found = BTreeMap::new();
        self.each_at(prefix, version, |record| {
            if record.exists {
                found.insert(record.last_number(), record.decode()?);
            }
            Ok(())
        })?;
        Ok(found)
    }
}
