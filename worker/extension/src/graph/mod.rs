//! The functions of the schema `tailrace_graph`.
//!
//! Why a call shows nothing that SQL would not. It uses the projection only for tables whose columns the caller may
//! select. Where row security applies, or a filter, it asks PostgreSQL which rows the caller sees, with the caller's
//! rights and the statement's snapshot, which also gives the projection's version.

mod call;
mod functions;
mod ids;
mod query;
mod scan;
mod session;
mod status;
mod traversal;

use std::rc::Rc;

use pgrx::{PgSqlErrorCode, pg_sys};
pub(crate) use scan::{TRAVERSAL, replace_path};
pub(crate) use status::is_building;
use tailrace_model::graph::{Graph, Shape};
use tailrace_shared::NodeSnapshot;

use crate::{
    error::{OrRaise, raise},
    process,
    shared::reader,
    table, version,
};

/// A graph whose declaration fits the statement's version.
struct OpenGraph {
    snapshot: NodeSnapshot,
    graphs: Rc<[Graph]>,
    at: usize,
}

impl OpenGraph {
    fn new(name: &str) -> Self {
        use PgSqlErrorCode::{ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_UNDEFINED_OBJECT};
        if !process::database_is_utf8() {
            let cause = "graphs need a database whose encoding is UTF8";
            raise(ERRCODE_FEATURE_NOT_SUPPORTED, cause, "Use a recursive query instead.");
        }
        let number = version::of_statement();
        let snapshot = reader().snapshot(number).or_raise();
        let graphs = reader().graphs(&snapshot).or_raise();
        let Some(at) = graphs.iter().position(|graph| graph.name == name) else {
            let fix = "tailrace_graph.sync_health lists the graphs. Declare one under `graphs` in the replica's settings.";
            raise(ERRCODE_UNDEFINED_OBJECT, format!("graph \"{name}\" does not exist"), fix)
        };
        let found = Self { snapshot, graphs, at };
        found.check_names();
        found
    }

    /// Refuses a graph that has changed since the statement's version.
    /// Its queries name tables and columns, and the node's catalog has only the newest names.
    fn check_names(&self) {
        let Graph { name, shape, .. } = self.graph();
        let is_same = |graph: &Graph| graph.name == *name && graph.shape == *shape;
        if reader().control().head() != self.snapshot.number && !newest_graphs().iter().any(is_same) {
            let cause = format!("graph \"{name}\" was altered after this transaction's snapshot");
            raise(PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE, cause, "Run the transaction again.");
        }
    }

    fn graph(&self) -> &Graph {
        &self.graphs[self.at]
    }

    fn shape(&self) -> &Shape {
        self.graph().shape.as_ref().unwrap_or_else(|why| self.refuse("invalid", why))
    }

    fn refuse(&self, state: &str, why: &str) -> ! {
        let fix = match state {
            "invalid" => "Fix that, or change the graph in the replica's settings.",
            _ => "Try again soon. tailrace.wait_for_lsn waits for it.",
        };
        let cause = format!("graph \"{}\" is {state}: {why}", self.graph().name);
        raise(PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, cause, fix)
    }

    fn nodes_of(&self, table: pg_sys::Oid) -> usize {
        let nodes = &self.shape().nodes;
        nodes.iter().position(|set| set.member.table.0 == table.to_u32()).unwrap_or_else(|| {
            let names = Vec::from_iter(nodes.iter().map(|set| set.member.sql_name.as_str())).join(", ");
            bad_argument(format!(
                "that table holds no nodes of graph \"{}\", as these do: {names}",
                self.graph().name
            ))
        })
    }
}

fn newest_graphs() -> Rc<[Graph]> {
    table::at_head(|head| reader().graphs(&reader().snapshot(head)?)).unwrap_or_default()
}

fn bad_argument(cause: impl Into<String>) -> ! {
    raise(
        PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE,
        cause,
        "Tailrace's docs/graph.md describes the arguments.",
    )
}
