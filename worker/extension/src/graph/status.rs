//! The views of the schema `tailrace_graph`, and what `wait_for_lsn` needs to know of graphs.

use std::rc::Rc;

use pgrx::{pg_extern, pg_sys};
use tailrace_graph::State;
use tailrace_model::{
    TableId,
    graph::{Generation, Graph},
};

use super::call::{Rows, datum};
use crate::{error::OrRaise, shared::reader, table, version};

/// Whether the newest version has a graph that cannot be walked yet, but soon can.
pub(crate) fn is_building() -> bool {
    let newest = |id: TableId| table::newest(id.0.into()).map(|table| (*table.manifest).clone());
    super::newest_graphs().iter().any(|graph| State::of(graph, &newest) == State::Building)
}

fn graphs() -> Rc<[Graph]> {
    let number = version::of_statement();
    reader().graphs(&reader().snapshot(number).or_raise()).or_raise()
}

fn manifest(id: TableId) -> Option<tailrace_store::Manifest> {
    let number = version::of_statement();
    reader().table(number, id).or_raise().map(|table| (*table.manifest).clone())
}

#[pg_extern]
fn graph_states(fcinfo: pg_sys::FunctionCallInfo) {
    // SAFETY: `sql/graph.sql` declares it to return a set of records.
    let result = unsafe { Rows::new(fcinfo, true) };
    for graph in graphs().iter() {
        let state = State::of(graph, &manifest);
        let rows = if let State::Ready(rows) = state { Some(rows as i64) } else { None };
        let generation = graph.generations.last().map(|last| last.number as i64);
        result.add(|| {
            [
                datum(&*graph.name),
                datum(state.name()),
                datum(state.detail(graph)),
                datum(generation),
                datum(rows),
            ]
        });
    }
}

#[pg_extern]
fn graph_generations(fcinfo: pg_sys::FunctionCallInfo) {
    // SAFETY: `sql/graph.sql` declares it to return a set of records.
    let result = unsafe { Rows::new(fcinfo, true) };
    for graph in graphs().iter() {
        for generation @ Generation { number, origin, sources, chunks, deltas, bytes, .. } in
            &graph.generations
        {
            let (count, [nodes, edges]) = (|count: u64| datum(count as i64), generation.rows());
            result.add(|| {
                [
                    datum(&*graph.name),
                    count(*number),
                    datum(graph.generations.last() == Some(generation)),
                    datum(origin.name()),
                    count(nodes),
                    count(edges),
                    count(sources.iter().map(|covered| covered.dead_rows).sum()),
                    count(chunks.len() as u64),
                    datum(Vec::from_iter(deltas.iter().map(|level| level.len() as i64))),
                    count(*bytes),
                ]
            });
        }
    }
}
