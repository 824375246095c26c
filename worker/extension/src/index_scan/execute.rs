//! Runs an index scan.

use std::{ffi::c_int, mem, ptr};

use pgrx::pg_sys;
use tailrace_model::key::KeyLayout;
use tailrace_shared::{IndexScan, Order, SharedError};

use super::{ranges, spec::Spec};
use crate::{
    custom_scan::{CustomScan, Emitter, Explain, Methods, ScanNode},
    error::OrRaise,
    nodes,
    shared::{check_interrupts, reader},
    syscache,
};

/// The two differ only in what EXPLAIN calls them.
pub(crate) static INDEX_SCAN: Methods = Methods::new::<Scan>(c"TailraceIndexScan").with_paths::<Scan>();
pub(crate) static KEY_LOOKUP: Methods = Methods::new::<Scan>(c"TailraceKeyLookup");

/// The plan's `custom_exprs` holds the value of each bound, and then the conditions that the bounds decide alone.
pub(super) struct Scan {
    spec: Spec,
    values: Vec<*mut pg_sys::ExprState>,
    /// Opened at the first row, so that EXPLAIN and pruned partitions need no readable table.
    open: Option<Open>,
    is_positioned: bool,
}

struct Open {
    layout: KeyLayout,
    scan: IndexScan,
    emitter: Emitter,
}

impl CustomScan for Scan {
    fn methods() -> &'static Methods {
        &INDEX_SCAN
    }

    fn begin(node: ScanNode, _flags: c_int) -> Self {
        // SAFETY: `plan` made this list of a `Spec`.
        let spec = unsafe { Spec::from_list(node.plan().custom_private) };
        // SAFETY: the list is the plan's.
        let values = unsafe { node.prepare(node.plan().custom_exprs) }.take(spec.bounds.len()).collect();
        Self { spec, values, open: None, is_positioned: false }
    }

    #[inline]
    fn next(&mut self, node: ScanNode) -> *mut pg_sys::TupleTableSlot {
        let Self { spec, values, open, is_positioned } = self;
        let Open { layout, scan, emitter } = open.get_or_insert_with(|| Open::new(node, spec));
        if !mem::replace(is_positioned, true) {
            // SAFETY: no earlier row is in use, and `begin` prepared the bounds' values for this context.
            let (ranges, is_whole) = unsafe {
                node.in_new_row_memory(|| {
                    ranges::of(emitter.schema(), layout, &spec.bounds, values, node.context())
                })
            };
            scan.seek(
                ranges,
                if spec.order == Order::Unique && !is_whole { Order::Forward } else { spec.order },
            );
        }
        while let Some(row) = scan.next(reader()).or_raise() {
            // SAFETY: the conditions are the node's, and its parent is done with the last row.
            if let Some(slot) = unsafe { emitter.emit(&row, [node.conditions(), ptr::null_mut()]) } {
                return slot;
            }
            if !spec.meets_hidden_rows {
                node.count_filtered(1);
            }
            check_interrupts();
        }
        ptr::null_mut()
    }

    fn rescan(&mut self, node: ScanNode) {
        self.is_positioned = false;
        node.reset();
    }

    fn explain(&self, node: ScanNode, output: &Explain) {
        let Spec { index, bounds, order, .. } = &self.spec;
        output.text(c"Index", &syscache::relation_name(*index));
        // SAFETY: the list holds expressions of the node's plan.
        unsafe {
            let decided = nodes::items::<pg_sys::Expr>(node.plan().custom_exprs).skip(bounds.len());
            output.expressions(c"Index Cond", nodes::list(decided));
        }
        output.number(c"Bounded Columns", bounds.last().map_or(0, |bound| bound.part as u64 + 1));
        if *order == Order::Backward {
            output.text(c"Scan Direction", c"Backward");
        }
    }
}

impl Open {
    fn new(node: ScanNode, spec: &Spec) -> Self {
        let opened = node.open_table();
        let schema = &opened.table.manifest.schema;
        let index = schema.indexes.iter().find(|index| index.id == spec.index.to_u32());
        let layout = index.and_then(|index| KeyLayout::of_index(schema, index).ok());
        let layout = layout.filter(|layout| spec.bounds.iter().all(|bound| bound.part < layout.parts.len()));
        let layout = layout.ok_or(SharedError::IndexGone).or_raise();
        Self {
            scan: IndexScan::new(opened.table.clone(), layout.id),
            layout,
            // SAFETY: the table is the node's.
            emitter: unsafe { Emitter::new(node, opened, ptr::null_mut()) },
        }
    }
}
