use serde_json::{Value, json};
use tailrace_model::{Lsn, Problem};
use tailrace_proto::ReplicaStatus;

use super::{is_ready, phase_name, rate::RateMeter, state_name};

pub fn status(status: &ReplicaStatus, meter: &RateMeter) -> Value {
    let tables = status.tables.iter().map(|table| {
        let rate = meter.rate(table);
        json!({
            "name": table.name,
            "state": state_name(table.state()),
            "detail": table.detail,
            "rows": table.rows,
            "copied_rows": table.copied_rows,
            "estimated_rows": table.estimated_rows,
            "rows_per_second": rate.as_ref().map(|rate| rate.rows_per_second),
            "seconds_left": rate.and_then(|rate| rate.seconds_left),
        })
    });
    let nodes = status.nodes.iter().map(|node| {
        json!({
            "name": node.name,
            "ready": node.ready,
            "visible_lsn": Lsn(node.visible_lsn).to_string(),
            "failure": (!node.failure.is_empty()).then_some(&node.failure),
        })
    });
    let faults = status
        .faults
        .iter()
        .map(|fault| json!({ "kind": fault.kind, "cause": fault.cause, "fix": fault.fix }));
    let graphs = status.graphs.iter().map(|graph| {
        json!({
            "name": graph.name,
            "state": graph.state,
            "detail": graph.detail,
            "generation": graph.generation,
            "node_rows": graph.node_rows,
            "edge_rows": graph.edge_rows,
        })
    });
    json!({
        "replica_id": status.replica_id,
        "database": status.database,
        "slot": status.slot,
        "generation": status.generation,
        "state": phase_name(status.phase()),
        "ready": is_ready(status),
        "connected": status.connected,
        "problem": status.problem.as_ref().map(|problem| Problem::new(&problem.cause, &problem.fix)),
        "faults": Vec::from_iter(faults),
        "advice": status.advice,
        "xid": status.xid,
        "primary_lsn": Lsn(status.primary_lsn).to_string(),
        "applied_lsn": Lsn(status.applied_lsn).to_string(),
        "lag_bytes": status.primary_lsn.saturating_sub(status.applied_lsn),
        "lag_seconds": status.lag_seconds,
        "retained_wal_bytes": status.retained_wal_bytes,
        "tables": Vec::from_iter(tables),
        "unmatched_patterns": { "include": status.unmatched_include, "exclude": status.unmatched_exclude },
        "graphs": Vec::from_iter(graphs),
        "nodes": Vec::from_iter(nodes),
    })
}

/// Returns what is printed in place of a status while the replica does not answer.
pub fn outage(problem: &Problem) -> Value {
    json!({ "ready": false, "connected": false, "problem": problem })
}
