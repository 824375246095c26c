//! The result of `traverse`, whose columns are worked out only when they are asked for.

use pgrx::{
    pg_extern,
    pg_sys::{self, Datum},
};
use tailrace_graph::walk::{Step, path_to};

use super::{
    call::{Arguments, Rows, datum, table_array},
    session::Session,
};

/// The allocator would keep the memory of more steps than this for the rest of the session.
const MANY_STEPS: usize = 1 << 17;

pub(super) struct Traversal<'a> {
    session: &'a Session,
    steps: Vec<Step>,
    has_paths: bool,
}

impl Traversal<'_> {
    /// `None` if it has no rows. It must be dropped before the function is called again.
    pub(super) fn run(mut call: Arguments) -> Option<Self> {
        let (graph, (table, id)) = (call.argument()?, call.node()?);
        let (max_depth, direction) = (call.limit::<i32>("max_depth"), call.direction());
        let request = call.request(graph);
        let (max_rows, has_paths) = (call.limit::<i64>("max_rows"), call.argument() == Some(true));
        let session = Session::of(&call, request, &[table]);
        let start = session.find(table, &id)?;
        let steps =
            session.walk(direction, |walker| walker.traverse(start, max_depth, max_rows as usize, None));
        Some(Self { session, steps, has_paths })
    }

    pub(super) fn rows(&self) -> usize {
        self.steps.len()
    }

    /// Columns count from 1.
    #[inline]
    pub(super) fn value(&self, row: usize, column: i16) -> Option<Datum> {
        let (Self { session, steps, has_paths }, Step { node, depth, .. }) = (self, self.steps[row]);
        let path = || path_to(steps, row).into_iter().map(|at| steps[at]);
        match column {
            1 => Some(session.table(node)),
            2 => session.id_datum(node),
            3 => Some((depth as i32).into()),
            _ if !has_paths => None,
            4 => table_array(path().map(|step| session.table(step.node))),
            5 => datum(Vec::from_iter(path().map(|step| session.id(step.node)))),
            _ => datum(Vec::from_iter(path().skip(1).map(|step| session.label(step.edges)))),
        }
    }
}

impl Drop for Traversal<'_> {
    fn drop(&mut self) {
        if std::mem::take(&mut self.steps).len() > MANY_STEPS {
            // SAFETY: it touches no block that is in use.
            unsafe { libc::malloc_trim(0) };
        }
    }
}

/// For calls that the planner does not make a `TailraceTraversal` of.
#[pg_extern]
fn graph_traverse(fcinfo: pg_sys::FunctionCallInfo) {
    // SAFETY: `sql/graph.sql` declares it to return a set of records.
    let rows = unsafe { Rows::new(fcinfo, true) };
    // SAFETY: `Traversal::run` reads the arguments as that file declares them.
    if let Some(traversal) = Traversal::run(unsafe { Arguments::new(fcinfo) }) {
        (0..traversal.rows())
            .for_each(|row| rows.add(|| [1, 2, 3, 4, 5, 6].map(|column| traversal.value(row, column))));
    }
}
