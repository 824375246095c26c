//! Runs a query with the caller's rights and snapshot.

use std::{ffi::CString, ptr, slice};

use pgrx::pg_sys::{self, Datum};

use super::{OpenGraph, bad_argument};
use crate::nodes;

const ROWS_PER_FETCH: i64 = 1024;

/// Shows `visit` each row of a query. What it allocates is freed with the rows that were fetched together.
pub(super) fn for_each_row(found: &OpenGraph, sql: &str, mut visit: impl FnMut(&[Option<Datum>])) {
    let sql = CString::new(sql).unwrap_or_else(|_| bad_argument("an argument holds a NUL"));
    let (name, none, options) = (ptr::null(), ptr::null_mut(), pg_sys::CURSOR_OPT_NO_SCROLL as _);
    // Being read-only, it gets the statement's snapshot and not a new one.
    // SAFETY: the query is a C string without parameters. SPI is left below, or else by the abort.
    let portal = unsafe {
        pg_sys::SPI_connect();
        pg_sys::SPI_cursor_open_with_args(
            name,
            sql.as_ptr(),
            0,
            none,
            none.cast(),
            ptr::null(),
            true,
            options,
        )
    };
    // The query may have waited for a schema change. From here on it has its locks.
    found.check_names();
    let (mut values, mut count) = (Vec::new(), ROWS_PER_FETCH as usize);
    while count == ROWS_PER_FETCH as usize {
        // SAFETY: the portal is open, and a fetch leaves a table of that many rows.
        let (table, rows) = unsafe {
            pg_sys::SPI_cursor_fetch(portal, true, ROWS_PER_FETCH);
            let table = pg_sys::SPI_tuptable;
            (table, slice::from_raw_parts((*table).vals, pg_sys::SPI_processed as usize))
        };
        count = rows.len();
        let visit_rows = || {
            for &row in rows {
                values.clear();
                // SAFETY: the row is the table's, and has the columns of its descriptor.
                values.extend(unsafe {
                    (1..=(*(*table).tupdesc).natts).map(|number| {
                        let mut is_null = false;
                        let datum = pg_sys::SPI_getbinval(row, (*table).tupdesc, number, &mut is_null);
                        (!is_null).then_some(datum)
                    })
                });
                visit(&values);
            }
        };
        // SAFETY: the table has its own memory context, and is freed after its rows' last use.
        unsafe {
            nodes::in_memory((*table).tuptabcxt, visit_rows);
            pg_sys::SPI_freetuptable(table);
        }
    }
    // SAFETY: both were begun above.
    unsafe {
        pg_sys::SPI_cursor_close(portal);
        pg_sys::SPI_finish();
    }
}
