//! Turns stored rows into PostgreSQL's tuples.

mod generated;
mod receive;
mod settings;

use std::{ffi::c_char, mem, ptr, rc::Rc, slice, sync::Arc};

use generated::Generated;
use pgrx::{
    PgMemoryContexts,
    pg_sys::{self, Datum},
};
use receive::Receiver;
use tailrace_model::{Column, Encoding, RowId, TableSchema};
use tailrace_store::{Root, Value, shared::Row};

use crate::{nodes, shared::OrRaise};

pub(crate) struct Decoder {
    relation: pg_sys::Relation,
    /// Of the version being read, which may have other columns than the table has now.
    root: Rc<Root>,
    current: Arc<TableSchema>,
    /// For each current column.
    columns: Vec<Form>,
    /// Lives as long as the scan.
    scan_memory: pg_sys::MemoryContext,
    /// Holds the current row's values. A child of `scan_memory`, which deletes it.
    row_memory: pg_sys::MemoryContext,
    needs: settings::Needs,
    /// The first row whose generated columns were not copied, if the table has any.
    generate_from: Option<RowId>,
    generated: Option<Generated>,
}

enum Form {
    /// A word, or a fixed number of bytes.
    Plain,
    Varlena,
    Sent(Receiver),
    Printed {
        input: Box<pg_sys::FmgrInfo>,
        parameter: pg_sys::Oid,
    },
}

impl Decoder {
    /// # Safety
    /// The relation has the `current` columns, and stays open. The current memory context outlives the decoder.
    pub(crate) unsafe fn new(relation: pg_sys::Relation, root: Rc<Root>, current: Arc<TableSchema>) -> Self {
        let columns = &current.columns;
        let has = |encoding| columns.iter().any(|column| column.encoding == encoding);
        let has_generated = columns.iter().any(|column| column.generated);
        unsafe {
            let scan_memory = pg_sys::CurrentMemoryContext;
            Self {
                relation,
                columns: columns.iter().map(|column| Form::of(column)).collect(),
                scan_memory,
                row_memory: pg_sys::AllocSetContextCreateInternal(
                    scan_memory,
                    c"tailrace row".as_ptr(),
                    0,
                    8 << 10,
                    8 << 20,
                ),
                needs: settings::Needs { sent: has(Encoding::Sent), printed: has(Encoding::Printed) },
                generate_from: root.rows().filter(|_| has_generated).map(|rows| rows.first_streamed),
                generated: None,
                root,
                current,
            }
        }
    }

    /// Puts the row in the slot, or empties the slot.
    ///
    /// # Safety
    /// The slot is a virtual one for this relation.
    pub(crate) unsafe fn fill(&mut self, slot: *mut pg_sys::TupleTableSlot, row: Option<&Row>) {
        unsafe {
            nodes::clear_slot(slot);
            let Some(row) = row else { return };
            pg_sys::MemoryContextReset(self.row_memory);
            let count = (*(*slot).tts_tupleDescriptor).natts as usize;
            let datums = slice::from_raw_parts_mut((*slot).tts_values, count);
            let nulls = slice::from_raw_parts_mut((*slot).tts_isnull, count);
            nulls.fill(true);

            // After an error, PostgreSQL resets the current context by itself.
            let caller_memory = ptr::replace(&raw mut pg_sys::CurrentMemoryContext, self.row_memory);
            let (stored, schema) = (&self.root.schema, &self.current);
            let mut set = |at: usize, value: Value<'_>| {
                let attribute = schema.columns[at].number as usize - 1;
                if let Some(datum) = self.columns[at].datum(value) {
                    (datums[attribute], nulls[attribute]) = (datum, false);
                }
            };
            settings::as_on_primary(self.needs, || {
                if Arc::ptr_eq(stored, schema) {
                    return row.for_each_value(schema, set);
                }
                for (at, column) in schema.columns.iter().enumerate() {
                    if stored.position(column.number).is_none() {
                        set(at, Value::of(column.encoding, column.missing.as_deref()));
                    }
                }
                row.for_each_value(stored, |at, value| {
                    schema.position(stored.columns[at].number).map_or((), |at| set(at, value))
                })
            })
            .or_raise();
            (*slot).tts_tableOid = (*self.relation).rd_id;
            pg_sys::ExecStoreVirtualTuple(slot);

            if self.generate_from.is_some_and(|first| row.id() >= first) {
                let mut scan_memory = PgMemoryContexts::For(self.scan_memory);
                let prepare = || scan_memory.switch_to(|_| Generated::prepare(self.relation, schema));
                self.generated.get_or_insert_with(prepare).compute(slot);
            }
            pg_sys::CurrentMemoryContext = caller_memory;
        }
    }
}

impl Form {
    unsafe fn of(column: &Column) -> Self {
        let type_oid = pg_sys::Oid::from(column.type_oid);
        match column.encoding {
            Encoding::Text | Encoding::Bytea => Self::Varlena,
            Encoding::Sent => Self::Sent(unsafe { Receiver::of(type_oid) }),
            Encoding::Printed => unsafe {
                let (mut function, mut parameter) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
                // A stored value may break a domain's newer checks.
                pg_sys::getTypeInputInfo(pg_sys::getBaseType(type_oid), &mut function, &mut parameter);
                Self::Printed { input: function_info(function), parameter }
            },
            _ => Self::Plain,
        }
    }

    unsafe fn datum(&mut self, value: Value<'_>) -> Option<Datum> {
        let bytes = match value {
            Value::Null => return None,
            Value::Word(word) => return Some(Datum::from(word)),
            Value::Bytes(bytes) => bytes,
        };
        Some(unsafe {
            match self {
                Self::Plain => copy_of(bytes, 0).into(),
                Self::Varlena => varlena_of(bytes),
                Self::Sent(receiver) => receiver.receive(bytes),
                Self::Printed { input, parameter } => {
                    pg_sys::InputFunctionCall(&mut **input, copy_of(bytes, 0), *parameter, -1)
                }
            }
        })
    }
}

/// A copy in the current memory context, after room for a header and before a NUL.
unsafe fn copy_of(bytes: &[u8], header: usize) -> *mut c_char {
    unsafe {
        let copy = pg_sys::palloc(header + bytes.len() + 1).cast::<u8>();
        ptr::copy_nonoverlapping(bytes.as_ptr(), copy.add(header), bytes.len());
        *copy.add(header + bytes.len()) = 0;
        copy.cast()
    }
}

unsafe fn varlena_of(bytes: &[u8]) -> Datum {
    unsafe {
        let varlena = copy_of(bytes, pg_sys::VARHDRSZ).cast();
        pgrx::set_varsize_4b(varlena, (pg_sys::VARHDRSZ + bytes.len()) as i32);
        varlena.into()
    }
}

unsafe fn function_info(function: pg_sys::Oid) -> Box<pg_sys::FmgrInfo> {
    unsafe {
        let mut info = Box::new(mem::zeroed());
        pg_sys::fmgr_info(function, &mut *info);
        info
    }
}
