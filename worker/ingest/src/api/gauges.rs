//! The metrics that are measured at each scrape, so that they are current whatever has stopped.

use std::sync::Weak;

use nix::sys::statvfs::statvfs;
use prometheus::{
    Gauge, IntGaugeVec, Opts, Result,
    core::{Collector, Desc},
    proto::MetricFamily,
};
use tailrace_proto::{ReplicaStatus, TableState};

use super::{Epochs, status};

const STATES: [(TableState, &str); 5] = [
    (TableState::Ready, "ready"),
    (TableState::Copying, "copying"),
    (TableState::Resyncing, "resyncing"),
    (TableState::Failed, "failed"),
    (TableState::Excluded, "excluded"),
];

pub(crate) struct Gauges {
    /// The registry outlives the worker, and must not keep its files open.
    epochs: Weak<Epochs>,
    tables: IntGaugeVec,
    graphs: IntGaugeVec,
    graph_bytes: IntGaugeVec,
    graph_deltas: IntGaugeVec,
    size: Gauge,
    available: Gauge,
}

impl Gauges {
    pub(crate) fn new(epochs: Weak<Epochs>) -> Result<Self> {
        let of_graphs = |name, help| IntGaugeVec::new(Opts::new(name, help), &["graph"]);
        Ok(Self {
            epochs,
            graphs: IntGaugeVec::new(Opts::new("tailrace_graphs", "Graphs in each state."), &["state"])?,
            graph_bytes: of_graphs("tailrace_graph_bytes", "Size of a graph's projection.")?,
            graph_deltas: of_graphs("tailrace_graph_deltas", "Deltas on top of a graph's chunks.")?,
            tables: IntGaugeVec::new(Opts::new("tailrace_tables", "Tables in each state."), &["state"])?,
            size: Gauge::new("tailrace_volume_size_bytes", "Size of the file system of the data folder.")?,
            available: Gauge::new("tailrace_volume_available_bytes", "Space that ingest can still use.")?,
        })
    }
}

impl Collector for Gauges {
    fn desc(&self) -> Vec<&Desc> {
        let counts = [&self.tables, &self.graphs, &self.graph_bytes, &self.graph_deltas].map(Collector::desc);
        [counts.concat(), self.size.desc(), self.available.desc()].concat()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let Some(epoch) = self.epochs.upgrade().map(|epochs| epochs.borrow().clone()) else {
            return Vec::new();
        };
        let ReplicaStatus { tables, graphs, .. } = status::of_replica(&epoch);
        for (state, label) in STATES {
            let count = tables.iter().filter(|table| table.state() == state).count();
            self.tables.with_label_values(&[label]).set(count as i64);
        }
        for state in tailrace_graph::State::NAMES {
            self.graphs
                .with_label_values(&[state])
                .set(graphs.iter().filter(|it| it.state == state).count() as i64);
        }
        self.graph_bytes.reset();
        self.graph_deltas.reset();
        for graph in graphs {
            self.graph_bytes.with_label_values(&[&graph.name]).set(graph.bytes as i64);
            self.graph_deltas.with_label_values(&[&graph.name]).set(graph.deltas.into());
        }
        let counts = [&self.tables, &self.graphs, &self.graph_bytes, &self.graph_deltas];
        let mut families = counts.map(Collector::collect).concat();
        if let Ok(volume) = statvfs(&epoch.data_dir) {
            for (gauge, blocks) in
                [(&self.size, volume.blocks()), (&self.available, volume.blocks_available())]
            {
                gauge.set(blocks as f64 * volume.fragment_size() as f64);
                families.extend(gauge.collect());
            }
        }
        families
    }
}
