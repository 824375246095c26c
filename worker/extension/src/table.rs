//! Opens a table at a snapshot's version, or says why it cannot be read.

use pgrx::{PgSqlErrorCode, pg_sys};
use tailrace_model::{TableId, TableSchema};
use tailrace_store::{Contents, StoreError, shared::Table};

use crate::{
    nodes,
    shared::{OrRaise, raise, reader},
    version,
};

/// The table in the newest version, which is the one that the node's catalog describes.
pub(crate) fn newest(relation: pg_sys::Oid) -> Option<Table> {
    loop {
        let head = reader().control().head();
        match reader().table(head, TableId(relation.to_u32())) {
            // The head is not pinned, so a newer one may have replaced it.
            Err(StoreError::VersionGone) if reader().control().head() != head => {}
            Err(StoreError::VersionGone) => return None,
            table => return table.or_raise(),
        }
    }
}

/// # Safety
/// `relation` is open and `snapshot` is null or valid.
pub(crate) unsafe fn open(relation: pg_sys::Relation, snapshot: pg_sys::Snapshot) -> Table {
    use PgSqlErrorCode::{
        ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        ERRCODE_T_R_SERIALIZATION_FAILURE,
    };
    let (id, persistence) = unsafe { ((*relation).rd_id, (*(*relation).rd_rel).relpersistence) };
    let name = || unsafe { nodes::relation_name(relation) };
    if persistence as u8 != pg_sys::RELPERSISTENCE_PERMANENT {
        let cause = "cannot access temporary or unlogged relations during recovery";
        raise(ERRCODE_FEATURE_NOT_SUPPORTED, cause, "Read unlogged tables on the primary.");
    }
    let control = reader().control();
    if !control.is_serving() {
        let cause = "this node is cut off from ingest, and its data is older than maxStaleness allows";
        raise(
            ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            cause,
            "Check that the ingest worker runs and can be reached.",
        );
    }

    let number = unsafe { version::of(snapshot) };
    let table = reader().table(number, TableId(id.to_u32())).or_raise().filter(|table| {
        let schema = &table.root.schema;
        let unchanged = || newest(id).is_some_and(|newest| newest.root.schema.stores_rows_like(schema));
        (number == control.head() || unchanged()) && unsafe { has_columns(relation, schema) }
    });
    let Some(table) = table else {
        let cause = format!("table \"{}\" was created or altered after this transaction's snapshot", name());
        raise(ERRCODE_T_R_SERIALIZATION_FAILURE, cause, "Run the transaction again.");
    };
    let (cause, fix) = match &table.root.contents {
        Contents::Rows(_) => return table,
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

/// Decoding puts each value where the schema says, so memory safety rests on this.
unsafe fn has_columns(relation: pg_sys::Relation, schema: &TableSchema) -> bool {
    let attributes =
        unsafe { nodes::attributes((*relation).rd_att) }.iter().filter(|attribute| !attribute.attisdropped);
    let declared = attributes.map(|attribute| (attribute.attnum, attribute.atttypid.to_u32()));
    declared.eq(schema.columns.iter().map(|column| (column.number, column.type_oid)))
}
