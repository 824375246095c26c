//! Runs a key lookup.

use std::{ffi::c_int, ptr, slice, vec};

use pgrx::{
    PgMemoryContexts, pg_guard,
    pg_sys::{self, Datum, NodeTag},
};
use tailrace_model::{
    Encoding,
    key::{self, Key},
};
use tailrace_store::shared::{Direction, Row, Scan, Table};

use super::{Methods, NAME};
use crate::{
    decode::Decoder,
    nodes,
    shared::{OrRaise, check_interrupts, reader},
    table,
};

/// With more combinations of values than this, the table is scanned instead.
const MAX_KEYS: usize = 1 << 20;

static METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(execute),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: None,
    InitializeDSMCustomScan: None,
    ReInitializeDSMCustomScan: None,
    InitializeWorkerCustomScan: None,
    ShutdownCustomScan: None,
    ExplainCustomScan: None,
});

/// What the plan says of each of its expressions.
#[derive(Clone, Copy)]
pub(super) struct KeyColumn {
    pub(super) number: i16,
    pub(super) is_array: bool,
}

impl KeyColumn {
    pub(super) fn pack(self) -> c_int {
        c_int::from(self.number) << 1 | c_int::from(self.is_array)
    }

    fn unpack(packed: c_int) -> Self {
        Self { number: (packed >> 1) as i16, is_array: packed & 1 == 1 }
    }
}

#[repr(C)]
struct State {
    base: pg_sys::CustomScanState,
    key: Vec<(KeyColumn, *mut pg_sys::ExprState)>,
    /// Opened at the first row, so that EXPLAIN and pruned partitions need no readable table.
    open: Option<(Table, Decoder)>,
    search: Option<Search>,
}

enum Search {
    Keys(vec::IntoIter<Key>),
    Everything(Box<Scan>),
}

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    let mut base = pg_sys::CustomScanState { methods: &METHODS.0, ..Default::default() };
    base.ss.ps.type_ = NodeTag::T_CustomScanState;
    let state = State { base, key: Vec::new(), open: None, search: None };
    PgMemoryContexts::CurrentMemoryContext.leak_and_drop_on_delete(state).cast()
}

#[pg_guard]
unsafe extern "C-unwind" fn begin(
    node: *mut pg_sys::CustomScanState,
    _state: *mut pg_sys::EState,
    _flags: c_int,
) {
    unsafe {
        let plan = &*(*node).ss.ps.plan.cast::<pg_sys::CustomScan>();
        let key = nodes::items::<pg_sys::Expr>(plan.custom_exprs).enumerate().map(|(at, value)| {
            let column = KeyColumn::unpack((*(*plan.custom_private).elements.add(at)).int_value);
            (column, pg_sys::ExecInitExpr(value, node.cast()))
        });
        (*node.cast::<State>()).key = key.collect();
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn execute(node: *mut pg_sys::CustomScanState) -> *mut pg_sys::TupleTableSlot {
    unsafe { pg_sys::ExecScan(node.cast(), Some(next), Some(recheck)) }
}

/// Only row locks need one, and a node takes none.
unsafe extern "C-unwind" fn recheck(_: *mut pg_sys::ScanState, _: *mut pg_sys::TupleTableSlot) -> bool {
    true
}

#[pg_guard]
unsafe extern "C-unwind" fn rescan(node: *mut pg_sys::CustomScanState) {
    unsafe {
        (*node.cast::<State>()).search = None;
        pg_sys::ExecScanReScan(node.cast());
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn end(node: *mut pg_sys::CustomScanState) {
    let state = unsafe { &mut *node.cast::<State>() };
    (state.open, state.search) = (None, None);
}

#[pg_guard]
unsafe extern "C-unwind" fn next(node: *mut pg_sys::ScanState) -> *mut pg_sys::TupleTableSlot {
    unsafe {
        let State { base: pg_sys::CustomScanState { ss: scan, .. }, key, open, search } =
            &mut *node.cast::<State>();
        let (table, decoder) = open.get_or_insert_with(|| {
            let table = table::open(scan.ss_currentRelation, (*scan.ps.state).es_snapshot);
            let decoder = Decoder::new(scan.ss_currentRelation, table.root.clone());
            (table, decoder)
        });
        let search = search.get_or_insert_with(|| match keys(table, key, scan.ps.ps_ExprContext) {
            Some(keys) => Search::Keys(keys.into_iter()),
            None => Search::Everything(Box::new(Scan::new(table.clone()))),
        });
        decoder.fill(scan.ss_ScanTupleSlot, search.next(table).as_ref());
        scan.ss_ScanTupleSlot
    }
}

impl Search {
    fn next(&mut self, table: &Table) -> Option<Row> {
        match self {
            Self::Keys(keys) => keys.find_map(|key| {
                check_interrupts();
                reader().find(table, &key).or_raise()
            }),
            Self::Everything(scan) => scan.next(reader(), Direction::Forward, None).or_raise(),
        }
    }
}

/// The keys to look for, each once, or `None` if the table's key is not what the plan expected.
unsafe fn keys(
    table: &Table,
    planned: &[(KeyColumn, *mut pg_sys::ExprState)],
    context: *mut pg_sys::ExprContext,
) -> Option<Vec<Key>> {
    let schema = &table.root.schema;
    let columns = || schema.key.iter().map(|&at| &schema.columns[at]);
    let as_planned =
        columns().map(|column| column.number).eq(planned.iter().map(|(column, _)| column.number));
    if planned.is_empty() || !as_planned || columns().any(|column| column.encoding == Encoding::Printed) {
        return None;
    }
    let mut choices = Vec::with_capacity(planned.len());
    for (column, &(KeyColumn { is_array, .. }, expression)) in columns().zip(planned) {
        let mut memory = PgMemoryContexts::For(unsafe { (*context).ecxt_per_tuple_memory });
        let values =
            unsafe { memory.switch_to(|_| evaluate(expression, context, is_array, column.encoding)) };
        choices.push((column.encoding, values));
    }
    let count = choices.iter().try_fold(1usize, |count, (_, values)| count.checked_mul(values.len()));
    let combination = |mut number: usize| {
        key::of_values(choices.iter().map(|(encoding, values)| {
            let value = &values[number % values.len()];
            number /= values.len();
            (*encoding, &value[..])
        }))
    };
    let mut keys: Vec<_> = (0..count.filter(|&count| count <= MAX_KEYS)?).map(combination).collect();
    keys.sort_unstable();
    keys.dedup();
    Some(keys)
}

/// The expression's values in the column's stored form, without those that no row can equal.
unsafe fn evaluate(
    expression: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    is_array: bool,
    encoding: Encoding,
) -> Vec<Key> {
    unsafe {
        let mut is_null = false;
        let datum = nodes::evaluate(expression, context, &mut is_null);
        if is_null {
            return Vec::new();
        }
        if !is_array {
            return stored_form(datum, encoding).into_iter().collect();
        }
        let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let (element, mut length, mut by_value, mut align) = ((*array).elemtype, 0, false, 0);
        pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut align);
        let (mut datums, mut nulls, mut count) = (ptr::null_mut(), ptr::null_mut(), 0);
        pg_sys::deconstruct_array(
            array,
            element,
            length.into(),
            by_value,
            align,
            &mut datums,
            &mut nulls,
            &mut count,
        );
        let present = (0..count as usize).filter(|&at| !*nulls.add(at));
        present.filter_map(|at| stored_form(*datums.add(at), encoding)).collect()
    }
}

unsafe fn stored_form(datum: Datum, encoding: Encoding) -> Option<Key> {
    // Integers of every width are sign-extended in a datum.
    let word = datum.value() as i64;
    Some(match encoding {
        Encoding::Bool => Key::from_slice(&[u8::from(word != 0)]),
        Encoding::Int16 => Key::from_slice(&i16::try_from(word).ok()?.to_be_bytes()),
        Encoding::Int32 | Encoding::Date => Key::from_slice(&i32::try_from(word).ok()?.to_be_bytes()),
        Encoding::Int64 | Encoding::Timestamp => Key::from_slice(&word.to_be_bytes()),
        Encoding::Uuid => Key::from_slice(unsafe { slice::from_raw_parts(datum.cast_mut_ptr(), 16) }),
        Encoding::Text | Encoding::Bytea => Key::from_slice(unsafe {
            pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(datum.cast_mut_ptr()))
        }),
        Encoding::Float32 | Encoding::Float64 | Encoding::Sent | Encoding::Printed => {
            unreachable!("no lookup is planned on a column in this form")
        }
    })
}
