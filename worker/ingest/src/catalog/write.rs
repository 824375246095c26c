//! Turns a checkpoint into records.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::SystemTime,
};

use anyhow::Result;
use rocksdb::WriteBatch;
use serde::Serialize;
use tailrace_model::{TableId, TableSchema, Version};
use tailrace_store::{Manifest, Readiness, graph_list};

use super::{
    CHECKPOINT_KEY, Catalog, Checkpoint, Definitions, GraphsChange, TableChange, history,
    records::{IndexName, IndexState, Record, Snapshot, Stamp, Stats, SystemTable, object_id},
    versions::{Ids, JOURNAL_START_KEY, VersionRecord, encode_journal},
};

/// The tables that staged versions have changed.
const STAGED_KEY: &str = "meta/staged";
/// How many entries the history has ever had.
const HISTORY_KEY: &str = "meta/history";

impl Catalog {
    /// Records a checkpoint with what has changed since the last.
    pub(crate) fn write(
        &self,
        checkpoint: &Checkpoint,
        tables: &[TableChange<'_>],
        graphs: Option<GraphsChange<'_>>,
        definitions: &Definitions,
    ) -> Result<()> {
        let (snapshot, version) = (self.snapshot(), checkpoint.version);
        // A checkpoint can repeat the last one's version, when only its place in the log has moved.
        let repeated: Option<VersionRecord> = snapshot.get(&SystemTable::Versions.at(version))?;
        let version_record = VersionRecord {
            stamp: repeated.map_or(Stamp { version, lsn: checkpoint.lsn }, |repeated| repeated.stamp),
            time: SystemTime::now(),
            finalized: !checkpoint.schema_is_stale || repeated.is_some_and(|repeated| repeated.finalized),
            ready: checkpoint.ready,
        };
        let mut writer =
            Writer { batch: WriteBatch::default(), version_record, ids: snapshot.written(version, version)? };
        for table in tables {
            let contents = [table.before, table.after].map(|side| side.map(|manifest| &manifest.contents));
            writer.update(SystemTable::TableManifests.id(table.id.0), contents)?;
        }
        if let Some(graphs) = graphs {
            writer.update(SystemTable::TableManifests.id(graph_list::ENCODED_ID.0), graphs.contents())?;
        }
        let placeholders = graphs.map(GraphsChange::placeholders);
        let of_graphs = placeholders.iter().map(|[before, after]| TableChange {
            id: graph_list::ENCODED_ID,
            before: before.as_ref(),
            after: after.as_ref(),
        });
        let tables = &Vec::from_iter(of_graphs.chain(tables.iter().copied()));
        tables.iter().try_for_each(|table| writer.table(table))?;
        writer.definitions(definitions)?;

        let mut staged: BTreeSet<TableId> = snapshot.get(STAGED_KEY.as_bytes())?.unwrap_or_default();
        if checkpoint.schema_is_stale {
            staged.extend(tables.iter().filter(|it| history::may_differ(it)).map(|table| table.id));
            writer.batch.put(STAGED_KEY, serde_json::to_vec(&staged)?);
        } else {
            writer.finalize(&snapshot, tables, staged)?;
        }

        let Writer { mut batch, ids, .. } = writer;
        if snapshot.get::<Version>(JOURNAL_START_KEY.as_bytes())?.is_some() {
            batch.put(SystemTable::Journal.at(version), encode_journal(&ids));
        } else if !ids.is_empty() {
            // The first records replace nothing, and their journal would name the whole catalog.
            batch.put(JOURNAL_START_KEY, serde_json::to_vec(&version)?);
        }
        batch.put(SystemTable::Versions.at(version), serde_json::to_vec(&version_record)?);
        batch.put(CHECKPOINT_KEY, serde_json::to_vec(checkpoint)?);
        self.commit(batch)
    }
}

struct Writer {
    batch: WriteBatch,
    version_record: VersionRecord,
    ids: Ids,
}

impl Writer {
    /// Writes all of a table's records but its contents.
    fn table(&mut self, &TableChange { id, before, after }: &TableChange<'_>) -> Result<()> {
        let sides = [before, after];
        self.update(SystemTable::TableStats.id(id.0), sides.map(|manifest| manifest.and_then(stats)))?;
        self.index_names(id, sides)?;
        if before.zip(after).is_some_and(|(before, after)| Arc::ptr_eq(&before.schema, &after.schema)) {
            return Ok(());
        }
        let schemas = sides.map(|manifest| manifest.map(|manifest| &*manifest.schema));
        let names =
            |schema: &TableSchema| TableSchema { columns: Vec::new(), indexes: Vec::new(), ..schema.clone() };
        self.update(SystemTable::TableNames.id(id.0), schemas.map(|schema| schema.map(names)))?;
        for (number, column) in history::columns(schemas) {
            self.update(SystemTable::Schemas.sub_id(id, number.cast_unsigned().into()), column)?;
        }
        for (index_id, index) in history::indexes(schemas) {
            self.update(SystemTable::Indexes.sub_id(id, index_id), index)?;
        }
        Ok(())
    }

    fn index_names(&mut self, table: TableId, manifests: [Option<&Manifest>; 2]) -> Result<()> {
        let [before, after] = manifests.map(|manifest| manifest.map(index_names).unwrap_or_default());
        for (&index, name) in &after {
            self.update(SystemTable::IndexNames.sub_id(table, index), [before.get(&index), Some(name)])?;
        }
        for (index, name) in before.into_iter().filter(|(index, _)| !after.contains_key(index)) {
            let id = SystemTable::IndexNames.sub_id(table, index);
            self.batch
                .put([SystemTable::Dropping.at(self.version_record.stamp.version), id.clone()].concat(), []);
            self.put(id, false, &serde_json::to_vec(&IndexName { state: IndexState::BeingDeleted, ..name })?);
        }
        Ok(())
    }

    fn definitions(&mut self, Definitions { objects, types, namespaces }: &Definitions) -> Result<()> {
        for (name, value) in objects {
            self.put(object_id(name), value.is_some(), value.as_deref().unwrap_or_default());
        }
        for (&id, user_type) in types {
            self.set(SystemTable::UserTypes.id(id), user_type.as_ref())?;
        }
        namespaces
            .iter()
            .try_for_each(|(&id, name)| self.set(SystemTable::NamespaceNames.id(id), name.as_ref()))
    }

    /// Records how the tables differ from the last finalized version. What was staged and undone since then
    /// leaves no trace.
    fn finalize(
        &mut self,
        snapshot: &Snapshot<'_>,
        tables: &[TableChange<'_>],
        staged: BTreeSet<TableId>,
    ) -> Result<()> {
        let version = self.version_record.stamp.version;
        let base = snapshot.finalized(version)?;
        let mut entries = Vec::new();
        for table in tables.iter().filter(|table| !staged.contains(&table.id) && history::may_differ(table)) {
            self.finalize_table(table, base, &mut entries)?;
        }
        let written: BTreeMap<_, _> = tables.iter().map(|table| (table.id, table.after)).collect();
        for &id in &staged {
            let before = base.map(|base| snapshot.manifest(id, base.stamp.version)).transpose()?.flatten();
            let last_staged = snapshot.manifest(id, version)?;
            let after = written.get(&id).copied().unwrap_or(last_staged.as_ref());
            self.finalize_table(&TableChange { id, before: before.as_ref(), after }, base, &mut entries)?;
        }
        if !staged.is_empty() {
            self.batch.delete(STAGED_KEY);
        }
        self.extend_history(snapshot, &entries)
    }

    fn finalize_table(
        &mut self,
        table: &TableChange<'_>,
        base: Option<VersionRecord>,
        entries: &mut Vec<Vec<u8>>,
    ) -> Result<()> {
        if table.before.is_some() != table.after.is_some() {
            self.put(SystemTable::Existence.id(table.id.0), table.after.is_some(), &[]);
        }
        // The tables that are there at the start, and their first copy, are no changes.
        let (Some(base), Some(manifest)) = (base, table.after.or(table.before)) else { return Ok(()) };
        let mut changes = history::changes(table);
        changes.retain(|change| base.ready || change.kind != history::ChangeKind::Resync);
        if changes.is_empty() {
            return Ok(());
        }
        self.put(SystemTable::Changes.id(table.id.0), false, &serde_json::to_vec(&changes)?);
        if !manifest.schema.is_system() {
            entries.extend(changes.iter().map(|change| change.entry(&manifest.schema, &self.version_record)));
        }
        Ok(())
    }

    fn extend_history(&mut self, snapshot: &Snapshot<'_>, entries: &[Vec<u8>]) -> Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        let mut count: u64 = snapshot.get(HISTORY_KEY.as_bytes())?.unwrap_or(0);
        for entry in entries {
            self.put(object_id(&history::name(count)), true, entry);
            if let Some(expired) = count.checked_sub(history::LENGTH) {
                self.put(object_id(&history::name(expired)), false, &[]);
            }
            count += 1;
        }
        self.batch.put(HISTORY_KEY, serde_json::to_vec(&count)?);
        Ok(())
    }

    fn update<T: PartialEq + Serialize>(
        &mut self,
        id: Vec<u8>,
        [before, after]: [Option<T>; 2],
    ) -> Result<()> {
        if before == after { Ok(()) } else { self.set(id, after) }
    }

    fn set(&mut self, id: Vec<u8>, value: Option<impl Serialize>) -> Result<()> {
        let value = value.as_ref().map(serde_json::to_vec).transpose()?;
        self.put(id, value.is_some(), &value.unwrap_or_default());
        Ok(())
    }

    fn put(&mut self, id: Vec<u8>, exists: bool, value: &[u8]) {
        let record = Record { id: &id, stamp: self.version_record.stamp, exists, value };
        self.batch.put(record.key(), record.stored_value());
        self.ids.insert(id);
    }
}

fn stats(manifest: &Manifest) -> Option<Stats> {
    manifest.rows().map(|rows| Stats { live_rows: rows.live_rows, next_row: rows.next_row })
}

fn index_names(manifest: &Manifest) -> BTreeMap<u32, IndexName> {
    let names = manifest.schema.indexes.iter().map(|index| {
        let (state, unusable) = match manifest.index_readiness(index) {
            Readiness::Ready => (IndexState::Ready, None),
            Readiness::Building => (IndexState::NotReady, None),
            Readiness::Unusable(why) => (IndexState::NotReady, Some(why)),
        };
        (index.id, IndexName { name: index.name.clone(), unique: index.unique, state, unusable })
    });
    names.collect()
}
