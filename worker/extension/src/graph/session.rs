//! A graph as one caller sees it. It is kept for a statement's later calls with the same arguments.

use std::cell::{Cell, OnceCell, RefCell};

use fixedbitset::FixedBitSet;
use pgrx::{
    PgMemoryContexts, PgSqlErrorCode,
    pg_sys::{self, Datum, Oid},
};
use tailrace_graph::{
    Node, Set, State, View, ViewBuilder, sql,
    walk::{Direction, Walker},
};
use tailrace_model::key::KeyKind;

use super::{
    OpenGraph, bad_argument,
    call::{Arguments, datum},
    ids::{self, Ids, IntegerText},
    query,
};
use crate::{
    error::{OrRaise, raise},
    nodes,
    shared::reader,
    table,
};

/// How many rows a call may read with SQL in place of the projection.
const MAX_QUERIED_ROWS: usize = 2_000_000;
/// Asking for one node takes about as long as reading this many.
const ROWS_PER_PROBE: u64 = 200;

#[derive(Default, PartialEq)]
pub(super) struct Request {
    pub(super) graph: String,
    pub(super) labels: Option<Vec<String>>,
    pub(super) filter: Option<String>,
    pub(super) tenant: Option<String>,
    pub(super) is_weighted: bool,
}

pub(super) struct Session {
    request: Request,
    sets: Vec<Set>,
    user: Oid,
    memory: pg_sys::MemoryContext,
    pub(super) found: OpenGraph,
    view: View<'static>,
    ids: Ids,
    integer: RefCell<IntegerText>,
    /// By set of nodes.
    tenants: Vec<Option<String>>,
    guards: Vec<Option<Guard>>,
}

/// Knows which of a set's nodes meet a condition, and are not hidden by row security.
struct Guard {
    condition: String,
    /// It asks for one node at a time until that has cost as much as asking for all.
    probes_left: Cell<u64>,
    admitted: OnceCell<FixedBitSet>,
}

impl Session {
    /// `tables` are those of the nodes that the call names. With none, it wants all.
    pub(super) fn of<'a>(call: &Arguments, request: Request, tables: &[Oid]) -> &'a Self {
        let found = OpenGraph::new(&request.graph);
        let sets = sets(&found, &request, tables);
        // SAFETY: PostgreSQL passes a call with its function's info, whose extra field only this code sets.
        unsafe {
            let (function, user) = (&mut *(*call.info).flinfo, pg_sys::GetUserId());
            if let Some(kept) = function.fn_extra.cast::<Self>().as_ref() {
                if (&kept.request, &kept.sets, kept.user, kept.found.snapshot.number)
                    == (&request, &sets, user, found.snapshot.number)
                {
                    return kept;
                }
                function.fn_extra = std::ptr::null_mut();
                pg_sys::MemoryContextDelete(kept.memory);
            }
            let memory = nodes::child_memory(function.fn_mcxt);
            let session = nodes::in_memory(memory, || Self::open(found, request, sets, user));
            function.fn_extra = PgMemoryContexts::For(memory).leak_and_drop_on_delete(session).cast();
            &*function.fn_extra.cast()
        }
    }

    fn open(found: OpenGraph, request: Request, sets: Vec<Set>, user: Oid) -> Self {
        let shape = found.shape();
        let tenants =
            sql::tenant_conditions(shape, request.tenant.as_deref()).unwrap_or_else(|it| bad_argument(it));
        let filters =
            sql::filter_conditions(shape, request.filter.as_deref()).unwrap_or_else(|it| bad_argument(it));
        let mut opening = ViewBuilder::new(reader(), found.snapshot, found.graph(), shape).or_raise();
        let (mut ids, mut guards, mut queried) =
            (Ids::default(), Vec::from_iter(shape.nodes.iter().map(|_| None)), 0);
        for &set in &sets {
            query::for_each_row(&found, &sql::access_check(shape, set, request.is_weighted), |_| ());
            let member = set.member(shape);
            // SAFETY: this takes OIDs, and raises an error for a relation that is gone.
            let hides_rows =
                unsafe { pg_sys::check_enable_rls(member.table.0.into(), pg_sys::InvalidOid, false) }
                    == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32;
            let mut stored_rows = 0;
            match member.leaves.as_ref().ok().filter(|_| !hides_rows || matches!(set, Set::Nodes(_))) {
                None => add_queried(&mut opening, &found, set, request.is_weighted, &mut queried),
                Some(leaves) => leaves.iter().for_each(|leaf| {
                    // SAFETY: a relation that is gone raises an error, and a function runs under a snapshot.
                    let opened = unsafe {
                        let relation = pg_sys::relation_open(leaf.0.into(), pg_sys::AccessShareLock as _);
                        table::open(relation, pg_sys::GetActiveSnapshot())
                    };
                    // The projection has enums by their labels.
                    if opened.table.manifest.schema.types_changed != opened.current.types_changed {
                        table::refuse_altered(&opened.current.name);
                    }
                    stored_rows += opened.table.manifest.rows().map_or(0, |rows| rows.live_rows);
                    let state = opening.add_table(set, &opened.table).or_raise();
                    if !matches!(state, State::Ready(_)) {
                        found.refuse(state.name(), &state.detail(found.graph()).unwrap_or_default());
                    }
                    if let Set::Nodes(at) = set {
                        // SAFETY: the table is one of those nodes' leaves, and this is the session's memory context.
                        unsafe { ids.add_table(at, &shape.nodes[at], &opened) };
                    }
                    // SAFETY: it was opened above. Only the decoders of generated columns would use it later.
                    unsafe { pg_sys::relation_close(opened.relation, pg_sys::NoLock as _) };
                }),
            }
            if let Set::Nodes(at) = set {
                let (nodes, hiding) = (&shape.nodes[at], hides_rows.then(|| "true".to_owned()));
                let conditions =
                    Vec::from_iter([&tenants[at], &filters[at], &hiding].into_iter().flatten().cloned());
                // How other types are printed depends on settings, and may not name the value exactly.
                let prints_exactly = |kind| [KeyKind::Text, KeyKind::Bytes].contains(kind);
                let can_probe = nodes.is_primary_key
                    && (ids::is_one_integer(nodes)
                        || nodes.key.iter().all(|column| prints_exactly(&column.kind)));
                let probes_left = Cell::new(if can_probe { stored_rows / ROWS_PER_PROBE } else { 0 });
                let guard =
                    Guard { condition: conditions.join(" AND "), probes_left, admitted: OnceCell::new() };
                guards[at] = (!conditions.is_empty()).then_some(guard);
            }
        }
        // SAFETY: it reads this process's global.
        let (view, memory) = (opening.finish().or_raise(), unsafe { pg_sys::CurrentMemoryContext });
        Self { request, sets, user, memory, found, view, ids, integer: RefCell::default(), tenants, guards }
    }

    /// Finds a node, unless the caller cannot see it or it is another tenant's. The filter does not apply.
    pub(super) fn find(&self, table: Oid, id: &str) -> Option<Node> {
        let at = self.found.nodes_of(table);
        let (nodes, mut vertex) = (&self.found.shape().nodes[at], None);
        let has_id = sql::has_id(nodes, id).unwrap_or_else(|it| bad_argument(it));
        let condition = format!("{has_id} AND {}", self.tenants[at].as_deref().unwrap_or("true"));
        query::for_each_row(&self.found, &sql::keys(nodes, &condition), |values| {
            vertex = self.view.vertex(&ids::key_of(nodes, values))
        });
        self.view.node(vertex?).or_raise()
    }

    pub(super) fn walk<T>(
        &self,
        direction: Direction,
        walk: impl FnOnce(Walker<'_>) -> tailrace_shared::Result<T>,
    ) -> T {
        walk(Walker { view: &self.view, direction, admits: &|node| self.admits(node) }).or_raise()
    }

    #[inline]
    fn admits(&self, node: Node) -> bool {
        let Some(Guard { condition, probes_left, admitted }) = &self.guards[usize::from(node.set)] else {
            return true;
        };
        let nodes = &self.found.shape().nodes[usize::from(node.set)];
        if let Some(left) = probes_left.get().checked_sub(1) {
            probes_left.set(left);
            let (has_id, mut is_found) =
                (sql::has_id(nodes, &self.id(node)).unwrap_or_else(|it| bad_argument(it)), false);
            query::for_each_row(&self.found, &sql::keys(nodes, &format!("{has_id} AND {condition}")), |_| {
                is_found = true
            });
            return is_found;
        }
        let admitted = admitted.get_or_init(|| {
            let mut admitted = FixedBitSet::with_capacity(self.view.vertices() as usize);
            query::for_each_row(&self.found, &sql::keys(nodes, condition), |values| {
                admitted.extend(self.view.vertex(&ids::key_of(nodes, values)).map(|vertex| vertex as usize));
            });
            admitted
        });
        admitted.contains(node.vertex as usize)
    }

    pub(super) fn id(&self, node: Node) -> String {
        self.ids.of(self.found.shape(), &self.view, node)
    }

    /// A node's id as a `text`, which lasts until the next call.
    #[inline]
    pub(super) fn id_datum(&self, node: Node) -> Option<Datum> {
        match ids::is_one_integer(&self.found.shape().nodes[usize::from(node.set)]) {
            true => Some(self.integer.borrow_mut().of(self.view.integer_id(node))),
            false => datum(self.id(node)),
        }
    }

    #[inline]
    pub(super) fn table(&self, node: Node) -> Datum {
        self.found.shape().nodes[usize::from(node.set)].member.table.0.into()
    }

    pub(super) fn label(&self, edges: u16) -> &str {
        &self.found.shape().edges[usize::from(edges)].member.label
    }
}

/// The edges that have one of the labels, the nodes at their ends, and the nodes of these tables.
fn sets(found: &OpenGraph, request: &Request, tables: &[Oid]) -> Vec<Set> {
    let shape = found.shape();
    let has = |label: &String| shape.edges.iter().any(|edges| edges.member.label == *label);
    if let Some(unknown) = request.labels.iter().flatten().find(|label| !has(label)) {
        bad_argument(format!("graph \"{}\" has no edges with the label {unknown:?}", request.graph));
    }
    let is_chosen = |&at: &usize| {
        request.labels.as_ref().is_none_or(|labels| labels.contains(&shape.edges[at].member.label))
    };
    let edges = Vec::from_iter((0..shape.edges.len()).filter(is_chosen));
    let ends = edges.iter().flat_map(|&at| &shape.edges[at].ends).map(|end| end.nodes);
    let needed = Vec::from_iter(ends.chain(tables.iter().map(|&table| found.nodes_of(table))));
    let nodes = (0..shape.nodes.len()).filter(|at| tables.is_empty() || needed.contains(at));
    nodes.map(Set::Nodes).chain(edges.into_iter().map(Set::Edges)).collect()
}

fn add_queried(
    opening: &mut ViewBuilder<'_, '_>,
    found: &OpenGraph,
    set: Set,
    is_weighted: bool,
    rows: &mut usize,
) {
    let shape = found.shape();
    let (query, ends) = match set {
        Set::Nodes(at) => (sql::keys(&shape.nodes[at], "true"), vec![at]),
        Set::Edges(at) => (
            sql::edges(shape, &shape.edges[at], is_weighted),
            shape.edges[at].ends.iter().map(|end| end.nodes).collect(),
        ),
    };
    let mut add = opening.add_rows(set);
    query::for_each_row(found, &query, |mut values| {
        *rows += 1;
        if *rows > MAX_QUERIED_ROWS {
            let cause = format!(
                "a call can read {MAX_QUERIED_ROWS} rows with SQL, and {} has more",
                set.member(shape).sql_name
            );
            let fix = "It has row security, or tailrace_graph.sync_health says why it is read so. Name fewer labels.";
            raise(PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED, cause, fix);
        }
        let mut keys: [_; 2] = Default::default();
        for (key, nodes) in keys.iter_mut().zip(ends.iter().map(|&at| &shape.nodes[at])) {
            *key = ids::key_of(nodes, values.split_off(..nodes.key.len()).unwrap_or_default());
        }
        let weight =
            values.first().map(|weight| weight.map_or(f64::INFINITY, |it| f64::from_bits(it.value() as u64)));
        add(keys, weight.unwrap_or(1.0));
    });
}
