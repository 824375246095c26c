//! Runs a query with the caller's rights and snapshot.

use std::{ffi::CString, ptr, slice};

use pgrx::pg_sys::{self, Datum};

use super::{OpenGraph, bad_argument};
use crate::nodes;

const ROWS_PER_FETCH: i64 = 1024;

/// What `visit` allocates is freed with the rows that were fetched together.
pub(super) fn for_each_row(found: &OpenGraph, sql: &str, mut visit: impl FnMut(&[Option<Datum>])) {
    let sql = CString::new(sql).unwrap_or_else(|_| bad_argument("an argument holds a NUL"));
    // SAFETY: this is SPI's own sequence of calls, and no row is used after its table is freed.
    unsafe {
        pg_sys::SPI_connect();
        // Being read-only, it gets the statement's snapshot and not a new one.
        let (name, none) = (ptr::null(), ptr::null_mut());
        let portal = pg_sys::SPI_cursor_open_with_args(
            name,
            sql.as_ptr(),
            0,
            none,
            none.cast(),
            ptr::null(),
            true,
            pg_sys::CURSOR_OPT_NO_SCROLL as _,
        );
        // The query may have waited for a schema change. From here on it has its locks.
        found.check_names();
        let (mut values, mut count) = (Vec::new(), ROWS_PER_FETCH as usize);
        while count == ROWS_PER_FETCH as usize {
            pg_sys::SPI_cursor_fetch(portal, true, ROWS_PER_FETCH);
            let table = pg_sys::SPI_tuptable;
            count = pg_sys::SPI_processed as usize;
            nodes::in_memory((*table).tuptabcxt, || {
                for &row in slice::from_raw_parts((*table).vals, count) {
                    values.clear();
                    values.extend((1..=(*(*table).tupdesc).natts).map(|number| {
                        let mut is_null = false;
                        let datum = pg_sys::SPI_getbinval(row, (*table).tupdesc, number, &mut is_null);
                        (!is_null).then_some(datum)
                    }));
                    visit(&values);
                }
            });
            pg_sys::SPI_freetuptable(table);
        }
        pg_sys::SPI_cursor_close(portal);
        pg_sys::SPI_finish();
    }
}
