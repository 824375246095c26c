//! One call of a function that returns rows: its arguments, and its result.

use std::ffi::CStr;

use pgrx::{
    FromDatum, IntoDatum,
    pg_sys::{self, Datum},
};
use tailrace_graph::walk::Direction;

use super::{bad_argument, session::Request};
use crate::{compat, nodes, shared::check_interrupts};

pub(super) struct Arguments {
    pub(super) info: pg_sys::FunctionCallInfo,
    next: usize,
}

impl Arguments {
    /// # Safety
    /// They are read in order, each as its declared type.
    pub(super) unsafe fn new(info: pg_sys::FunctionCallInfo) -> Self {
        Self { info, next: 0 }
    }

    pub(super) fn argument<T: FromDatum>(&mut self) -> Option<T> {
        self.next += 1;
        // SAFETY: `new` requires that they are read in order, each as its type.
        unsafe { pgrx::pg_getarg(self.info, self.next - 1) }
    }

    /// Reads a `jsonb` as text, since not every number in it need fit a float.
    pub(super) fn json(&mut self) -> Option<String> {
        let datum = self.argument::<Datum>()?;
        // SAFETY: the argument is declared as `jsonb`.
        let text = unsafe { pgrx::direct_function_call::<&CStr>(pg_sys::jsonb_out, &[Some(datum)]) }?;
        Some(text.to_string_lossy().into_owned())
    }

    /// Reads a limit, for which NULL means none.
    pub(super) fn limit<T: FromDatum + Into<i64>>(&mut self, name: &str) -> u32 {
        match self.argument::<T>().map(Into::into) {
            Some(..0) => bad_argument(format!("{name} is negative")),
            limit => limit.and_then(|limit| limit.try_into().ok()).unwrap_or(u32::MAX),
        }
    }

    pub(super) fn direction(&mut self) -> Direction {
        match self.argument::<String>().as_deref() {
            None | Some("out") => Direction::Out,
            Some("in") => Direction::In,
            Some("both") => Direction::Both,
            Some(other) => bad_argument(format!("the direction {other:?} is not out, in or both")),
        }
    }

    pub(super) fn labels(&mut self) -> Option<Vec<String>> {
        Some(self.argument::<Vec<Option<String>>>()?.into_iter().flatten().collect())
    }

    /// Reads a node's table and id.
    pub(super) fn node(&mut self) -> Option<(pg_sys::Oid, String)> {
        self.argument().zip(self.argument())
    }

    /// Reads `labels`, `filter` and `tenant`.
    pub(super) fn request(&mut self, graph: String) -> Request {
        Request {
            graph,
            labels: self.labels(),
            filter: self.json(),
            tenant: self.argument(),
            is_weighted: false,
        }
    }
}

pub(super) struct Rows {
    info: pg_sys::FunctionCallInfo,
    row_memory: pg_sys::MemoryContext,
}

impl Rows {
    /// # Safety
    /// The function is declared to return a set.
    pub(super) unsafe fn new(info: pg_sys::FunctionCallInfo, are_records: bool) -> Self {
        // SAFETY: the caller vouches for the declaration.
        unsafe {
            compat::begin_rows(info, are_records);
            Self { info, row_memory: nodes::child_memory(pg_sys::CurrentMemoryContext) }
        }
    }

    /// `values` has one for each of the declared columns. What it allocates is freed afterwards.
    #[inline]
    pub(super) fn add<const N: usize>(&self, values: impl FnOnce() -> [Option<Datum>; N]) {
        check_interrupts();
        // SAFETY: `new` gave the call its store, and the number of columns is checked.
        unsafe {
            let result = &*(*self.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            assert_eq!((*result.setDesc).natts as usize, N, "the function is declared with other columns");
            let values = nodes::in_memory(self.row_memory, values);
            let (mut datums, mut nulls) =
                (values.map(|it| it.unwrap_or(Datum::null())), values.map(|it| it.is_none()));
            pg_sys::tuplestore_putvalues(
                result.setResult,
                result.setDesc,
                datums.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
            if !(*self.row_memory).isReset {
                pg_sys::MemoryContextReset(self.row_memory);
            }
        }
    }
}

pub(super) fn datum(value: impl IntoDatum) -> Option<Datum> {
    value.into_datum()
}

pub(super) fn table_array(tables: impl Iterator<Item = Datum>) -> Option<Datum> {
    let mut tables = Vec::from_iter(tables);
    let (count, align) = (tables.len() as _, pg_sys::TYPALIGN_INT as _);
    // SAFETY: a `regclass` has four bytes and is passed by value.
    Some(
        unsafe { pg_sys::construct_array(tables.as_mut_ptr(), count, pg_sys::REGCLASSOID, 4, true, align) }
            .into(),
    )
}
