//! The graphs in the version being made. A graph's shape changes in the same version as the schema that changes it.

use std::{collections::BTreeSet, mem, sync::Arc};

use tailrace_model::{
    FileId, Objects,
    graph::{Generation, Graph, GraphSettings},
    mirror::CatalogColumns,
};
use tailrace_store::FileKind;
use tokio::sync::watch;
use tracing::warn;

use super::tables::{Event, Tables};

pub(crate) struct Graphs {
    settings: watch::Receiver<Vec<GraphSettings>>,
    /// Known from the first catalog snapshot on.
    columns: Option<Arc<CatalogColumns>>,
    /// The settings or the schema have changed since the shapes were worked out.
    are_stale: bool,
    graphs: Vec<Graph>,
    /// They have changed since the last checkpoint.
    are_unrecorded: bool,
}

impl Graphs {
    pub(super) fn resume(settings: watch::Receiver<Vec<GraphSettings>>, graphs: Vec<Graph>) -> Self {
        Self { settings, columns: None, are_stale: true, graphs, are_unrecorded: false }
    }

    pub(crate) fn all(&self) -> &[Graph] {
        &self.graphs
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Graph> {
        self.graphs.iter().find(|graph| graph.name == name)
    }

    /// All graphs, if they have changed since the last call.
    pub(super) fn take_unrecorded(&mut self) -> Option<Arc<[Graph]>> {
        mem::take(&mut self.are_unrecorded).then(|| self.graphs[..].into())
    }

    pub(super) fn note_catalog(&mut self, columns: Arc<CatalogColumns>, has_changed: bool) {
        self.columns = Some(columns);
        self.are_stale |= has_changed;
    }

    pub(super) fn poll_settings(&mut self) {
        self.are_stale |= self.settings.has_changed().unwrap_or(false);
    }

    /// Records why a graph cannot be built, or that it can again.
    pub(crate) fn set_failure(&mut self, name: &str, failure: Option<String>) {
        if let Some(graph) = self.graphs.iter_mut().find(|graph| graph.name == name) {
            graph.failure = failure;
            self.are_unrecorded = true;
        }
    }

    /// Gives a graph the generations that a build has left, as far as its settings retain them.
    pub(crate) fn set_generations(&mut self, name: &str, generations: Vec<Generation>, tables: &mut Tables) {
        let count =
            self.settings.borrow().iter().find(|it| it.name == name).map(|it| it.retained_generations);
        self.change(tables, |graphs| {
            if let Some(graph) = graphs.iter_mut().find(|graph| graph.name == name) {
                graph.generations = retained(generations, count.unwrap_or(1));
            }
        });
    }

    /// Makes a change, and releases the files that no graph names after it.
    fn change(&mut self, tables: &mut Tables, change: impl FnOnce(&mut Vec<Graph>)) {
        let files = |graphs: &[Graph]| graphs.iter().flat_map(Graph::files).collect::<BTreeSet<FileId>>();
        let before = files(&self.graphs);
        change(&mut self.graphs);
        tables.release(before.difference(&files(&self.graphs)).map(|&id| FileKind::Graph.named(id)));
        self.are_unrecorded = true;
    }

    /// Works out the shapes again if they are stale. True if a graph came, went or changed.
    pub(super) fn resolve(&mut self, objects: &Objects, tables: &mut Tables) -> bool {
        let Some(columns) = self.columns.clone().filter(|_| mem::take(&mut self.are_stale)) else {
            return false;
        };
        let declared = self.settings.borrow_and_update().clone();
        let stored = |id| tables.replicated(id).map(|table| &*table.schema);
        let (mut resolved, mut unchanged) = (Vec::new(), Vec::new());
        for settings in &declared {
            let shape = tailrace_graph::resolve(settings, objects, &columns, &stored);
            let known = self.get(&settings.name);
            let mut graph =
                Graph { name: settings.name.clone(), shape, failure: None, generations: Vec::new() };
            if let Some(known) = known.filter(|known| known.shape == graph.shape) {
                graph.failure.clone_from(&known.failure);
                // A build under way must not bring back generations that are dropped here.
                unchanged.extend(
                    (known.generations.len() <= settings.retained_generations.into())
                        .then(|| settings.name.clone()),
                );
            } else if let Err(why) = &graph.shape {
                warn!("graph {:?} is invalid: {why}", settings.name);
            }
            if let Some(known) = known.filter(|_| graph.shape.is_ok()) {
                graph.generations = retained(known.generations.clone(), settings.retained_generations);
            }
            resolved.push(graph);
        }

        let declared = declared.into_iter().map(|settings| settings.name).collect();
        tables.events.push(Event::GraphsResolved { declared, unchanged });
        let has_changed = resolved != self.graphs;
        if has_changed {
            self.change(tables, |graphs| *graphs = resolved);
        }
        has_changed
    }
}

fn retained(mut generations: Vec<Generation>, count: u8) -> Vec<Generation> {
    generations.split_off(generations.len().saturating_sub(count.into()))
}
