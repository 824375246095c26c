//! What a plan tells the executor, as the list of integers that PostgreSQL can copy and send to workers.

use std::{ffi::c_int, ptr, slice};

use pgrx::pg_sys;
use tailrace_shared::Order;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Test {
    Less,
    AtMost,
    Equal,
    AtLeast,
    Greater,
    /// `= ANY (array)`.
    In,
    IsNull,
    IsNotNull,
}

/// A test of one of the index's columns against the plan's expression at the same position.
#[derive(Clone, Copy)]
pub(super) struct Bound {
    pub(super) part: usize,
    pub(super) test: Test,
    pub(super) value_type: pg_sys::Oid,
}

pub(super) struct Spec {
    pub(super) index: pg_sys::Oid,
    pub(super) order: Order,
    pub(super) meets_hidden_rows: bool,
    /// By part. All parts but the last have one, which fixes their value.
    pub(super) bounds: Vec<Bound>,
}

const ORDERS: [Order; 4] = [Order::Forward, Order::Backward, Order::Any, Order::Unique];
const TESTS: [Test; 8] = [
    Test::Less,
    Test::AtMost,
    Test::Equal,
    Test::AtLeast,
    Test::Greater,
    Test::In,
    Test::IsNull,
    Test::IsNotNull,
];

impl Test {
    pub(super) fn fixes_value(self) -> bool {
        matches!(self, Self::Equal | Self::In | Self::IsNull)
    }

    pub(super) fn of_strategy(strategy: c_int) -> Option<Self> {
        TESTS[..5].get(usize::try_from(strategy - 1).ok()?).copied()
    }
}

impl Spec {
    pub(super) fn to_list(&self) -> *mut pg_sys::List {
        let bounds = self
            .bounds
            .iter()
            .flat_map(|bound| [bound.part as u32, bound.test as u32, bound.value_type.to_u32()]);
        let words =
            [self.index.to_u32(), self.order as u32, self.meets_hidden_rows.into()].into_iter().chain(bounds);
        // SAFETY: the list is null, or the list of integers that the last call gave.
        words.fold(ptr::null_mut(), |list, word| unsafe { pg_sys::lappend_int(list, word as c_int) })
    }

    /// # Safety
    /// The list came from [`Self::to_list`].
    pub(super) unsafe fn from_list(list: *mut pg_sys::List) -> Self {
        // SAFETY: `to_list` made it, so it is not empty.
        let cells = unsafe { slice::from_raw_parts((*list).elements, (*list).length as usize) };
        // SAFETY: its cells hold integers.
        let word = |at: usize| unsafe { cells[at].int_value } as u32;
        let bound = |at| Bound {
            part: word(at) as usize,
            test: TESTS[word(at + 1) as usize],
            value_type: word(at + 2).into(),
        };
        Self {
            index: word(0).into(),
            order: ORDERS[word(1) as usize],
            meets_hidden_rows: word(2) != 0,
            bounds: (3..cells.len()).step_by(3).map(bound).collect(),
        }
    }
}
