//! Keeps the graphs' shapes in step with the schema, and has their next generations made in the background.
//!
//! A shape changes in the same version as the schema that changes it. A generation can come at any later version,
//! since nodes read what it lacks from the tables. So a job that is lost in a crash is simply done again.

use std::{
    collections::{BTreeSet, HashMap},
    mem,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tailrace_graph::build::{Error, FullBuild, Job, Resources};
use tailrace_model::{
    FileId, Version,
    graph::{BuildKind, Generation, Graph, GraphSettings},
    mirror::CatalogColumns,
};
use tailrace_store::FileKind;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{Mail, Reader};
use crate::{feed::Published, memory, replica::Replica};

const FIRST_RETRY: Duration = Duration::from_secs(5);
const LONGEST_RETRY: Duration = Duration::from_secs(600);

pub(super) struct Graphs {
    settings: watch::Receiver<Vec<GraphSettings>>,
    /// Known from the first catalog snapshot on.
    pub(super) columns: Option<Arc<CatalogColumns>>,
    /// The settings or the schema have changed since the shapes were worked out.
    pub(super) are_stale: bool,
    graphs: Vec<Graph>,
    /// The committer has yet to get `graphs`.
    have_changed: bool,
    /// By the graph's name.
    upkeep: HashMap<String, Upkeep>,
    build_turn: Arc<Mutex<()>>,
}

#[derive(Default)]
struct Upkeep {
    /// Cancels the job that is running.
    job: Option<(CancellationToken, FullBuild)>,
    /// The last checkpoint that was looked at for work, and whether that was in a pause.
    examined: Option<(Version, bool)>,
    damaged: BTreeSet<FileId>,
    rebuilds: bool,
    /// After a failure: until when full builds are avoided, and how long that is.
    pause: Option<(Instant, Duration)>,
}

pub(crate) struct Built {
    graph: String,
    job: CancellationToken,
    full_build: FullBuild,
    /// No file from this one on was there when the job began.
    first_file: FileId,
    outcome: Result<Vec<Generation>, Error>,
}

impl Graphs {
    pub(super) fn resume(settings: watch::Receiver<Vec<GraphSettings>>, stored: &[Graph]) -> Self {
        Self {
            settings,
            columns: None,
            are_stale: true,
            graphs: stored.to_vec(),
            have_changed: false,
            upkeep: HashMap::new(),
            build_turn: Arc::default(),
        }
    }

    pub(super) fn take_changed(&mut self) -> Option<Arc<[Graph]>> {
        mem::take(&mut self.have_changed).then(|| self.graphs[..].into())
    }

    fn files(&self) -> BTreeSet<FileId> {
        self.graphs.iter().flat_map(Graph::files).collect()
    }

    pub(super) fn note_damage(&mut self, file: FileId) {
        for graph in self.graphs.iter().filter(|graph| graph.files().any(|used| used == file)) {
            let upkeep = self.upkeep.entry(graph.name.clone()).or_default();
            if upkeep.damaged.insert(file) {
                warn!(
                    "a file of graph {:?} is damaged ({}), and is made again",
                    graph.name,
                    FileKind::Graph.named(file)
                );
                upkeep.examined = None;
            }
        }
    }
}

impl Reader {
    /// Puts the change in the version being made, and lets go of the files that it leaves unnamed.
    fn change_graphs(&mut self, change: impl FnOnce(&mut Vec<Graph>)) {
        let before = self.graphs.files();
        change(&mut self.graphs.graphs);
        self.flushes
            .released
            .extend(before.difference(&self.graphs.files()).map(|&id| FileKind::Graph.named(id)));
        self.graphs.have_changed = true;
    }

    pub(super) fn rebuild_graph(&mut self, name: String) {
        let Some(at) = self.graphs.graphs.iter().position(|graph| graph.name == name) else { return };
        let upkeep = self.graphs.upkeep.entry(name).or_default();
        (upkeep.rebuilds, upkeep.examined, upkeep.pause) = (true, None, None);
        // So that the one who asked can tell a new failure.
        if self.graphs.graphs[at].failure.is_some() {
            self.change_graphs(|graphs| graphs[at].failure = None);
            self.new_manifest_version();
        }
    }

    /// True if a graph came, went or changed. The schema is not stale.
    pub(super) fn resolve_graphs(&mut self) -> bool {
        let Some(columns) = self.graphs.columns.clone().filter(|_| mem::take(&mut self.graphs.are_stale))
        else {
            return false;
        };
        let declared = self.graphs.settings.borrow_and_update().clone();
        let stored =
            |id| self.tables.get(&id).filter(|table| !table.is_excluded()).map(|table| &*table.schema);
        let (mut resolved, mut unchanged) = (Vec::new(), Vec::new());
        for settings in &declared {
            let shape = tailrace_graph::resolve(settings, &self.schema.objects, &columns, &stored);
            let known = self.graphs.graphs.iter().find(|graph| graph.name == settings.name);
            let mut graph =
                Graph { name: settings.name.clone(), shape, failure: None, generations: Vec::new() };
            if let Some(known) = known.filter(|known| known.shape == graph.shape) {
                graph.failure.clone_from(&known.failure);
                // A job must not bring back generations that are let go here.
                unchanged.extend(
                    (known.generations.len() <= settings.retained_generations.into())
                        .then_some(&settings.name),
                );
            } else if let Err(why) = &graph.shape {
                warn!("graph {:?} is invalid: {why}", settings.name);
            }
            if let Some(known) = known.filter(|_| graph.shape.is_ok()) {
                graph.generations = retained(known.generations.clone(), settings.retained_generations);
            }
            resolved.push(graph);
        }
        for (_, upkeep) in self.graphs.upkeep.iter_mut().filter(|(name, _)| !unchanged.contains(name)) {
            if let Some((job, full_build)) = upkeep.job.take() {
                job.cancel();
                upkeep.rebuilds |= full_build == FullBuild::Requested;
            }
            (upkeep.examined, upkeep.pause) = (None, None);
        }
        self.graphs.upkeep.retain(|name, _| declared.iter().any(|settings| settings.name == *name));
        let has_changed = resolved != self.graphs.graphs;
        if has_changed {
            self.change_graphs(|graphs| *graphs = resolved);
        }
        has_changed
    }

    pub(super) fn tend_graphs(&mut self) {
        self.graphs.are_stale |= self.graphs.settings.has_changed().unwrap_or(false);
        if !self.schema.is_stale() && self.resolve_graphs() {
            self.new_manifest_version();
        }
        for graph in &self.graphs.graphs {
            let upkeep = self.graphs.upkeep.entry(graph.name.clone()).or_default();
            upkeep.start_job(graph, &self.replica, &self.graphs.build_turn);
        }
    }

    pub(super) fn graph_built(&mut self, Built { graph: name, job, full_build, first_file, outcome }: Built) {
        let at =
            self.graphs.graphs.iter().position(|graph| graph.name == name).filter(|_| !job.is_cancelled());
        let Some((at, upkeep)) = at.zip(self.graphs.upkeep.get_mut(&name)) else {
            let made =
                outcome.iter().flatten().flat_map(Generation::all_files).filter(|&id| id >= first_file);
            return self
                .flushes
                .released
                .extend(BTreeSet::from_iter(made).into_iter().map(|id| FileKind::Graph.named(id)));
        };
        upkeep.job = None;
        upkeep.rebuilds |= full_build == FullBuild::Requested && outcome.is_err();
        match outcome {
            Ok(generations) => {
                let origin = generations.last().map_or(BuildKind::Delta, |last| last.origin);
                self.replica.metrics.graph_generations.with_label_values(&[&name, origin.name()]).inc();
                if origin >= BuildKind::Repair {
                    info!("graph {name:?} has a new generation, by a {}", origin.name());
                    self.flushes.hurry();
                }
                let has_recovered = full_build != FullBuild::Avoided;
                upkeep.pause.take_if(|_| has_recovered);
                let declared = self
                    .graphs
                    .settings
                    .borrow()
                    .iter()
                    .find(|it| it.name == name)
                    .map(|it| it.retained_generations);
                self.change_graphs(|graphs| {
                    graphs[at].generations = retained(generations, declared.unwrap_or(1));
                    graphs[at].failure.take_if(|_| has_recovered);
                });
            }
            Err(Error::Cancelled) => return,
            Err(Error::TableDamaged(table, file)) => return self.file_damaged(table, file),
            Err(_) if full_build == FullBuild::Avoided => return,
            Err(error) => {
                let length = upkeep.pause.map_or(FIRST_RETRY, |(_, last)| LONGEST_RETRY.min(2 * last));
                upkeep.pause = Some((Instant::now() + length, length));
                warn!("cannot build graph {name:?}, and will try again in {length:?}: {error}");
                self.change_graphs(|graphs| {
                    graphs[at].failure = Some(format!("it cannot be built: {error}"))
                });
            }
        }
        self.new_version();
    }
}

fn retained(mut generations: Vec<Generation>, count: u8) -> Vec<Generation> {
    generations.split_off(generations.len().saturating_sub(count.into()))
}

impl Upkeep {
    /// If there is something to do at the published checkpoint.
    fn start_job(&mut self, graph: &Graph, replica: &Arc<Replica>, turn: &Arc<Mutex<()>>) -> Option<()> {
        let version = replica.feed.published()?.checkpoint.version;
        let is_paused = self.pause.is_some_and(|(until, _)| Instant::now() < until);
        if self.job.is_some() || self.examined.replace((version, is_paused)) == Some((version, is_paused)) {
            return None;
        }
        let hold = replica.leases.hold_since(version);
        let Published { manifests, graphs, .. } = replica.feed.published()?;
        // The shape goes with those tables only once it is published too.
        graphs.iter().find(|it| (&it.name, &it.shape) == (&graph.name, &graph.shape))?;
        let manifest = |id| manifests.get(&id).map(|manifest| (**manifest).clone());
        let mut work = Job::new(graph.shape.as_ref().ok()?, &graph.generations, &manifest)?;
        self.damaged.retain(|&file| graph.files().any(|used| used == file));
        let full_build = match is_paused {
            true => FullBuild::Avoided,
            false if mem::take(&mut self.rebuilds) => FullBuild::Requested,
            false => FullBuild::IfNeeded,
        };
        (work.damaged, work.full_build) = (self.damaged.clone(), full_build);
        let retries = graph.failure.is_some() && full_build != FullBuild::Avoided;
        if !(work.is_due() || retries) {
            return None;
        }
        let (replica, turn, graph) = (replica.clone(), turn.clone(), graph.name.clone());
        let (job, first_file) =
            (self.job.insert((replica.stop.child_token(), full_build)).0.clone(), replica.files.next_id());
        tokio::task::spawn_blocking(move || {
            let (files, scratch, is_cancelled) = (&replica.files, &replica.data_dir, &|| job.is_cancelled());
            let resources = Resources {
                files,
                scratch,
                memory_bytes: memory::graph_bytes(),
                full_build_lock: &turn,
                is_cancelled,
            };
            let outcome =
                catch_unwind(AssertUnwindSafe(|| work.run(&resources))).unwrap_or(Err(Error::Panicked));
            drop(hold);
            replica.mailbox.send(Mail::GraphBuilt(Built { graph, job, full_build, first_file, outcome }));
        });
        Some(())
    }
}
