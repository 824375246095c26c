//! Finalizes schema changes, by adopting snapshots of the primary's catalog.
//!
//! Why no version mixes an old schema with new rows. A trigger announces each schema change within its
//! transaction. From that commit on the schema is stale, and nodes get nothing. A catalog snapshot ends that only once
//! the reader has passed its horizon, and only if its snapshot sees every announced change: then it shows
//! exactly the changes that the reader has passed. Each table's stored columns are then compared with it,
//! so a DDL message that was wrong or missing costs a copy and never gives wrong rows.
//!
//! A catalog snapshot with a scope looks only at some relations. It counts only if those include the scope of every DDL
//! message passed. A change that it saw in part committed before its horizon, so that change's DDL message is among
//! them.
//!
//! Why a stream of schema changes cannot keep the schema stale. While it is, and no catalog snapshot is at hand, the
//! next change is held back, so the catalog snapshot that comes finds the reader short of its horizon. Once a scope has
//! proved too narrow, catalog snapshots have none until one is adopted.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet, VecDeque},
    mem,
    sync::Arc,
};

use anyhow::Result;
use tailrace_model::{
    Delta, Lsn, Objects, PgSnapshot, PgXid, TableId, TableSchema, TypeForm, UserType, mirror::EXCLUDED_TABLES,
};
use tailrace_source::{CatalogSnapshot, MAX_SCOPE, NewFile};
use tailrace_store::Contents;

use super::{
    Reader,
    table::{State, Table},
};
use crate::{
    catalog::Definitions,
    checkpoint::{Checkpoint, Staged},
    continuity::Gap,
    faults::Fault,
};

pub(super) struct Schema {
    /// While the schema is stale: the transactions that changed it.
    pub(super) unseen: Option<Vec<PgXid>>,
    /// The relations that their DDL messages name. None if that may not be all.
    pub(super) scope: Option<BTreeSet<u32>>,
    /// A catalog snapshot was passed over because the scope had grown meanwhile.
    scope_was_outrun: bool,
    pub(super) staged: Staged,
    /// Catalog snapshots that answer an earlier request lack some of what is staged.
    pub(super) least_request: u64,
    /// Tables whose stored columns DDL messages have changed.
    pub(super) reshaped: BTreeSet<TableId>,
    /// At most three, which wait for their horizons.
    catalog_snapshots: VecDeque<Waiting>,
    /// Catalog snapshots that were passed but could not be adopted, as one. The next builds on them.
    passed_over: Option<CatalogSnapshot>,
    /// How far the primary had got before the last poll, which counts once the catalog snapshots before it are adopted.
    pub(super) polled: Lsn,
    /// The `xmin` of the last full scan that was adopted.
    pub(super) counted: PgXid,
    pub(super) objects: Objects,
    pub(super) types: BTreeMap<u32, UserType>,
    namespaces: BTreeMap<u32, String>,
    /// What the next checkpoint must record.
    pub(super) unrecorded: Definitions,
}

struct Waiting {
    catalog: CatalogSnapshot,
    /// The last request that was made before it began.
    request: u64,
    /// As it was when the catalog snapshot came.
    polled: Lsn,
}

impl Schema {
    pub(super) fn resume(
        checkpoint: &Checkpoint,
        objects: Objects,
        types: BTreeMap<u32, UserType>,
        namespaces: BTreeMap<u32, String>,
    ) -> Self {
        let unseen = checkpoint.schema_is_stale.then(Vec::new);
        let (reshaped, catalog_snapshots, passed_over, polled, unrecorded) = Default::default();
        let staged = checkpoint.staged.clone();
        Self {
            scope: unseen.is_none().then(BTreeSet::new),
            scope_was_outrun: false,
            unseen,
            staged,
            least_request: 0,
            reshaped,
            catalog_snapshots,
            passed_over,
            polled,
            counted: checkpoint.counted,
            objects,
            types,
            namespaces,
            unrecorded,
        }
    }

    pub(super) fn is_stale(&self) -> bool {
        self.unseen.is_some()
    }

    pub(super) fn awaits_catalog_snapshot(&self) -> bool {
        self.is_stale() && self.catalog_snapshots.is_empty()
    }

    /// Whether the next catalog snapshot must be looked at before the commit that ends here.
    pub(super) fn ends_before(&self, end: Lsn) -> bool {
        self.catalog_snapshots.front().is_some_and(|next| next.catalog.horizon < end)
    }

    /// `None` stands for all relations.
    pub(super) fn widen_scope(&mut self, named: Option<impl ExactSizeIterator<Item = u32>>) {
        match (&mut self.scope, named) {
            (Some(all), Some(named)) if all.len() + named.len() <= MAX_SCOPE => all.extend(named),
            (all, _) => *all = None,
        }
    }

    /// The last poll that counts. Later catalog snapshots do not hold it back, since statistics can bring one every
    /// second.
    pub(super) fn settled_poll(&self) -> Option<Lsn> {
        let polled = self.catalog_snapshots.front().map_or(self.polled, |next| next.polled);
        (!self.is_stale() && self.passed_over.is_none()).then_some(polled)
    }

    /// The oldest stays as it is, so that a reader that is always behind still reaches one. A catalog snapshot of
    /// statistics alone joins only its like, because the joined catalog snapshot has the later one's scope.
    fn add(&mut self, mut catalog: CatalogSnapshot, request: u64) {
        let is_narrowest = |catalog: &CatalogSnapshot| catalog.scope.as_ref().is_some_and(BTreeSet::is_empty);
        let (joins_any, mut polled) = (!is_narrowest(&catalog), self.polled);
        while self.catalog_snapshots.len() > 1
            && let Some(earlier) =
                self.catalog_snapshots.pop_back_if(|it| joins_any || is_narrowest(&it.catalog))
        {
            (catalog, polled) = (followed_by(Some(earlier.catalog), catalog), earlier.polled);
        }
        self.catalog_snapshots.push_back(Waiting { catalog, request, polled });
    }
}

fn followed_by(earlier: Option<CatalogSnapshot>, mut later: CatalogSnapshot) -> CatalogSnapshot {
    let Some(mut both) = earlier else { return later };
    // A table may have had several files meanwhile, and only those that kept the rows make a chain.
    for (id, table) in &later.tables {
        let before = both.tables.get(id).and_then(Option::as_ref);
        if table.as_ref().zip(before).is_some_and(|(now, before)| now.file != before.file) {
            let kept_rows = both.new_files.remove(id).is_none_or(|first| first.has_old_rows);
            later.new_files.entry(*id).and_modify(|last| last.has_old_rows &= kept_rows);
        }
    }
    both.new_files.append(&mut later.new_files);
    if later.complete {
        return CatalogSnapshot { new_files: both.new_files, ..later };
    }
    both.objects.extend(later.objects);
    both.tables.extend(later.tables);
    both.types.extend(later.types);
    both.namespaces.extend(later.namespaces);
    CatalogSnapshot {
        scope: later.scope,
        format: later.format,
        key: later.key,
        began: later.began,
        snapshot: later.snapshot,
        horizon: later.horizon,
        next_xid: later.next_xid,
        ..both
    }
}

/// Applies a catalog snapshot's entries to a map, and returns those that changed it.
fn merge<K: Ord + Clone, V: PartialEq + Clone>(
    map: &mut BTreeMap<K, V>,
    mut read: Delta<K, V>,
    complete: bool,
) -> Delta<K, V> {
    if complete {
        let gone: Vec<_> = map.keys().filter(|key| !read.contains_key(key)).cloned().collect();
        read.extend(gone.into_iter().map(|key| (key, None)));
    }
    read.retain(|key, value| map.get(key) != value.as_ref());
    for (key, value) in &read {
        match value {
            Some(value) => map.insert(key.clone(), value.clone()),
            None => map.remove(key),
        };
    }
    read
}

impl Reader {
    pub(super) fn add_catalog_snapshot(&mut self, catalog: CatalogSnapshot, request: u64) -> Result<(), Gap> {
        if self.transactions.signing_key.as_ref().is_some_and(|key| catalog.key.as_ref() != Some(key)) {
            return Err(Gap::new(Fault::SetupAltered, "Tailrace's triggers or publication were altered"));
        }
        self.schema.add(catalog, request);
        Ok(())
    }

    pub(super) fn adopt_catalog_snapshots(&mut self) -> Result<()> {
        // Nothing commits between where the reader is and a commit that it holds back.
        let passed = self.held.as_ref().map_or(self.lsn, |next| Lsn(next.end.0 - 1));
        while let Some(Waiting { catalog, request, .. }) =
            self.schema.catalog_snapshots.pop_front_if(|it| it.catalog.horizon <= passed)
        {
            let catalog = followed_by(self.schema.passed_over.take(), catalog);
            if self.transactions.signing_key.is_none() {
                self.take_key(catalog);
                continue;
            }
            let sees_all = self.schema.unseen.iter().flatten().all(|&xid| catalog.snapshot.sees(xid));
            let covers =
                |read: &BTreeSet<u32>| self.schema.scope.as_ref().is_some_and(|named| named.is_subset(read));
            let covers_all = catalog.scope.as_ref().is_none_or(covers);
            let is_in_time =
                sees_all && request >= self.schema.least_request && self.findings.allow(&catalog, request);
            if is_in_time && covers_all && catalog.format == self.replica.format.get() {
                self.replica.format.note_adopted(catalog.horizon);
                self.adopt(catalog)?;
                self.findings.settle(request);
                if self.findings.is_in_doubt() {
                    self.flush_if_awaited()?;
                    self.schema_changed();
                }
            } else {
                self.schema.passed_over = Some(catalog);
                self.schema.scope_was_outrun |= !covers_all;
                self.request_catalog_snapshot();
            }
        }
        Ok(())
    }

    /// Returns the request's number.
    pub(super) fn request_catalog_snapshot(&self) -> u64 {
        self.replica
            .monitor
            .request_catalog_snapshot(self.schema.scope.clone().filter(|_| !self.schema.scope_was_outrun))
    }

    /// DDL messages count from here on. The next catalog snapshot shows what those so far would have said.
    fn take_key(&mut self, catalog: CatalogSnapshot) {
        let catalog = mem::take(&mut self.schema.catalog_snapshots)
            .into_iter()
            .fold(catalog, |a, b| followed_by(Some(a), b.catalog));
        self.transactions.signing_key.clone_from(&catalog.key);
        self.schema.passed_over = Some(catalog);
        self.schema_changed();
        self.doubt_earlier_catalog_snapshots();
    }

    pub(super) fn forget_all_tables(&mut self) {
        for id in self.tables.keys().copied().collect::<Vec<_>>() {
            self.forget_table(id);
        }
        self.new_manifest_version();
    }

    fn adopt(&mut self, catalog: CatalogSnapshot) -> Result<()> {
        let CatalogSnapshot {
            complete, objects, columns, tables: mut read, types, namespaces, next_xid, ..
        } = catalog;
        if catalog.scope.is_none() {
            self.schema.counted = catalog.snapshot.xmin();
        }
        let was_stale = self.schema.unseen.is_some();
        let changed_types = self.changed_types(&types);
        let unrecorded = &mut self.schema.unrecorded;
        let objects = merge(&mut self.schema.objects, objects, complete);
        let types = merge(&mut self.schema.types, types, complete);
        let namespaces = merge(&mut self.schema.namespaces, namespaces, complete);
        let mut changed = !(objects.is_empty() && types.is_empty() && namespaces.is_empty());
        self.graphs.are_stale |= was_stale || objects.keys().any(|key| key.starts_with("pg_"));
        self.graphs.columns = Some(columns);
        let settings_changed = objects.keys().any(|key| super::generated::has_settings(key));
        let reselected = objects.keys().filter_map(|key| key.strip_prefix(EXCLUDED_TABLES)?.parse().ok());
        self.schema.reshaped.extend(reselected.map(TableId).filter(|id| self.tables.contains_key(id)));
        unrecorded.objects.extend(objects);
        unrecorded.types.extend(types);
        unrecorded.namespaces.extend(namespaces);

        let mut to_check = mem::take(&mut self.schema.reshaped);
        if complete || settings_changed || !changed_types.is_empty() {
            to_check.extend(self.tables.keys());
        }
        for id in to_check {
            let declared =
                || self.tables.get(&id).filter(|_| !complete).map(|table| (*table.declared).clone());
            read.entry(id).or_insert_with(declared);
        }
        for (id, declared) in read {
            let table_changed = match declared {
                Some(declared) => {
                    self.adopt_file(&declared, catalog.new_files.get(&id), &catalog.snapshot)?
                        | self.adopt_table(declared, &changed_types, next_xid)?
                }
                None => self.forget_table(id),
            };
            changed |= table_changed;
            self.graphs.are_stale |= table_changed;
        }
        changed |= self.resolve_graphs();
        (self.schema.unseen, self.schema.staged) = (None, Staged::default());
        (self.schema.scope, self.schema.scope_was_outrun) = (Some(BTreeSet::new()), false);
        if changed || was_stale {
            self.catalog_version = self.version.next();
            self.new_manifest_version();
        }
        self.flush_if_full()
    }

    /// The types under which stored values would now be read wrongly.
    fn changed_types(&self, read: &Delta<u32, UserType>) -> HashSet<u32> {
        let known = read.keys().filter_map(|id| Some((*id, Some(&self.schema.types.get(id)?.form))));
        let staged = self.schema.staged.type_forms.iter().map(|(id, form)| (*id, form.as_ref()));
        let is_changed = |(id, earlier): &(u32, Option<&_>)| {
            let now = read.get(id).map_or(self.schema.types.get(id), Option::as_ref);
            now.is_some_and(|now| !earlier.is_some_and(|form: &TypeForm| form.is_readable_as(&now.form)))
        };
        known.chain(staged).filter(is_changed).map(|(id, _)| id).collect()
    }

    fn forget_table(&mut self, id: TableId) -> bool {
        let existed = self.tables.contains_key(&id);
        if existed {
            self.set_state(id, State::Unreadable(Contents::Excluded));
            self.tables.remove(&id);
        }
        existed
    }

    /// Has a table copied again if it has a new file with rows that the stream has not brought. True if the file is new.
    fn adopt_file(
        &mut self,
        now: &TableSchema,
        sample: Option<&NewFile>,
        snapshot: &PgSnapshot,
    ) -> Result<bool> {
        let table = self.tables.get_mut(&now.id).filter(|table| table.schema.file != now.file);
        let Some(table) = table else { return Ok(false) };
        let (stored, streamed) = (table.schema.clone(), table.rows().map(|rows| rows.ever_added()));
        let is_explained = match stored.truncated_by {
            Some(by) if !snapshot.sees(by) => true,
            Some(_) => sample.zip(streamed).is_none_or(|(sample, streamed)| sample.rows <= streamed),
            None if stored.file == 0 => true,
            None => sample.is_some_and(|it| it.has_old_rows || (it.rows, streamed) == (0, Some(0))),
        };
        if !is_explained {
            self.invalidate(now.id, "the primary rewrote it");
        }
        let truncated_by = stored.truncated_by.filter(|&by| !snapshot.sees(by));
        self.set_schema(now.id, TableSchema { file: now.file, truncated_by, ..(*stored).clone() })?;
        Ok(true)
    }

    /// True if anything changed.
    fn adopt_table(
        &mut self,
        declared: TableSchema,
        changed_types: &HashSet<u32>,
        next_xid: PgXid,
    ) -> Result<bool> {
        let (id, mut schema) = (declared.id, declared.clone());
        let is_converted = self.convert_text_columns(&declared)?;
        self.complete_generators(&mut schema);
        let is_selected = !self.schema.objects.contains_key(&format!("{EXCLUDED_TABLES}{}", id.0));
        let excluded = || State::Unreadable(Contents::Excluded);
        let is_new = !self.tables.contains_key(&id);
        let table =
            self.tables.entry(id).or_insert_with(|| Table::new(Arc::new(declared.clone()), excluded()));
        table.declared = Arc::new(declared);

        let stored = &table.schema;
        let nests_changed_type = schema
            .columns
            .iter()
            .flat_map(|column| &column.nested_types)
            .any(|id| changed_types.contains(id));
        let has_same_columns = stored.columns.len() == schema.columns.len()
            && stored.columns.iter().zip(&schema.columns).all(|(stored, now)| stored.stores_values_like(now));
        if has_same_columns {
            schema
                .columns
                .iter_mut()
                .zip(&stored.columns)
                .for_each(|(now, stored)| now.missing = stored.missing.clone());
        }
        schema.columns_dropped = stored.columns_dropped;
        schema.truncated_by = stored.truncated_by;
        schema.types_changed = stored.types_changed + u32::from(nests_changed_type);
        let has_fingerprint = schema.columns.iter().any(|column| !column.fingerprint.is_empty());
        let meaning_changed = nests_changed_type || (has_fingerprint && is_new) || !has_same_columns;
        schema.trusted_from = if meaning_changed { next_xid } else { stored.trusted_from };
        let was_excluded = table.is_excluded();
        if !is_new && **stored == schema && was_excluded != is_selected {
            return Ok(is_converted);
        }

        if !is_selected {
            table.copy = None;
            self.set_state(id, excluded());
        } else if was_excluded {
            self.set_state(id, State::Unreadable(Contents::Copying("it is new to this replica".into())));
            self.copies_to_start.insert(id);
        } else if nests_changed_type {
            self.invalidate(id, "the labels or fields of a column's type changed");
        } else if !has_same_columns {
            self.invalidate(id, "the meaning of a column's stored values changed");
        }
        self.set_schema(id, schema)?;
        Ok(true)
    }
}
