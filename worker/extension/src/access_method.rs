//! The table access method. Every way to a table's rows ends here or in an index scan, and every callback
//! either reads our storage or raises an error, so nothing can mistake a node's table for an empty one.

use std::{
    ffi::{c_int, c_void},
    mem, ptr,
    sync::{
        LazyLock,
        atomic::{AtomicUsize, Ordering},
    },
};

use pgrx::{Internal, PgMemoryContexts, PgSqlErrorCode, pg_extern, pg_guard, pg_sys};
use tailrace_shared::{Direction, Everything, Scan};

use crate::{
    decode::Decoder,
    error::{OrRaise, raise},
    sample::Sample,
    shared::{check_interrupts, reader},
    table,
};

static ROUTINE: LazyLock<pg_sys::TableAmRoutine> = LazyLock::new(routine);

#[pg_extern]
fn access_method() -> Internal {
    Internal::from(Some(pg_sys::Datum::from(ptr::from_ref(&*ROUTINE))))
}

/// # Safety
/// `relation` is open.
pub(crate) unsafe fn is_ours(relation: pg_sys::Relation) -> bool {
    // SAFETY: the caller has it open.
    ptr::eq(unsafe { (*relation).rd_tableam }, &*ROUTINE)
}

fn routine() -> pg_sys::TableAmRoutine {
    let mut routine = pg_sys::TableAmRoutine {
        type_: pg_sys::NodeTag::T_TableAmRoutine,
        slot_callbacks: Some(slot_callbacks),
        scan_begin: Some(scan_begin),
        scan_end: Some(scan_end),
        scan_rescan: Some(scan_rescan),
        scan_getnextslot: Some(scan_next),
        scan_sample_next_block: Some(sample_next_block),
        scan_sample_next_tuple: Some(sample_next_row),
        parallelscan_estimate: Some(shared_scan_size),
        parallelscan_initialize: Some(shared_scan_begin),
        parallelscan_reinitialize: Some(shared_scan_rewind),
        index_build_range_scan: Some(index_nothing),
        relation_size: Some(local_size),
        relation_needs_toast_table: Some(needs_toast_table),
        relation_estimate_size: Some(estimate_size),
        ..Default::default()
    };
    macro_rules! refuse {
        ($refusal:ident: $($callback:ident),*) => {$(
            // SAFETY: a C function may ignore its arguments, and this one never returns.
            #[allow(clippy::missing_transmute_annotations)]
            let callback = unsafe { mem::transmute($refusal as unsafe extern "C-unwind" fn()) };
            routine.$callback = Some(callback);
        )*};
    }
    refuse!(refuse_position: index_fetch_begin, index_fetch_reset, index_fetch_end, index_fetch_tuple,
        tuple_fetch_row_version, tuple_tid_valid, tuple_get_latest_tid, tuple_satisfies_snapshot);
    refuse!(refuse_write: index_delete_tuples, tuple_insert, tuple_insert_speculative, tuple_complete_speculative,
        multi_insert, tuple_delete, tuple_update, tuple_lock,
        relation_nontransactional_truncate, relation_copy_data, relation_copy_for_cluster, relation_vacuum,
        scan_analyze_next_block, scan_analyze_next_tuple, index_validate_scan);
    #[cfg(any(feature = "pg14", feature = "pg15"))]
    refuse!(refuse_write: relation_set_new_filenode);
    #[cfg(not(any(feature = "pg14", feature = "pg15")))]
    refuse!(refuse_write: relation_set_new_filelocator);
    routine
}

#[pg_guard]
unsafe extern "C-unwind" fn refuse_position() {
    refuse_ctid();
}

/// Refuses a query that needs a row's physical position or its transaction ids.
pub(crate) fn refuse_ctid() -> ! {
    let cause = "rows on a Tailrace node have no ctid, xmin or other physical attribute";
    raise(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, cause, "Run this query on the primary.");
}

#[pg_guard]
unsafe extern "C-unwind" fn refuse_write() {
    let cause = "cannot change a table in a read-only transaction";
    raise(PgSqlErrorCode::ERRCODE_READ_ONLY_SQL_TRANSACTION, cause, "Write on the primary.");
}

#[repr(C)]
struct ScanState {
    base: pg_sys::TableScanDescData,
    /// Taken at the scan's end. After an error, the memory context drops it.
    open: Option<(Scan, Decoder)>,
    sample: Option<Sample>,
}

#[repr(C)]
struct SharedScan {
    base: pg_sys::ParallelTableScanDescData,
    next_part: AtomicUsize,
}

unsafe extern "C-unwind" fn slot_callbacks(_: pg_sys::Relation) -> *const pg_sys::TupleTableSlotOps {
    &raw const pg_sys::TTSOpsVirtual
}

#[pg_guard]
unsafe extern "C-unwind" fn scan_begin(
    relation: pg_sys::Relation,
    snapshot: pg_sys::Snapshot,
    key_count: c_int,
    _keys: *mut pg_sys::ScanKeyData,
    shared: pg_sys::ParallelTableScanDesc,
    flags: u32,
) -> pg_sys::TableScanDesc {
    if key_count > 0
        || flags & (pg_sys::ScanOptions::SO_TYPE_SEQSCAN | pg_sys::ScanOptions::SO_TYPE_SAMPLESCAN) == 0
    {
        refuse_ctid();
    }
    // SAFETY: PostgreSQL holds the relation open and the snapshot registered until the scan ends.
    let opened = unsafe { table::open(relation, snapshot) };
    let decoder = Decoder::in_place(&opened, |_| true);
    let base = pg_sys::TableScanDescData {
        rs_rd: relation,
        rs_snapshot: snapshot,
        rs_flags: flags,
        rs_parallel: shared,
        ..Default::default()
    };
    let state = ScanState { base, open: Some((Scan::new(opened.table), decoder)), sample: None };
    PgMemoryContexts::CurrentMemoryContext.leak_and_drop_on_delete(state).cast()
}

#[pg_guard]
unsafe extern "C-unwind" fn scan_end(scan: pg_sys::TableScanDesc) {
    // SAFETY: `scan_begin` made it as a `ScanState`.
    let state = unsafe { &mut *scan.cast::<ScanState>() };
    (state.open, state.sample) = (None, None);
    if state.base.rs_flags & pg_sys::ScanOptions::SO_TEMP_SNAPSHOT != 0 {
        // SAFETY: the flag says that the snapshot was registered for this scan.
        unsafe { pg_sys::UnregisterSnapshot(state.base.rs_snapshot) };
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn scan_rescan(
    scan: pg_sys::TableScanDesc,
    _keys: *mut pg_sys::ScanKeyData,
    _set_parameters: bool,
    _allow_strategy: bool,
    _allow_sync: bool,
    _allow_page_mode: bool,
) {
    // SAFETY: `scan_begin` made it as a `ScanState`.
    let state = unsafe { &mut *scan.cast::<ScanState>() };
    state.sample = None;
    if let Some((scan, _)) = &mut state.open {
        scan.rewind();
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn scan_next(
    scan: pg_sys::TableScanDesc,
    direction: pg_sys::ScanDirection::Type,
    slot: *mut pg_sys::TupleTableSlot,
) -> bool {
    // SAFETY: `scan_begin` made it as a `ScanState`.
    let state = unsafe { &mut *scan.cast::<ScanState>() };
    let (scan, decoder) = state.open.as_mut().expect("PostgreSQL reads no scan after ending it");
    let backward = direction == pg_sys::ScanDirection::BackwardScanDirection;
    let direction = if backward { Direction::Backward } else { Direction::Forward };
    // SAFETY: it is null, or what `shared_scan_begin` set up.
    let shared = unsafe { state.base.rs_parallel.cast::<SharedScan>().as_ref() };
    check_interrupts();
    let row =
        scan.next(reader(), direction, &mut Everything(shared.map(|shared| &shared.next_part))).or_raise();
    // SAFETY: the slot is the relation's, and `slot_callbacks` made it a virtual one.
    unsafe { decoder.fill(slot, row.as_ref()) };
    row.is_some()
}

#[pg_guard]
unsafe extern "C-unwind" fn sample_next_block(
    scan: pg_sys::TableScanDesc,
    method: *mut pg_sys::SampleScanState,
) -> bool {
    // SAFETY: `scan_begin` made it as a `ScanState`.
    let ScanState { open: Some((scan, _)), sample, .. } = (unsafe { &mut *scan.cast() }) else {
        return false;
    };
    // SAFETY: `method` is the running sample scan's.
    unsafe { sample.get_or_insert_with(|| Sample::new(scan)).next_block(scan, method) }
}

#[pg_guard]
unsafe extern "C-unwind" fn sample_next_row(
    scan: pg_sys::TableScanDesc,
    method: *mut pg_sys::SampleScanState,
    slot: *mut pg_sys::TupleTableSlot,
) -> bool {
    // SAFETY: `scan_begin` made it as a `ScanState`.
    let ScanState { open: Some((_, decoder)), sample: Some(sample), .. } = (unsafe { &mut *scan.cast() })
    else {
        return false;
    };
    // SAFETY: `method` is the running sample scan's.
    let row = unsafe { sample.next_row(method) };
    // SAFETY: the slot is the relation's, and `slot_callbacks` made it a virtual one.
    unsafe { decoder.fill(slot, row) };
    row.is_some()
}

unsafe extern "C-unwind" fn shared_scan_size(_: pg_sys::Relation) -> usize {
    size_of::<SharedScan>()
}

unsafe extern "C-unwind" fn shared_scan_begin(
    relation: pg_sys::Relation,
    shared: pg_sys::ParallelTableScanDesc,
) -> usize {
    // SAFETY: the relation is open, and `shared` has the room that `shared_scan_size` asked for.
    unsafe {
        cfg_select! {
            feature = "pg18" => { (*shared).phs_locator = (*relation).rd_locator; }
            _ => { (*shared).phs_relid = (*relation).rd_id; }
        }
        (*shared).phs_syncscan = false;
        shared_scan_rewind(relation, shared);
    }
    size_of::<SharedScan>()
}

unsafe extern "C-unwind" fn shared_scan_rewind(_: pg_sys::Relation, shared: pg_sys::ParallelTableScanDesc) {
    // SAFETY: it has the room of a `SharedScan`, and any bits are a counter.
    unsafe { &*shared.cast::<SharedScan>() }.next_part.store(0, Ordering::Relaxed);
}

/// A node's indexes exist for the catalog and the planner. They stay empty and are never scanned.
unsafe extern "C-unwind" fn index_nothing(
    _: pg_sys::Relation,
    _: pg_sys::Relation,
    _: *mut pg_sys::IndexInfo,
    _: bool,
    _: bool,
    _: bool,
    _: pg_sys::BlockNumber,
    _: pg_sys::BlockNumber,
    _: pg_sys::IndexBuildCallback,
    _: *mut c_void,
    _: pg_sys::TableScanDesc,
) -> f64 {
    0.0
}

unsafe extern "C-unwind" fn local_size(_: pg_sys::Relation, _: pg_sys::ForkNumber::Type) -> u64 {
    0
}

unsafe extern "C-unwind" fn needs_toast_table(_: pg_sys::Relation) -> bool {
    false
}

#[pg_guard]
unsafe extern "C-unwind" fn estimate_size(
    relation: pg_sys::Relation,
    _widths: *mut i32,
    pages: *mut pg_sys::BlockNumber,
    tuples: *mut f64,
    all_visible: *mut f64,
) {
    // SAFETY: the planner holds the relation open.
    let table = table::newest(unsafe { (*relation).rd_id });
    let rows = table.as_ref().and_then(|table| table.manifest.rows());
    let bytes = rows.map_or(0, |rows| rows.row_bytes());
    // SAFETY: PostgreSQL passes a place for each.
    unsafe {
        *pages = u32::try_from(bytes / u64::from(pg_sys::BLCKSZ) + 1).unwrap_or(u32::MAX - 1);
        *tuples = rows.map_or(0, |rows| rows.live_rows) as f64;
        *all_visible = 0.0;
    }
}
