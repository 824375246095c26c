//! Turns stored rows into PostgreSQL's tuples.

mod form;
mod generated;
pub(crate) mod receive;
mod refusal;
mod scalar;
mod settings;

use std::{ffi::c_char, mem, ptr, slice};

use form::Form;
pub(crate) use form::decimal;
use generated::Generated;
use pgrx::pg_sys::{self, Datum};
pub(crate) use scalar::stored_label;
use tailrace_model::{Column, Encoding, RowId};
use tailrace_shared::{Result, Row};
use tailrace_store::Value;

use crate::{
    error::{OrRaise, refuse},
    nodes,
    shared::reader,
    table::{self, OpenTable},
    version,
};

/// Decodes some of a table's columns.
pub(crate) struct Decoder {
    opened: OpenTable,
    /// Where the version being read has the first of the `outputs`.
    stored: Vec<usize>,
    /// Where the current schema has the others, which were added since.
    added: Vec<usize>,
    /// Each with its place in the slot.
    outputs: Vec<(usize, Form)>,
    /// Lives as long as the scan.
    scan_memory: pg_sys::MemoryContext,
    /// Holds what PostgreSQL makes for the current row, if anything. A child of `scan_memory`, which deletes it.
    row_memory: pg_sys::MemoryContext,
    needs: settings::Needs,
    /// The first row whose generated columns were not copied, if any are wanted.
    generate_from: Option<RowId>,
    /// The numbers of the generated columns that are wanted.
    to_generate: Vec<i16>,
    generated: Option<Generated>,
    /// The wanted columns whose text has names, which are looked up in the catalog.
    named: Vec<i16>,
    /// The last head under whose catalog the values were found to mean the same.
    checked_head: u64,
}

impl Decoder {
    /// Makes a decoder for the relation's own slots. Columns that are not wanted come out NULL.
    pub(crate) fn in_place(opened: &OpenTable, is_wanted: impl Fn(i16) -> bool) -> Self {
        let columns = opened.current.columns.iter().enumerate();
        // A generated column can be made of any other.
        let generated = opened.current.columns.iter().filter(|column| column.generated);
        let to_generate =
            Vec::from_iter(generated.map(|column| column.number).filter(|&number| is_wanted(number)));
        let generates = !to_generate.is_empty();
        let wanted = columns.filter(|(_, column)| generates && !column.generated || is_wanted(column.number));
        Self::new(opened, wanted.map(|(at, column)| (at, column.number as usize - 1)), to_generate)
    }

    /// Makes a decoder that puts the columns with these numbers in these places. `None` if one is not simply stored.
    pub(crate) fn placed(opened: &OpenTable, wanted: impl Iterator<Item = (i16, usize)>) -> Option<Self> {
        let position =
            |number| opened.current.position(number).filter(|&at| !opened.current.columns[at].generated);
        let wanted: Vec<_> =
            wanted.map(|(number, place)| Some((position(number)?, place))).collect::<Option<_>>()?;
        Some(Self::new(opened, wanted.into_iter(), Vec::new()))
    }

    fn new(opened: &OpenTable, wanted: impl Iterator<Item = (usize, usize)>, to_generate: Vec<i16>) -> Self {
        let (generates, mut named) = (!to_generate.is_empty(), Vec::new());
        let (mut stored, mut added, mut outputs) = (Vec::new(), Vec::new(), Vec::new());
        for (at, place) in wanted {
            let column = &opened.current.columns[at];
            let stored_at = opened.table.manifest.schema.position(column.number);
            let schema = if stored_at.is_some() { &opened.table.manifest.schema } else { &opened.current };
            let output = (place, Form::of(column, schema));
            if column.encoding == Encoding::Text && !column.fingerprint.is_empty() {
                named.push(column.number);
            }
            match stored_at {
                Some(at) => {
                    outputs.insert(stored.len(), output);
                    stored.push(at);
                }
                None => {
                    outputs.push(output);
                    added.push(at);
                }
            }
        }
        let any = |is: fn(&Form) -> bool| outputs.iter().any(|(_, form)| is(form));
        let needs = settings::Needs { binary: any(Form::is_binary), text: any(Form::is_text) };
        // SAFETY: it reads this process's global.
        let scan_memory = unsafe { pg_sys::CurrentMemoryContext };
        // SAFETY: the current memory context is valid.
        let row_memory =
            (needs.binary || needs.text || generates).then(|| unsafe { nodes::child_memory(scan_memory) });
        Self {
            opened: opened.clone(),
            stored,
            added,
            outputs,
            scan_memory,
            row_memory: row_memory.unwrap_or_default(),
            needs,
            generate_from: opened.table.manifest.rows().filter(|_| generates).map(|rows| rows.first_streamed),
            to_generate,
            generated: None,
            named,
            checked_head: 0,
        }
    }

    /// Puts the row in the slot, or empties the slot.
    ///
    /// # Safety
    /// The slot is a virtual one, with a place of the right type for each wanted column. The relation is still open,
    /// and the memory context in which the decoder was made is still there.
    #[inline]
    pub(crate) unsafe fn fill(&mut self, slot: *mut pg_sys::TupleTableSlot, row: Option<&Row>) {
        // SAFETY: the caller vouches for the slot.
        unsafe {
            let Some(row) = row else { return nodes::clear_slot(slot) };
            self.store(slot, |Self { opened, stored, added, .. }, set| {
                for (output, &at) in (stored.len()..).zip(added) {
                    let column = &opened.current.columns[at];
                    set.put(output, Value::of(column.encoding, column.missing.as_deref()));
                }
                row.for_each_value(reader(), &opened.table.manifest.schema, stored, |output, value| {
                    set.put(output, value)
                })
            });
            if self.generate_from.is_some_and(|first| row.id() >= first) {
                self.generate(slot);
            }
        }
    }

    /// As [`Self::fill`], for values that come each with its place among the wanted columns, all stored ones.
    pub(crate) unsafe fn fill_with<'a>(
        &mut self,
        slot: *mut pg_sys::TupleTableSlot,
        values: impl Iterator<Item = (usize, Value<'a>)>,
    ) {
        // SAFETY: the caller vouches for the slot.
        unsafe {
            self.store(slot, |_, set| {
                values.for_each(|(output, value)| set.put(output, value));
                Ok(())
            });
        }
    }

    #[inline]
    unsafe fn store(
        &mut self,
        slot: *mut pg_sys::TupleTableSlot,
        produce: impl FnOnce(&Self, &mut Filling<'_>) -> Result<()>,
    ) {
        // SAFETY: a slot has a value and a flag for each attribute, and nothing of the last row is in use.
        unsafe {
            nodes::clear_slot(slot);
            let count = (*(*slot).tts_tupleDescriptor).natts as usize;
            let mut filling = Filling {
                datums: slice::from_raw_parts_mut((*slot).tts_values, count),
                nulls: slice::from_raw_parts_mut((*slot).tts_isnull, count),
                outputs: mem::take(&mut self.outputs),
            };
            if filling.outputs.len() < count {
                filling.nulls.fill(true);
            }
            let produced = if self.row_memory.is_null() {
                produce(self, &mut filling)
            } else {
                pg_sys::MemoryContextReset(self.row_memory);
                nodes::in_memory(self.row_memory, || {
                    settings::as_on_primary(self.needs, || produce(self, &mut filling))
                })
            };
            self.outputs = filling.outputs;
            produced.or_raise();
            if !self.named.is_empty() {
                self.check_catalog();
            }
            (*slot).tts_tableOid = self.opened.current.id.0.into();
            nodes::mark_filled(slot);
        }
    }

    unsafe fn generate(&mut self, slot: *mut pg_sys::TupleTableSlot) {
        let OpenTable { relation, table, .. } = &self.opened;
        let version =
            (&*table.manifest.schema, table.manifest.rows().map(|rows| rows.storage).unwrap_or_default());
        // SAFETY: the relation stays open and both memory contexts last as long as the decoder.
        unsafe {
            let prepare = || Generated::prepare(*relation, version, &self.to_generate);
            let generated = self.generated.get_or_insert_with(|| nodes::in_memory(self.scan_memory, prepare));
            nodes::in_memory(self.row_memory, || generated.compute(slot));
        }
        self.check_catalog();
    }

    /// Refuses the row that was just decoded, if names or functions that went into it may be newer than the version.
    /// They change without a lock on the table.
    fn check_catalog(&mut self) {
        version::await_catalog();
        let head = reader().control().head();
        if mem::replace(&mut self.checked_head, head) == head {
            return;
        }
        let read = &self.opened.table.manifest.schema;
        let is_unchanged = table::newest(read.id.0.into()).is_some_and(|newest| {
            let now = &newest.manifest.schema;
            let is_used =
                |it: &&Column| self.named.contains(&it.number) || self.to_generate.contains(&it.number);
            let means_the_same = |it: &Column| {
                now.position(it.number).is_some_and(|at| now.columns[at].fingerprint == it.fingerprint)
            };
            read.columns.iter().filter(is_used).all(means_the_same)
                && (self.to_generate.is_empty() || now.types_changed == read.types_changed)
        });
        if !is_unchanged {
            refuse(format!(
                "names or functions that {} needs changed while it was read",
                read.qualified_name()
            ));
        }
    }
}

struct Filling<'a> {
    datums: &'a mut [Datum],
    nulls: &'a mut [bool],
    outputs: Vec<(usize, Form)>,
}

impl Filling<'_> {
    #[inline]
    unsafe fn put(&mut self, output: usize, value: Value<'_>) {
        let (place, form) = &mut self.outputs[output];
        // SAFETY: the value is of this output's column.
        let datum = unsafe { form.datum(value) };
        (self.datums[*place], self.nulls[*place]) = (datum.unwrap_or(Datum::null()), datum.is_none());
    }
}

/// A copy in the current memory context, after room for a header and before a NUL.
fn copy_of(bytes: &[u8], header: usize) -> *mut c_char {
    // SAFETY: the allocation has room for the header, the bytes and the NUL.
    unsafe {
        let copy = pg_sys::palloc(header + bytes.len() + 1).cast::<u8>();
        ptr::copy_nonoverlapping(bytes.as_ptr(), copy.add(header), bytes.len());
        *copy.add(header + bytes.len()) = 0;
        copy.cast()
    }
}

fn varlena_of(bytes: &[u8]) -> Datum {
    // SAFETY: the copy begins with room for a header.
    unsafe {
        let varlena = copy_of(bytes, pg_sys::VARHDRSZ).cast();
        pgrx::set_varsize_4b(varlena, (pg_sys::VARHDRSZ + bytes.len()) as i32);
        varlena.into()
    }
}

fn function_info(function: pg_sys::Oid) -> Box<pg_sys::FmgrInfo> {
    // SAFETY: all zeros is a valid `FmgrInfo`, which the call fills.
    unsafe {
        let mut info = Box::new(mem::zeroed());
        pg_sys::fmgr_info(function, &mut *info);
        info
    }
}
