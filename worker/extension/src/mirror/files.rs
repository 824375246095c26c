//! The files of indexes and sequences, the only mirrored relations that have any. Nothing here is logged
//! for recovery: a node that crashes starts from nothing.

use std::ptr::null_mut;

use pgrx::{
    PgRelation,
    pg_sys::{
        ForkNumber::{INIT_FORKNUM, MAIN_FORKNUM},
        ReadBufferMode::RBM_NORMAL,
    },
    prelude::*,
};
use tailrace_model::SequenceValue;

use super::require_agent;
use crate::compat;

/// As a block number, asks for a new block.
const NEW_BLOCK: pg_sys::BlockNumber = pg_sys::InvalidBlockNumber;

/// What PostgreSQL expects at the end of a sequence's page.
const SEQUENCE_MAGIC: u32 = 0x1717;

/// A sequence's only row.
#[repr(C)]
struct SequenceRow {
    last_value: i64,
    log_cnt: i64,
    is_called: bool,
}

/// Gives an index, a sequence or a TOAST table its file, if it has none. Fails for an index that the planner would fail on.
///
/// A rollback leaves the file for the next attempt. Removing it would leave an empty one until a checkpoint.
#[pg_extern]
fn mirror_create_file(relation: pg_sys::Oid) {
    require_agent();
    // SAFETY: the relation is open and locked until it is dropped.
    unsafe {
        let relation = PgRelation::with_lock(relation, pg_sys::AccessShareLock as _);
        if pg_sys::smgrexists(storage(&relation), MAIN_FORKNUM) {
            return;
        }
        if relation.is_toast_value() {
            pg_sys::smgrcreate(storage(&relation), MAIN_FORKNUM, false);
        } else if relation.is_sequence() {
            fill_sequence(&relation);
        } else {
            fill_index(&relation);
        }
    }
}

/// Removes a file when this transaction commits.
#[pg_extern]
fn mirror_drop_file(file: pg_sys::Oid) {
    require_agent();
    // SAFETY: dropping storage needs no more of a relation than where its file is.
    unsafe {
        let stand_in = pg_sys::CreateFakeRelcacheEntry(compat::file_address(file));
        pg_sys::RelationDropStorage(stand_in);
        pg_sys::FreeFakeRelcacheEntry(stand_in);
    }
}

/// Like `setval`, without its bounds, which may have changed on the primary.
pub(crate) fn set_sequence(sequence: &PgRelation, value: SequenceValue) {
    assert!(sequence.is_sequence());
    // SAFETY: `fill_sequence` made the page, and it is locked while its one row is changed.
    unsafe {
        with_page(sequence, 0, |page| {
            let first_item = &*(*page.cast::<pg_sys::PageHeaderData>()).pd_linp.as_ptr();
            let header: pg_sys::HeapTupleHeader = page.add(first_item.lp_off() as usize).cast();
            let row = header.byte_add((*header).t_hoff.into()).cast::<SequenceRow>();
            (*row).last_value = value.last_value;
            (*row).is_called = value.is_called;
        });
    }
}

/// Every index method can write an empty index, for unlogged tables to start from. Unlike a real build,
/// that reads no table and evaluates none of the user's expressions.
unsafe fn fill_index(index: &PgRelation) {
    // SAFETY: the index is open, and each page is locked while it is copied.
    unsafe {
        let Some(build_empty) = index.rd_indam.as_ref().and_then(|method| method.ambuildempty) else {
            error!("relation {} is not an index", index.oid().to_u32());
        };
        pg_sys::RelationGetIndexAttOptions(index.as_ptr(), false);
        pg_sys::smgrcreate(storage(index), INIT_FORKNUM, false);
        let pointer = index.as_ptr();
        pg_sys::ffi::pg_guard_ffi_boundary(|| build_empty(pointer));
        pg_sys::smgrcreate(storage(index), MAIN_FORKNUM, false);
        for block in 0..pg_sys::RelationGetNumberOfBlocksInFork(pointer, INIT_FORKNUM) {
            let buffer = pg_sys::ReadBufferExtended(pointer, INIT_FORKNUM, block, RBM_NORMAL, null_mut());
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as _);
            pg_sys::smgrextend(
                storage(index),
                MAIN_FORKNUM,
                block,
                pg_sys::BufferGetPage(buffer).cast(),
                true,
            );
            pg_sys::UnlockReleaseBuffer(buffer);
        }
    }
}

/// Writes the row frozen, as PostgreSQL does, so that every snapshot sees it.
unsafe fn fill_sequence(sequence: &PgRelation) {
    // SAFETY: the values fit a sequence's three columns, and the page is new and locked.
    unsafe {
        let mut values = [1_i64.into(), 0_i64.into(), false.into()];
        let row = &*pg_sys::heap_form_tuple(sequence.rd_att, values.as_mut_ptr(), [false; 3].as_mut_ptr());
        let header = &mut *row.t_data;
        header.t_choice.t_heap.t_xmin = pg_sys::FrozenTransactionId;
        header.t_choice.t_heap.t_xmax = pg_sys::InvalidTransactionId;
        header.t_infomask |= (pg_sys::HEAP_XMIN_FROZEN | pg_sys::HEAP_XMAX_INVALID) as u16;
        pgrx::itemptr::item_pointer_set_all(&mut header.t_ctid, 0, 1);
        pg_sys::smgrcreate(storage(sequence), MAIN_FORKNUM, false);
        with_page(sequence, NEW_BLOCK, |page| {
            pg_sys::PageInit(page, pg_sys::BLCKSZ as _, size_of_val(&SEQUENCE_MAGIC));
            let special = (*page.cast::<pg_sys::PageHeaderData>()).pd_special;
            page.add(special.into()).cast::<u32>().write(SEQUENCE_MAGIC);
            pg_sys::PageAddItemExtended(page, row.t_data.cast(), row.t_len as _, 0, 0);
        });
    }
}

unsafe fn with_page(relation: &PgRelation, block: pg_sys::BlockNumber, change: impl FnOnce(pg_sys::Page)) {
    // SAFETY: the buffer is pinned and locked around the change.
    unsafe {
        let buffer =
            pg_sys::ReadBufferExtended(relation.as_ptr(), MAIN_FORKNUM, block, RBM_NORMAL, null_mut());
        pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_EXCLUSIVE as _);
        change(pg_sys::BufferGetPage(buffer));
        pg_sys::MarkBufferDirty(buffer);
        pg_sys::UnlockReleaseBuffer(buffer);
    }
}

/// Looked up at each use, because a cache invalidation can close it.
unsafe fn storage(relation: &PgRelation) -> pg_sys::SMgrRelation {
    // SAFETY: this only finds or makes an entry in a hash table.
    unsafe { pg_sys::smgropen(compat::file_of(relation), relation.rd_backend) }
}
