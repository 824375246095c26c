//! Tracks whether the schema is stale, and chooses the catalog snapshot that may end that.
//!
//! Why no version mixes an old schema with new rows. A trigger announces each schema change within its
//! transaction. From that commit on the schema is stale, and nodes get nothing. A catalog snapshot ends that only once
//! the applier has passed its horizon, and only if it sees every announced change. It then shows exactly the changes
//! that the applier has passed.
//!
//! A catalog snapshot with a scope looks only at some relations. It counts only if those include the scope of every
//! DDL message passed. A change that it saw in part committed before its horizon, so that change's DDL message is
//! among them.
//!
//! Why a stream of schema changes cannot keep the schema stale. While it is stale and no catalog snapshot is at hand,
//! the next change is held back, so the snapshot that comes finds the applier short of its horizon. Once a scope has
//! proved too narrow, snapshots have none until one is adopted.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    mem,
    sync::Arc,
};

use tailrace_model::{Lsn, Objects, PgXid, TableId, TablePattern, TypeForm, UserType, WireFormat};
use tailrace_source::{CatalogSnapshot, DdlMessage, Finding, MAX_SCOPE, SigningKey, TableName};

use super::{findings::Findings, table::Table, tables::Tables};
use crate::{
    catalog::{Checkpoint, Definitions, Staged},
    link::Link,
};

pub(super) struct Schema {
    link: Arc<Link>,
    exclusions: Vec<TablePattern>,
    /// While the schema is stale: the transactions that changed it.
    changed_by: Option<Vec<PgXid>>,
    /// The relations that their DDL messages name. `None` if there may be others.
    scope: Option<BTreeSet<u32>>,
    /// A catalog snapshot was passed over because the scope had grown meanwhile.
    scope_was_outrun: bool,
    pub(super) findings: Findings,
    pub(super) staged: Staged,
    /// Catalog snapshots that answer an earlier request lack some of what is staged.
    least_request: u64,
    /// Tables whose stored columns DDL messages have changed.
    pub(super) reshaped: BTreeSet<TableId>,
    /// At most three catalog snapshots, which wait for their horizons.
    waiting: VecDeque<Waiting>,
    /// The catalog snapshots that were passed but could not be adopted, merged. The next builds on them.
    passed_over: Option<CatalogSnapshot>,
    /// The primary's position before the last poll. It counts once the catalog snapshots before it are adopted.
    pub(super) polled: Lsn,
    /// The `xmin` of the last full catalog scan that was adopted.
    pub(super) full_scan_xmin: PgXid,
    pub(super) objects: Objects,
    pub(super) types: BTreeMap<u32, UserType>,
    pub(super) namespaces: BTreeMap<u32, String>,
    /// What the next checkpoint must record.
    pub(super) unrecorded: Definitions,
    /// A large catalog snapshot was adopted, and its pages have not been given back to the kernel.
    pub(super) has_left_free_memory: bool,
}

struct Waiting {
    catalog: CatalogSnapshot,
    /// The last request that was made before it began.
    request: u64,
    /// [`Schema::polled`] when it came.
    polled: Lsn,
}

impl Schema {
    pub(super) fn resume(
        link: Arc<Link>,
        exclusions: Vec<TablePattern>,
        checkpoint: &Checkpoint,
        objects: Objects,
        types: BTreeMap<u32, UserType>,
        namespaces: BTreeMap<u32, String>,
    ) -> Self {
        Self {
            link,
            exclusions,
            changed_by: checkpoint.schema_is_stale.then(Vec::new),
            scope: (!checkpoint.schema_is_stale).then(BTreeSet::new),
            scope_was_outrun: false,
            findings: Findings::default(),
            staged: checkpoint.staged.clone(),
            least_request: 0,
            reshaped: BTreeSet::new(),
            waiting: VecDeque::new(),
            passed_over: None,
            polled: Lsn(0),
            full_scan_xmin: checkpoint.full_scan_xmin,
            objects,
            types,
            namespaces,
            unrecorded: Definitions::default(),
            has_left_free_memory: false,
        }
    }

    pub(super) fn is_stale(&self) -> bool {
        self.changed_by.is_some()
    }

    pub(super) fn wire_format(&self) -> WireFormat {
        self.link.format.get()
    }

    pub(super) fn awaits_catalog_snapshot(&self) -> bool {
        self.is_stale() && self.waiting.is_empty()
    }

    /// Whether the next catalog snapshot must be looked at before the commit that ends here, which would outdate it.
    pub(super) fn must_adopt_before(&self, end: Lsn) -> bool {
        self.findings.is_in_doubt() && self.waiting.front().is_some_and(|next| next.catalog.horizon < end)
    }

    /// The last poll that counts. Later catalog snapshots do not hold it back, since statistics can bring one every
    /// second.
    pub(super) fn settled_poll(&self) -> Option<Lsn> {
        let polled = self.waiting.front().map_or(self.polled, |next| next.polled);
        (!self.is_stale() && self.passed_over.is_none()).then_some(polled)
    }

    /// Makes the schema stale until a snapshot of the whole catalog is adopted.
    pub(super) fn mark_stale(&mut self) {
        self.scope = None;
        self.changed_by.get_or_insert_default();
        self.request_catalog_snapshot();
    }

    /// Makes the schema stale until a catalog snapshot is adopted that sees this transaction and covers the scope.
    pub(super) fn mark_changed_by(&mut self, xid: PgXid) {
        self.changed_by.get_or_insert_default().push(xid);
        self.request_catalog_snapshot();
    }

    /// Ends the staleness, once a catalog snapshot is adopted.
    pub(super) fn mark_current(&mut self) {
        (self.changed_by, self.staged) = (None, Staged::default());
        (self.scope, self.scope_was_outrun) = (Some(BTreeSet::new()), false);
    }

    /// Makes the schema stale if findings are waiting. Call it after staging the next commit's DDL messages.
    pub(super) fn raise_findings(&mut self) {
        let Some(findings) = self.findings.take_waiting() else { return };
        for Finding { scope } in findings {
            self.widen_scope(scope.as_ref().map(|named| named.iter().copied()));
        }
        self.changed_by.get_or_insert_default();
        let request = self.request_catalog_snapshot();
        self.findings.doubt_until(request);
    }

    /// Returns the request's number.
    fn request_catalog_snapshot(&self) -> u64 {
        self.link.monitor.request_catalog_snapshot(self.scope.clone().filter(|_| !self.scope_was_outrun))
    }

    /// `None` stands for all relations.
    fn widen_scope(&mut self, named: Option<impl ExactSizeIterator<Item = u32>>) {
        match (&mut self.scope, named) {
            (Some(all), Some(named)) if all.len() + named.len() <= MAX_SCOPE => all.extend(named),
            (all, _) => *all = None,
        }
    }

    /// Takes in a committed DDL message, except for its shapes, which are applied among their tables' changes.
    pub(super) fn stage(&mut self, ddl: &DdlMessage, alters_tables: bool, tables: &mut Tables) {
        ddl.rewritten.iter().for_each(|&table| tables.invalidate(table, "the primary rewrote it"));
        ddl.names.iter().for_each(|had| self.stage_name(had, tables));
        let named = ddl.scope.as_ref().filter(|_| !ddl.lost_track);
        self.widen_scope(named.map(|named| named.iter().copied()));
        self.staged.lost_track |= ddl.lost_track;
        for (id, form) in &ddl.types {
            // A table's row type is known only once a catalog snapshot has found a column that nests it.
            let earlier_is_unknown =
                alters_tables && matches!(form, TypeForm::Composite(_)) && !self.types.contains_key(id);
            let seen = (*id, (!earlier_is_unknown).then(|| form.clone()));
            if !self.staged.type_forms.contains(&seen) {
                self.staged.type_forms.push(seen);
            }
        }
    }

    /// Tells a new epoch's monitor of the excluded names that the checkpoint had staged.
    pub(super) fn restage_names(&mut self, tables: &Tables) {
        mem::take(&mut self.staged.excluded_names).iter().for_each(|had| self.stage_name(had, tables));
    }

    /// A table stays excluded if it had an excluded name, however briefly. So only a catalog snapshot that knows of
    /// the name counts.
    fn stage_name(&mut self, had: &TableName, tables: &Tables) {
        let is_excluded = tables.get(had.table).is_some_and(Table::is_excluded);
        let matching = self.exclusions.iter().filter(|pattern| pattern.matches(&had.schema, &had.name));
        let patterns = Vec::from_iter(matching.map(|pattern| pattern.text.clone()));
        if !is_excluded && !patterns.is_empty() {
            self.staged.excluded_names.push(had.clone());
            self.least_request = self.link.monitor.note_excluded(had.table, patterns);
        }
    }

    /// Queues a catalog snapshot, merging it with earlier ones to keep the queue short.
    ///
    /// The oldest is never merged, so that an applier that is always behind still reaches one. A snapshot of
    /// statistics alone merges only with its like, because the result has the later one's scope.
    pub(super) fn add(&mut self, mut catalog: CatalogSnapshot, request: u64) {
        let is_statistics =
            |catalog: &CatalogSnapshot| catalog.scope.as_ref().is_some_and(BTreeSet::is_empty);
        let (merges_with_any, mut polled) = (!is_statistics(&catalog), self.polled);
        while self.waiting.len() > 1
            && let Some(earlier) =
                self.waiting.pop_back_if(|it| merges_with_any || is_statistics(&it.catalog))
        {
            (catalog, polled) = (followed_by(Some(earlier.catalog), catalog), earlier.polled);
        }
        self.waiting.push_back(Waiting { catalog, request, polled });
    }

    /// The next catalog snapshot, with the request that it answers, if its horizon is at or before `passed`.
    pub(super) fn take_passed(&mut self, passed: Lsn) -> Option<(CatalogSnapshot, u64)> {
        let Waiting { catalog, request, .. } =
            self.waiting.pop_front_if(|it| it.catalog.horizon <= passed)?;
        Some((followed_by(self.passed_over.take(), catalog), request))
    }

    /// Gives a catalog snapshot back if it may be adopted. Otherwise it keeps it, and asks for another.
    pub(super) fn admit(&mut self, catalog: CatalogSnapshot, request: u64) -> Option<CatalogSnapshot> {
        let sees_all = self.changed_by.iter().flatten().all(|&xid| catalog.snapshot.sees(xid));
        let covers = |read: &BTreeSet<u32>| self.scope.as_ref().is_some_and(|named| named.is_subset(read));
        let covers_all = catalog.scope.as_ref().is_none_or(covers);
        let is_in_time = sees_all && request >= self.least_request && self.findings.allow(&catalog, request);
        if is_in_time && covers_all && catalog.format == self.wire_format() {
            self.link.format.note_adopted(catalog.horizon);
            return Some(catalog);
        }
        self.passed_over = Some(catalog);
        self.scope_was_outrun |= !covers_all;
        self.request_catalog_snapshot();
        None
    }

    /// Returns the key that checks DDL messages from `applied` on. Any commit before that may have changed the
    /// catalog unannounced, so only a later catalog snapshot can be adopted.
    pub(super) fn take_key(&mut self, catalog: CatalogSnapshot, applied: Lsn) -> Option<SigningKey> {
        let later = mem::take(&mut self.waiting).into_iter();
        let catalog = later.fold(catalog, |all, next| followed_by(Some(all), next.catalog));
        let key = catalog.key.clone();
        self.passed_over = Some(catalog);
        self.mark_stale();
        let request = self.request_catalog_snapshot();
        self.findings.doubt_until(request);
        self.findings.pass_commit(applied);
        key
    }
}

/// Merges two catalog snapshots into one that has the changes of both.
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
