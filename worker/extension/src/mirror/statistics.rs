//! Builds rows of `pg_statistic`, whose arrays of any type SQL cannot write.
//!
//! The planner trusts those arrays to suit their column. So each value is made by its type's receive function,
//! and a row is left out unless its column has the type that was analyzed.

use std::{panic::AssertUnwindSafe, ptr};

use pgrx::{
    PgRelation,
    pg_sys::{Datum, Oid},
    prelude::*,
};
use tailrace_model::mirror::{SUMMARY_COLUMNS, StatisticsEntry};

use crate::{compat, decode::receive::Receiver, guard, refused_order};

type Field = Option<Datum>;

/// Where the node cannot make the values, as without their type's library, the row gets only its summary.
#[pg_extern]
fn mirror_add_statistics(entry: &[u8]) {
    super::require_agent();
    let parsed = StatisticsEntry::parse(entry).filter(|entry| entry.fields.len() >= SUMMARY_COLUMNS.len());
    let Some(StatisticsEntry { column_type, fields }) = parsed else { return };
    let fields = refused_order::without_order(column_type, &fields);
    let fields = Vec::from_iter(fields.iter().map(Option::as_deref));
    // SAFETY: the catalog exists, and is locked here.
    let catalog =
        unsafe { PgRelation::with_lock(pg_sys::StatisticRelationId, pg_sys::RowExclusiveLock as _) };
    // SAFETY: the catalog stays open until the end.
    let columns = unsafe { compat::attributes(catalog.rd_att) };
    let row_of = |fields: &[Option<&[u8]>]| -> Vec<Field> {
        let field = |(at, column)| receive(column, fields.get(at).copied().flatten());
        columns.iter().enumerate().map(field).collect()
    };
    let row = attempt(|| row_of(&fields)).or_else(|| attempt(|| row_of(&fields[..SUMMARY_COLUMNS.len()])));
    let Some(row) = row else { return };
    let [Some(relation), Some(number), ..] = row[..] else { return };
    // SAFETY: it only reads the catalog.
    let declared = unsafe { pg_sys::get_atttype(Oid::from(relation.value() as u32), number.value() as i16) };
    if declared != column_type.into() {
        return;
    }
    let (mut values, mut nulls): (Vec<_>, Vec<_>) =
        row.iter().map(|field| (field.unwrap_or(Datum::null()), field.is_none())).unzip();
    // SAFETY: the row has a value of the right type, or a null, for each of the catalog's columns.
    unsafe {
        let tuple = pg_sys::heap_form_tuple(catalog.rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
        pg_sys::CatalogTupleInsert(catalog.as_ptr(), tuple);
    }
}

fn receive(column: &pg_sys::FormData_pg_attribute, bytes: Option<&[u8]>) -> Field {
    // An unused slot has zeros for its kind, operator and collation.
    let Some(bytes) = bytes else { return column.attnotnull.then(|| Datum::from(0)) };
    let mut receiver = match (column.atttypid, bytes) {
        // After its dimensions and its flags, an array names the type of its elements.
        (pg_sys::ANYARRAYOID, &[_, _, _, _, _, _, _, _, a, b, c, d, ..]) => {
            let element_type = Oid::from(u32::from_be_bytes([a, b, c, d]));
            Receiver::Array { element_type, element: Receiver::of(element_type).into() }
        }
        (type_oid, _) => Receiver::of(type_oid),
    };
    // SAFETY: the receiver was made in the current memory context.
    Some(unsafe { receiver.receive(bytes) })
}

/// None if `work` raises an error or would run a user's function. What it allocates outlasts the attempt.
fn attempt<T>(work: impl FnOnce() -> T) -> Option<T> {
    // SAFETY: the subtransaction releases what a failure leaves held, and the caller's state is put back.
    unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(ptr::null());
        pg_sys::CurrentMemoryContext = memory;
        let work = AssertUnwindSafe(|| Some(work()));
        let done = guard::without_users_code(|| PgTryBuilder::new(work).catch_others(|_| None).execute());
        if done.is_some() {
            pg_sys::ReleaseCurrentSubTransaction();
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        pg_sys::CurrentMemoryContext = memory;
        pg_sys::CurrentResourceOwner = owner;
        done
    }
}
