//! Reads the catalog at a version.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use tailrace_model::{Delta, Objects, TableId, TableSchema, UserType, Xid};
use tailrace_store::Root;

use super::{
    Catalog, Change, Loaded, history,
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
    pub(crate) fn load(&self, xid: Xid) -> Result<Loaded> {
        let snapshot = self.snapshot();
        let mut roots = BTreeMap::new();
        for (id, names) in snapshot.all(&SystemTable::TableNames.prefix(), xid)? {
            roots.insert(TableId(id), Arc::new(snapshot.with_contents(snapshot.complete(names, xid)?, xid)?));
        }
        let mut objects = snapshot.objects(xid)?;
        objects.retain(|name, _| !name.starts_with(history::PREFIX));
        Ok(Loaded {
            roots,
            objects,
            types: snapshot.all(&SystemTable::UserTypes.prefix(), xid)?,
            namespaces: snapshot.all(&SystemTable::NamespaceNames.prefix(), xid)?,
        })
    }

    /// What nodes mirror at a version, or only what has changed since an earlier one. `None` if that is no
    /// longer known.
    pub(crate) fn objects(&self, xid: Xid, since: Option<Xid>) -> Result<Option<Delta<String, Vec<u8>>>> {
        let Some(View { snapshot, stamp: Stamp { xid, .. } }) = self.view(xid)? else { return Ok(None) };
        let Some(since) = since else {
            return Ok(Some(snapshot.objects(xid)?.into_iter().map(|(name, it)| (name, Some(it))).collect()));
        };
        if since > xid || snapshot.get(JOURNAL_START_KEY.as_bytes())? > Some(since) {
            return Ok(None);
        }
        let mut changes = Delta::new();
        for id in snapshot.written(since.next(), xid)? {
            if let Some(name) = object_name(&id) {
                changes.insert(name.to_owned(), snapshot.find(&id, xid, |record| Ok(record.value.to_vec()))?);
            }
        }
        Ok(Some(changes))
    }

    /// The last finalized version at or before `xid`, if it is kept.
    pub(crate) fn view(&self, xid: Xid) -> Result<Option<View<'_>>> {
        let snapshot = self.snapshot();
        Ok(snapshot.finalized(xid)?.map(|version| View { snapshot, stamp: version.stamp }))
    }

    /// The oldest and the newest version that have a [`View`].
    pub(crate) fn retained(&self) -> Result<Option<(Xid, Xid)>> {
        let (snapshot, mut oldest) = (self.snapshot(), None);
        snapshot.versions(|version| {
            oldest = version.finalized.then_some(version.stamp.xid);
            oldest.is_none()
        })?;
        let newest = snapshot.finalized(Xid(u64::MAX))?;
        Ok(oldest.zip(newest.map(|newest| newest.stamp.xid)))
    }
}

impl View<'_> {
    pub(crate) fn schema(&self, table: TableId) -> Result<Option<TableSchema>> {
        self.snapshot.schema(table, self.stamp.xid)
    }

    pub(crate) fn root(&self, table: TableId) -> Result<Option<Root>> {
        self.snapshot.root(table, self.stamp.xid)
    }

    pub(crate) fn stats(&self, table: TableId) -> Result<Option<Stats>> {
        self.snapshot.one(&SystemTable::TableStats.id(table.0), self.stamp.xid)
    }

    /// By id, with those that were dropped in a version that is still kept.
    pub(crate) fn index_names(&self, table: TableId) -> Result<BTreeMap<u32, IndexName>> {
        let mut names = BTreeMap::new();
        self.snapshot.each_at(&SystemTable::IndexNames.id(table.0), self.stamp.xid, |record| {
            names.insert(record.last_number(), record.decode()?);
            Ok(())
        })?;
        Ok(names)
    }

    pub(crate) fn user_type(&self, id: u32) -> Result<Option<UserType>> {
        self.snapshot.one(&SystemTable::UserTypes.id(id), self.stamp.xid)
    }

    pub(crate) fn namespace(&self, id: u32) -> Result<Option<String>> {
        self.snapshot.one(&SystemTable::NamespaceNames.id(id), self.stamp.xid)
    }

    /// Each version at which the table appeared, with the one at which it was gone again. Later versions
    /// than the view's count too.
    pub(crate) fn existence(&self, table: TableId) -> Result<Vec<(Stamp, Option<Stamp>)>> {
        let mut ranges = Vec::new();
        self.snapshot.records(&SystemTable::Existence.id(table.0), Xid(0), |record| {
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
        last: Xid,
        limit: usize,
    ) -> Result<(StampedChanges, Option<Xid>)> {
        let (mut changes, mut stopped_at) = (StampedChanges::new(), None);
        self.snapshot.records(&SystemTable::Changes.id(table.0), self.stamp.xid.next(), |record| {
            if record.stamp.xid > last {
                return Ok(false);
            }
            if changes.len() >= limit {
                stopped_at = changes.last().map(|(stamp, _)| stamp.xid);
                return Ok(false);
            }
            changes.extend(record.decode::<Vec<Change>>()?.into_iter().map(|change| (record.stamp, change)));
            Ok(true)
        })?;
        Ok((changes, stopped_at))
    }
}

impl Snapshot<'_> {
    pub(super) fn root(&self, table: TableId, xid: Xid) -> Result<Option<Root>> {
        self.schema(table, xid)?.map(|schema| self.with_contents(schema, xid)).transpose()
    }

    fn schema(&self, table: TableId, xid: Xid) -> Result<Option<TableSchema>> {
        self.one(&SystemTable::TableNames.id(table.0), xid)?
            .map(|names| self.complete(names, xid))
            .transpose()
    }

    fn complete(&self, names: TableSchema, xid: Xid) -> Result<TableSchema> {
        Ok(TableSchema {
            columns: self.all(&SystemTable::Schemas.id(names.id.0), xid)?.into_values().collect(),
            indexes: self.all(&SystemTable::Indexes.id(names.id.0), xid)?.into_values().collect(),
            ..names
        })
    }

    fn with_contents(&self, schema: TableSchema, xid: Xid) -> Result<Root> {
        let contents = self.one(&SystemTable::TableRoots.id(schema.id.0), xid)?;
        let contents =
            contents.with_context(|| format!("the catalog has lost the root of {}", schema.name))?;
        Ok(Root { schema: Arc::new(schema), contents })
    }

    fn objects(&self, xid: Xid) -> Result<Objects> {
        let mut objects = Vec::new();
        self.each_at(&SystemTable::Objects.prefix(), xid, |record| {
            if record.exists {
                let name = object_name(record.id).context("the catalog has a damaged name")?;
                objects.push((name.to_owned(), record.value.to_vec()));
            }
            Ok(())
        })?;
        Ok(objects.into_iter().collect())
    }

    fn one<T: DeserializeOwned>(&self, id: &[u8], xid: Xid) -> Result<Option<T>> {
        self.find(id, xid, |record| record.decode())
    }

    fn all<T: DeserializeOwned>(&self, prefix: &[u8], xid: Xid) -> Result<BTreeMap<u32, T>> {
        let mut found = BTreeMap::new();
        self.each_at(prefix, xid, |record| {
            if record.exists {
                found.insert(record.last_number(), record.decode()?);
            }
            Ok(())
        })?;
        Ok(found)
    }
}
