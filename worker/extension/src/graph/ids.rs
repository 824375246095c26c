//! Goes between a node's key columns, its key in the projection, and the text of its id.

use std::{cell::RefCell, collections::HashMap, ffi::CStr, ptr};

use pgrx::pg_sys::{self, Datum};
use tailrace_graph::{Node, View, key_of_cells, key_of_text, sql};
use tailrace_model::{
    Class, TableId,
    graph::{NodeSet, Shape},
    key::Key,
};

use crate::{decode::Decoder, error::OrRaise, index_scan::stored_form, nodes, syscache, table::OpenTable};

/// A node's id as text. `values` has the key's columns, of which none is NULL.
pub(super) fn id_of(nodes: &NodeSet, values: &[Option<Datum>]) -> String {
    let texts = nodes.key.iter().zip(values.iter().flatten()).map(|(column, &datum)| {
        let function = syscache::output_function(column.base_type.into());
        // SAFETY: the datum is of its key column's type, whose output function gives a C string.
        let text =
            unsafe { CStr::from_ptr(pg_sys::OidOutputFunctionCall(function, datum)) }.to_string_lossy();
        // As a cast to `text` would.
        if pg_sys::BPCHAROID == column.base_type.into() {
            text.trim_end_matches(' ').to_owned()
        } else {
            text.into_owned()
        }
    });
    sql::id_of(&Vec::from_iter(texts))
}

/// A node's key in the projection. `values` is as for [`id_of`].
pub(super) fn key_of(nodes: &NodeSet, values: &[Option<Datum>]) -> Key {
    if nodes.member.leaves.is_err() {
        return key_of_text(nodes, id_of(nodes, values).as_bytes());
    }
    let cells = nodes.key.iter().zip(values.iter().flatten());
    key_of_cells(
        nodes,
        // SAFETY: each datum is of its key column's type.
        cells.map(|(column, &datum)| unsafe { stored_form(datum, column.kind, column.base_type.into()) }),
    )
}

pub(super) fn is_one_integer(nodes: &NodeSet) -> bool {
    nodes.member.leaves.is_ok()
        && matches!(&nodes.key[..], [only] if matches!(Class::of(only.base_type), Some(Class::Integer(_))))
}

/// Reads ids from the rows of nodes.
#[derive(Default)]
pub(super) struct Ids(RefCell<HashMap<(u16, TableId), KeyReader>>);

/// A decoder of a table's key columns, with the slot that it fills.
type KeyReader = (Decoder, *mut pg_sys::TupleTableSlot);

impl Ids {
    /// # Safety
    /// The table is a leaf of these nodes. The current memory context lives as long as `self`.
    pub(super) unsafe fn add_table(&mut self, set: usize, nodes: &NodeSet, opened: &OpenTable) {
        let column = |name: &String| opened.current.columns.iter().find(|column| column.name == *name);
        let numbers = nodes.key.iter().filter_map(|key| Some(column(&key.name)?.number));
        // SAFETY: the descriptor and the slot have a place for each key column.
        let slot = unsafe {
            let columns = pg_sys::CreateTemplateTupleDesc(nodes.key.len() as _);
            for (number, key) in (1..).zip(&nodes.key) {
                pg_sys::TupleDescInitEntry(columns, number, ptr::null(), key.base_type.into(), -1, 0);
            }
            pg_sys::MakeSingleTupleTableSlot(columns, &raw const pg_sys::TTSOpsVirtual)
        };
        let decoder =
            Decoder::placed(opened, numbers.zip(0..)).expect("the projection has only stored columns");
        self.0.get_mut().insert((set as u16, opened.current.id), (decoder, slot));
    }

    pub(super) fn of(&self, shape: &Shape, view: &View<'_>, node: Node) -> String {
        let nodes = &shape.nodes[usize::from(node.set)];
        if is_one_integer(nodes) {
            return view.integer_id(node).to_string();
        } else if nodes.member.leaves.is_err() {
            return String::from_utf8_lossy(view.text_id(node)).into_owned();
        }
        let ((table, row), mut decoders) = (view.row(node).or_raise(), self.0.borrow_mut());
        let (decoder, slot) =
            decoders.get_mut(&(node.set, table.manifest.schema.id)).expect("each table was added");
        // SAFETY: `add_table` made the slot for this decoder.
        unsafe {
            decoder.fill(*slot, Some(&row));
            let values = (0..nodes.key.len())
                .map(|at| (!*(**slot).tts_isnull.add(at)).then(|| *(**slot).tts_values.add(at)));
            let id = id_of(nodes, &Vec::from_iter(values));
            nodes::clear_slot(*slot);
            id
        }
    }
}

/// An integer as a `text` with a short header, which takes no allocation.
#[derive(Default)]
pub(super) struct IntegerText([u8; 24]);

impl IntegerText {
    /// It is good until the next call.
    #[inline]
    pub(super) fn of(&mut self, integer: i64) -> Datum {
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(integer).as_bytes();
        self.0[1..][..digits.len()].copy_from_slice(digits);
        // SAFETY: the header takes the first byte, and an integer's digits fit the rest.
        unsafe { pgrx::set_varsize_short(self.0.as_mut_ptr().cast(), 1 + digits.len() as i32) };
        self.0.as_ptr().into()
    }
}
