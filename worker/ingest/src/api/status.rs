//! Describes the replica to people and to the operator.

use std::{sync::atomic::Ordering, time::Instant};

use tailrace_graph::State;
use tailrace_model::{TableList, graph::Generation};
use tailrace_proto::{
    Fault, GraphStatus, NodeStatus, Phase, Problem, ReplicaStatus, ResyncProgress, TableState, TableStatus,
};
use tailrace_source::slot_name;
use tailrace_store::{Contents, Manifest};

use crate::{
    epoch::Epoch,
    feed::{Manifests, Published},
    schedule::Resync,
    status::{CopyStatus, Status},
};

/// One WAL segment.
const BACKLOG_BYTES: u64 = 16 << 20;

pub(super) fn of_replica(epoch: &Epoch) -> ReplicaStatus {
    let (published, minimum_lsn) = (epoch.feed.published(), epoch.feed.minimum_lsn());
    let (behind_for, last_primary_lsn) = (epoch.measure_lag(), epoch.lag.lock().last_primary);
    // The log writer updates the stored identity, and not the epoch's.
    let stored = epoch.catalog.identity().ok().flatten();
    let (applied, primary_lsn) = (epoch.applied(), epoch.link.primary_lsn());
    let status = epoch.status.lock();
    let manifests = published.iter().flat_map(|published| published.manifests.values());
    let mut tables: Vec<_> = manifests
        .filter(|manifest| !manifest.schema.is_system())
        .map(|manifest| of_table(manifest, &status))
        .collect();
    if published.is_none() {
        let copies = status.copies.values().filter(|copy| !copy.is_system);
        tables.extend(copies.map(|copy| TableStatus { state: TableState::Copying.into(), ..of_copy(copy) }));
    }
    tables.sort_by(|a, b| a.name.cmp(&b.name));
    let faults = epoch.faults.active();
    let problem =
        faults.iter().find(|(fault, _)| fault.stops_the_replica()).map(|(_, problem)| problem.clone());
    let faults = faults.into_iter().map(|(fault, problem)| Fault {
        kind: fault.name(),
        cause: problem.cause,
        fix: problem.fix,
    });
    let is_ready = published.as_ref().is_some_and(|published| published.checkpoint.ready);
    let unmatched = |list| {
        status.unmatched_patterns.iter().filter(|it| it.list == list).map(|it| it.text.clone()).collect()
    };
    let phase = match () {
        () if published.is_none() && status.copies.is_empty() => Phase::Startup,
        () if status.replaying || applied.lsn < minimum_lsn => Phase::Replaying,
        () if !is_ready || !status.copies.is_empty() => Phase::Syncing,
        () if applied.lag_bytes(primary_lsn) > BACKLOG_BYTES => Phase::Replaying,
        () => Phase::Running,
    };
    ReplicaStatus {
        phase: phase.into(),
        replica_id: epoch.identity.replica.to_string(),
        database: epoch.identity.database.clone(),
        slot: slot_name(&epoch.identity.replica),
        generation: epoch.generation.0,
        ready: is_ready,
        connected: epoch.link.is_connected(),
        problem: problem.map(|problem| Problem { cause: problem.cause, fix: problem.fix }),
        xid: applied.version.0,
        primary_lsn: last_primary_lsn.max(applied.lsn).0,
        applied_lsn: applied.lsn.0,
        retained_wal_bytes: status.retained_wal_bytes,
        lag_seconds: applied.lag_seconds(primary_lsn).max(behind_for.as_secs_f64()),
        tables,
        graphs: published.as_ref().map(of_graphs).unwrap_or_default(),
        run: epoch.id,
        unmatched_include: unmatched(TableList::Include),
        unmatched_exclude: unmatched(TableList::Exclude),
        faults: faults.collect(),
        advice: epoch.advice.lock().sentences.clone(),
        nodes: of_nodes(epoch),
        postgres_major: stored.as_ref().unwrap_or(&epoch.identity).postgres_major,
    }
}

/// Those that hold a lease, and those that are between two starts.
fn of_nodes(epoch: &Epoch) -> Vec<NodeStatus> {
    let mut failures = epoch.leases.failures(Instant::now());
    let mut nodes = Vec::from_iter(epoch.leases.present(Instant::now()).into_iter().map(|(name, lease)| {
        let failure = failures.remove(&name).unwrap_or_default();
        NodeStatus { name, visible_lsn: lease.visible_lsn.0, ready: lease.ready, failure }
    }));
    nodes.extend(failures.into_iter().map(|(name, failure)| NodeStatus {
        name,
        failure,
        ..Default::default()
    }));
    nodes
}

pub(super) fn of_resync(epoch: &Epoch, request: &Resync, manifests: &Manifests) -> ResyncProgress {
    let status = epoch.status.lock();
    let tables = request.tables.iter().filter_map(|table| manifests.get(table)).map(|manifest| {
        let mut table = of_table(manifest, &status);
        if matches!(table.state(), TableState::Ready | TableState::Resyncing) {
            table.set_state(if request.is_met_by(manifest) {
                TableState::Ready
            } else {
                TableState::Resyncing
            });
        }
        // So that a sum over the tables also counts those that are done, and those that wait for a worker.
        if table.state() == TableState::Ready {
            (table.copied_rows, table.estimated_rows) = (table.rows, table.rows);
        } else if table.estimated_rows == 0 {
            table.estimated_rows = table.rows;
        }
        table
    });
    ResyncProgress { complete: request.is_complete(manifests), tables: tables.collect() }
}

pub(super) fn of_graphs(Published { manifests, graphs, .. }: &Published) -> Vec<GraphStatus> {
    let graphs = graphs.iter().map(|graph| {
        let (state, last) = (
            State::of(graph, &|id| manifests.get(&id).map(|manifest| (**manifest).clone())),
            graph.generations.last(),
        );
        let [node_rows, edge_rows] = last.map(Generation::rows).unwrap_or_default();
        GraphStatus {
            name: graph.name.clone(),
            state: state.name().into(),
            detail: state.detail(graph).unwrap_or_default(),
            failure: graph.failure.clone().unwrap_or_default(),
            generation: last.map_or(0, |last| last.number),
            built_generation: last.map_or(0, |last| last.built),
            node_rows,
            edge_rows,
            bytes: last.map_or(0, |last| last.bytes),
            deltas: last.map_or(0, |last| last.deltas.iter().flatten().count() as u32),
        }
    });
    graphs.collect()
}

fn of_table(manifest: &Manifest, status: &Status) -> TableStatus {
    let copy = status.copies.get(&manifest.schema.id);
    let (state, detail) = match &manifest.contents {
        Contents::Rows(_) if copy.is_some() => (TableState::Resyncing, ""),
        Contents::Rows(_) => (TableState::Ready, ""),
        Contents::Copying(why) => (TableState::Copying, why.as_str()),
        Contents::Failed(error) => (TableState::Failed, error.as_str()),
        Contents::Excluded => (TableState::Excluded, ""),
    };
    TableStatus {
        name: manifest.schema.qualified_name(),
        state: state.into(),
        detail: copy.and_then(|copy| copy.last_error.as_deref()).unwrap_or(detail).to_owned(),
        rows: manifest.rows().map_or(0, |rows| rows.live_rows),
        ..copy.map(of_copy).unwrap_or_default()
    }
}

fn of_copy(copy: &CopyStatus) -> TableStatus {
    TableStatus {
        name: copy.name.clone(),
        detail: copy.last_error.clone().unwrap_or_default(),
        copied_rows: copy.progress.copied_rows.load(Ordering::Relaxed),
        estimated_rows: copy.progress.estimated_rows.load(Ordering::Relaxed),
        ..TableStatus::default()
    }
}
