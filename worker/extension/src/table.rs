//! Opens a table at a snapshot's version, or says why it cannot be read.

use std::{
    cell::Cell,
    sync::{Arc, atomic::Ordering},
    thread,
    time::{Duration, Instant},
};

use pgrx::{PgSqlErrorCode, pg_sys};
use tailrace_model::{TableId, TableSchema};
use tailrace_shared::{SharedError, Table};
use tailrace_store::{Contents, Manifest};

use crate::{
    compat,
    error::{self, OrRaise, raise},
    nodes, proxied,
    shared::{check_interrupts, reader},
    unfollowed, version,
};

/// How long a statement waits for a table that is being copied.
const COPY_WAIT: Duration = Duration::from_secs(5);

thread_local! {
    static IS_IN_GENERATOR: Cell<bool> = const { Cell::new(false) };
}

/// While it lives, a generated column is being computed, and [`open`] refuses. What a table holds now need not be
/// what it held when the row was written.
pub(crate) struct InGenerator {
    outer: bool,
}

impl InGenerator {
    pub(crate) fn enter() -> Self {
        Self { outer: IS_IN_GENERATOR.replace(true) }
    }
}

impl Drop for InGenerator {
    fn drop(&mut self) {
        IS_IN_GENERATOR.set(self.outer);
    }
}

/// A table at a snapshot's version, for as long as its relation stays open.
#[derive(Clone)]
pub(crate) struct OpenTable {
    pub(crate) relation: pg_sys::Relation,
    pub(crate) table: Table,
    /// The relation's columns. The version being read may have had others.
    pub(crate) current: Arc<TableSchema>,
}

/// The table in the newest version, which is the one that the node's catalog describes.
pub(crate) fn newest(relation: pg_sys::Oid) -> Option<Table> {
    at_head(|head| reader().table(head, TableId(relation.to_u32()))).flatten()
}

/// Reads something in the newest version, if there is one.
pub(crate) fn at_head<T>(read: impl Fn(u64) -> Result<T, SharedError>) -> Option<T> {
    loop {
        let head = reader().control().head();
        match read(head) {
            // The head is not pinned, so a newer one may have replaced it.
            Err(SharedError::VersionGone) if reader().control().head() != head => {}
            Err(SharedError::VersionGone) => return None,
            found => return Some(found.or_raise()),
        }
    }
}

/// The table in the version that the query being planned will read, as far as that is known.
pub(crate) fn for_planning(relation: pg_sys::Oid) -> Option<Table> {
    // SAFETY: the snapshot is taken only if there is one.
    let snapshot = unsafe { pg_sys::ActiveSnapshotSet().then(|| pg_sys::GetActiveSnapshot()) };
    // SAFETY: it is null, or the active one.
    match unsafe { version::if_decided(snapshot.unwrap_or_default()) } {
        Some(number) => reader().table(number, TableId(relation.to_u32())).or_raise(),
        None => newest(relation),
    }
}

/// Holds back the choice of a version until these tables' copies are in, or for a few seconds. The proxy would
/// rather ask the primary.
///
/// # Safety
/// `snapshot` is null or valid.
pub(crate) unsafe fn await_copies(snapshot: pg_sys::Snapshot, relations: impl Iterator<Item = pg_sys::Oid>) {
    if !reader().control().copying().load(Ordering::SeqCst)
        || proxied::is_checked()
        // SAFETY: the caller vouches for the snapshot.
        || unsafe { version::if_decided(snapshot) }.is_some()
    {
        return;
    }
    let started = Instant::now();
    for relation in relations {
        let is_copying =
            || newest(relation).is_some_and(|table| matches!(table.manifest.contents, Contents::Copying(_)));
        while is_copying() && started.elapsed() < COPY_WAIT {
            thread::sleep(Duration::from_millis(5));
            check_interrupts();
        }
    }
}

/// Opens a table at the snapshot's version, or raises the error that says why it cannot be read.
///
/// # Safety
/// `relation` stays open, and `snapshot` is null or valid.
pub(crate) unsafe fn open(relation: pg_sys::Relation, snapshot: pg_sys::Snapshot) -> OpenTable {
    use PgSqlErrorCode::{ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE};
    // SAFETY: the caller has the relation open.
    let (id, persistence) = unsafe { ((*relation).rd_id, (*(*relation).rd_rel).relpersistence) };
    // SAFETY: the caller has the relation open.
    let name = || unsafe { nodes::relation_name(relation) };
    unfollowed::check_relation(id);
    if persistence as u8 != pg_sys::RELPERSISTENCE_PERMANENT {
        let cause = "cannot access temporary or unlogged relations during recovery";
        raise(ERRCODE_FEATURE_NOT_SUPPORTED, cause, "Read unlogged tables on the primary.");
    }
    if IS_IN_GENERATOR.get() {
        error::refuse("its function reads a table".into());
    }
    let control = reader().control();
    control.check_serving().or_raise();

    // SAFETY: the caller vouches for the snapshot.
    unsafe { await_copies(snapshot, [id].into_iter()) };
    // SAFETY: the caller vouches for the snapshot.
    let number = unsafe { version::of(snapshot) };
    let found = reader().table(number, TableId(id.to_u32())).or_raise().and_then(|table| {
        let current = if number == control.head() { table.manifest.clone() } else { newest(id)?.manifest };
        // SAFETY: the caller has the relation open.
        (is_compatible(&table.manifest, &current) && unsafe { has_columns(relation, &current.schema) })
            .then_some((table, current))
    });
    let Some((table, current)) = found else { refuse_altered(&name()) };
    let (cause, fix) = match &table.manifest.contents {
        Contents::Rows(_) => return OpenTable { relation, table, current: current.schema.clone() },
        Contents::Copying(why) => {
            (format!("is being copied: {why}"), "Try again soon, or read it on the primary.")
        }
        Contents::Failed(error) => (
            format!("could not be copied: {error}"),
            "The copy is retried. `tailrace status` shows its progress.",
        ),
        Contents::Excluded => (
            "is excluded from this replica".into(),
            "Read it on the primary, or change the `tables` setting.",
        ),
    };
    raise(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, format!("table \"{}\" {cause}", name()), fix)
}

pub(crate) fn refuse_altered(name: &str) -> ! {
    let cause = format!("table \"{name}\" was created or altered after this transaction's snapshot");
    raise(PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE, cause, "Run the transaction again.")
}

/// Whether an older version's rows can be shown with the columns and types that the table has now.
fn is_compatible(older: &Manifest, current: &Manifest) -> bool {
    let copy = |manifest: &Manifest| manifest.rows().map(|rows| rows.copy);
    // Decoding goes by the older forms of enums and composites, if the schema has them.
    (older.schema.types_changed == current.schema.types_changed || !older.schema.types.is_empty())
        && current.schema.columns.iter().all(|column| match older.schema.position(column.number) {
            Some(at) => older.schema.columns[at].stores_values_like(column),
            // After a copy, the column may be one that the primary filled row by row.
            None => copy(older) == copy(current),
        })
}

/// Whether the relation has exactly the schema's columns. Decoding puts each value where the schema says, so memory
/// safety rests on this.
///
/// # Safety
/// The relation is open.
unsafe fn has_columns(relation: pg_sys::Relation, schema: &TableSchema) -> bool {
    let is_stored = |it: &&pg_sys::FormData_pg_attribute| !it.attisdropped && it.attgenerated as u8 != b'v';
    // SAFETY: an open relation keeps its descriptor.
    let attributes = unsafe { compat::attributes((*relation).rd_att) }.iter().filter(is_stored);
    let declared = attributes.map(|attribute| (attribute.attnum, attribute.atttypid.to_u32()));
    declared.eq(schema.columns.iter().map(|column| (column.number, column.type_oid)))
}
