//! The functions that walk and search. Their arguments and columns are in the order of `sql/graph.sql`.
//! A call whose graph, table, id or value is NULL has no rows.

use pgrx::{
    PgSqlErrorCode, pg_extern,
    pg_sys::{self, Datum},
};
use tailrace_graph::{
    gql::{self, Refusal},
    sql,
    walk::{Direction, Step, path_to},
};

use super::{
    OpenGraph, bad_argument,
    call::{Arguments, Rows, datum},
    ids, query,
    session::{Request, Session},
};
use crate::error::raise;

impl Session {
    fn step(&self, Step { node, depth, edges, .. }: Step) -> [Option<Datum>; 4] {
        [
            datum(depth as i32),
            Some(self.table(node)),
            self.id_datum(node),
            datum((depth > 0).then(|| self.label(edges))),
        ]
    }
}

#[pg_extern]
fn graph_shortest_path(fcinfo: pg_sys::FunctionCallInfo) {
    // SAFETY: `sql/graph.sql` declares it to return a set, with the arguments that are read below.
    let (mut call, rows) = unsafe { (Arguments::new(fcinfo), Rows::new(fcinfo, true)) };
    let (Some(graph), Some(from), Some(to)) = (call.argument(), call.node(), call.node()) else { return };
    let (max_depth, direction) = (call.limit::<i32>("max_depth"), call.direction());
    let request = call.request(graph);
    let session = Session::of(&call, request, &[from.0, to.0]);
    let Some((start, goal)) = session.find(from.0, &from.1).zip(session.find(to.0, &to.1)) else { return };
    let steps =
        session.walk(direction, |walker| walker.traverse(start, max_depth, usize::MAX, Some(goal.vertex)));
    if steps.last().is_some_and(|last| last.node.vertex == goal.vertex) {
        path_to(&steps, steps.len() - 1).into_iter().for_each(|at| rows.add(|| session.step(steps[at])));
    }
}

#[pg_extern]
fn graph_weighted_shortest_path(fcinfo: pg_sys::FunctionCallInfo) {
    // SAFETY: `sql/graph.sql` declares it to return a set, with the arguments that are read below.
    let (mut call, rows) = unsafe { (Arguments::new(fcinfo), Rows::new(fcinfo, true)) };
    let (Some(graph), Some(from), Some(to)) = (call.argument(), call.node(), call.node()) else { return };
    let direction = call.direction();
    let request = Request { is_weighted: true, ..call.request(graph) };
    let session = Session::of(&call, request, &[from.0, to.0]);
    let Some((start, goal)) = session.find(from.0, &from.1).zip(session.find(to.0, &to.1)) else { return };
    if let Some(edges) = session.walk(direction, |walker| walker.invalid_edges(start)) {
        let cause = format!(
            "an edge in {} has a weight that is negative or NaN",
            session.found.shape().edges[edges].member.sql_name
        );
        raise(
            PgSqlErrorCode::ERRCODE_DATA_EXCEPTION,
            cause,
            "Fix the weight, or leave those edges out with `labels`.",
        );
    }
    for (step, weight, total) in session.walk(direction, |walker| walker.lightest_path(start, goal.vertex)) {
        rows.add(|| {
            let [depth, table, id, label] = session.step(step);
            [depth, table, id, label, datum((step.depth > 0).then_some(weight)), datum(total)]
        });
    }
}

#[pg_extern]
fn graph_connected_components(fcinfo: pg_sys::FunctionCallInfo) {
    // SAFETY: `sql/graph.sql` declares it to return a set, with the arguments that are read below.
    let (mut call, rows) = unsafe { (Arguments::new(fcinfo), Rows::new(fcinfo, true)) };
    let Some(graph) = call.argument() else { return };
    let request = call.request(graph);
    let session = Session::of(&call, request, &[]);
    session.walk(Direction::Out, |walker| {
        walker.components(|node, number, size| {
            rows.add(|| {
                [
                    Some(session.table(node)),
                    session.id_datum(node),
                    datum(i64::from(number)),
                    datum(i64::from(size)),
                ]
            });
        })
    });
}

#[pg_extern]
fn graph_walks(fcinfo: pg_sys::FunctionCallInfo) {
    // SAFETY: `sql/graph.sql` declares it to return a set, with the arguments that are read below.
    let (mut call, rows) = unsafe { (Arguments::new(fcinfo), Rows::new(fcinfo, true)) };
    let (Some(graph), Some((table, id)), Some(end_table)) = (call.argument(), call.node(), call.argument())
    else {
        return;
    };
    let (least, most, direction) =
        (call.argument::<i32>().unwrap_or(0), call.limit::<i32>("max_hops"), call.direction());
    if most > gql::MAX_HOPS {
        bad_argument(format!("max_hops must be at most {}", gql::MAX_HOPS));
    }
    let request = Request { graph, labels: call.labels(), ..Request::default() };
    let session = Session::of(&call, request, &[table, end_table]);
    let (Some(start), ends) = (session.find(table, &id), session.found.nodes_of(end_table)) else { return };
    session.walk(direction, |walker| {
        walker.count_walks(start, most, |hops, node, walks| {
            if hops as i32 >= least && usize::from(node.set) == ends {
                rows.add(|| [session.id_datum(node), datum(hops as i32), datum(walks)]);
            }
        })
    });
}

#[pg_extern]
fn graph_search(fcinfo: pg_sys::FunctionCallInfo) {
    // SAFETY: `sql/graph.sql` declares it to return a set, with the arguments that are read below.
    let (mut call, rows) = unsafe { (Arguments::new(fcinfo), Rows::new(fcinfo, true)) };
    let [Some(graph), Some(property), Some(value), mode] = [(); 4].map(|()| call.argument::<String>()) else {
        return;
    };
    let (is_case_sensitive, table, tenant) =
        (call.argument() != Some(false), call.argument(), call.argument::<String>());
    let (mut left, found) = (call.limit::<i64>("max_rows"), OpenGraph::new(&graph));
    let (shape, only) = (found.shape(), table.map(|table| found.nodes_of(table)));
    let matches =
        sql::search_condition(&property, &value, mode.as_deref().unwrap_or("exact"), is_case_sensitive);
    let matches = matches.unwrap_or_else(|it| bad_argument(it));
    let tenants = sql::tenant_conditions(shape, tenant.as_deref()).unwrap_or_else(|it| bad_argument(it));

    let name = std::ffi::CString::new(&*property).unwrap_or_default();
    // SAFETY: the name is a C string.
    let has_it =
        |&at: &usize| unsafe { pg_sys::get_attnum(shape.nodes[at].member.table.0.into(), name.as_ptr()) } > 0;
    let searched = Vec::from_iter(
        (0..shape.nodes.len()).filter(|&at| only.is_none_or(|only| only == at)).filter(has_it),
    );
    if searched.is_empty() {
        bad_argument(format!("no searched table of graph \"{graph}\" has a column {property:?}"));
    }
    for at in searched {
        let (nodes, tenant) = (&shape.nodes[at], tenants[at].as_deref().unwrap_or("true"));
        query::for_each_row(
            &found,
            &format!("{} LIMIT {left}", sql::keys(nodes, &format!("{matches} AND {tenant}"))),
            |values| {
                left -= 1;
                rows.add(|| [Some(nodes.member.table.0.into()), datum(ids::id_of(nodes, values))]);
            },
        );
    }
}

#[pg_extern]
fn graph_gql(fcinfo: pg_sys::FunctionCallInfo) {
    // SAFETY: `sql/graph.sql` declares it to return a set, with the arguments that are read below.
    let (mut call, rows) = unsafe { (Arguments::new(fcinfo), Rows::new(fcinfo, false)) };
    let [Some(graph), Some(text)] = [(); 2].map(|()| call.argument::<String>()) else { return };
    let (parameters, found) = (call.json(), OpenGraph::new(&graph));
    match gql::to_sql(&graph, found.shape(), &text, parameters.as_deref().unwrap_or("{}")) {
        Ok(sql) => query::for_each_row(&found, &sql, |values| rows.add(|| [values[0]])),
        Err(Refusal::Invalid(cause)) => bad_argument(cause),
        Err(Refusal::Unsupported(cause)) => raise(
            PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!("this is not the GQL that Tailrace reads: {cause}"),
            "It reads MATCH with bounded edges, WHERE, RETURN, ORDER BY, SKIP and LIMIT.",
        ),
    }
}
