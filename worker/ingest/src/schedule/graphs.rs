//! Has each graph's next generation built, whenever a published checkpoint has changed its tables.
//!
//! A generation can come at any later version, since nodes read what it lacks from the tables. So a build that is lost
//! in a crash is simply done again.

use std::{
    collections::{BTreeSet, HashMap},
    mem,
    time::{Duration, Instant},
};

use tailrace_graph::build::{Error, FullBuild, Job};
use tailrace_model::{
    FileId, Version,
    graph::{BuildKind, Generation, Graph},
};
use tailrace_store::FileKind;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{
    Context,
    work::{GraphJob, GraphOutcome, Jobs},
};
use crate::{
    apply::{Applier, Cause},
    time::Backoff,
};

const FIRST_RETRY: Duration = Duration::from_secs(5);
const LONGEST_RETRY: Duration = Duration::from_secs(600);

pub(super) struct GraphBuilds {
    context: Context,
    by_name: HashMap<String, Upkeep>,
}

#[derive(Default)]
struct Upkeep {
    running: Option<(CancellationToken, FullBuild)>,
    /// The last checkpoint that was examined for work, and whether that was during a pause.
    examined: Option<(Version, bool)>,
    damaged: BTreeSet<FileId>,
    wants_rebuild: bool,
    /// After a failure, full builds are avoided until this time.
    pause: Option<(Instant, Backoff)>,
}

pub(crate) fn warn_of_graph_damage(graph: &str, file: FileId) {
    warn!("a file of graph {graph:?} is damaged ({}), and is made again", FileKind::Graph.named(file));
}

impl GraphBuilds {
    pub(super) fn new(context: Context) -> Self {
        Self { context, by_name: HashMap::new() }
    }

    pub(super) fn note_damage(&mut self, file: FileId, graphs: &[Graph]) {
        for graph in graphs.iter().filter(|graph| graph.files().any(|used| used == file)) {
            let upkeep = self.by_name.entry(graph.name.clone()).or_default();
            if upkeep.damaged.insert(file) {
                warn_of_graph_damage(&graph.name, file);
                upkeep.examined = None;
            }
        }
    }

    pub(super) fn request_rebuild(&mut self, name: String, applier: &mut Applier) {
        let Some(graph) = applier.graphs.get(&name) else { return };
        // So that whoever asked can tell a new failure from the old one.
        if graph.failure.is_some() {
            applier.graphs.set_failure(&name, None);
            applier.end_version(Cause::Manifest);
        }
        let upkeep = self.by_name.entry(name).or_default();
        (upkeep.wants_rebuild, upkeep.examined, upkeep.pause) = (true, None, None);
    }

    /// Cancels the builds of the graphs that have changed, and forgets the graphs that are gone.
    pub(super) fn follow_shapes(&mut self, declared: &[String], unchanged: &[String]) {
        for (_, upkeep) in self.by_name.iter_mut().filter(|(name, _)| !unchanged.contains(name)) {
            if let Some((cancel, full_build)) = upkeep.running.take() {
                cancel.cancel();
                upkeep.wants_rebuild |= full_build == FullBuild::Requested;
            }
            (upkeep.examined, upkeep.pause) = (None, None);
        }
        self.by_name.retain(|name, _| declared.contains(name));
    }

    /// Starts a build of each graph that has work at the published checkpoint.
    pub(super) fn start(&mut self, graphs: &[Graph], jobs: &mut impl Jobs) {
        for graph in graphs {
            let upkeep = self.by_name.entry(graph.name.clone()).or_default();
            if let Some(job) = upkeep.next_job(graph, &self.context) {
                jobs.build_graph(job);
            }
        }
    }

    pub(super) fn finish(&mut self, outcome: GraphOutcome, applier: &mut Applier) {
        let GraphOutcome { graph: name, cancel, first_file, result } = outcome;
        let upkeep = self.by_name.get_mut(&name).filter(|_| !cancel.is_cancelled());
        let Some(((_, full_build), upkeep)) = upkeep.and_then(|it| Some((it.running.take()?, it))) else {
            let made = result.iter().flatten().flat_map(Generation::all_files).filter(|&id| id >= first_file);
            applier.tables.release(BTreeSet::from_iter(made).into_iter().map(|id| FileKind::Graph.named(id)));
            return;
        };
        upkeep.wants_rebuild |= full_build == FullBuild::Requested && result.is_err();
        match result {
            Ok(generations) => {
                let kind = generations.last().map_or(BuildKind::Delta, |last| last.origin);
                self.context.metrics.graph_generations.with_label_values(&[&name, kind.name()]).inc();
                applier.graphs.set_generations(&name, generations, &mut applier.tables);
                if full_build != FullBuild::Avoided {
                    upkeep.pause = None;
                    applier.graphs.set_failure(&name, None);
                }
                if kind >= BuildKind::Repair {
                    info!("graph {name:?} has a new generation, by a {}", kind.name());
                    applier.end_version(Cause::GraphBuild);
                } else {
                    applier.end_version(Cause::Files);
                }
            }
            Err(Error::Cancelled) => {}
            Err(Error::TableDamaged(table, file)) => applier.note_damaged_file(table, file),
            Err(_) if full_build == FullBuild::Avoided => {}
            Err(error) => {
                let now = (self.context.clock)();
                let (until, backoff) =
                    upkeep.pause.get_or_insert_with(|| (now, Backoff::new(FIRST_RETRY, LONGEST_RETRY)));
                let delay = backoff.next_delay();
                *until = now + delay;
                warn!("cannot build graph {name:?}, and will try again in {delay:?}: {error}");
                applier.graphs.set_failure(&name, Some(format!("it cannot be built: {error}")));
                applier.end_version(Cause::Files);
            }
        }
    }
}

impl Upkeep {
    /// The job to start, if the graph has work at the published checkpoint and no job is running.
    fn next_job(&mut self, graph: &Graph, context: &Context) -> Option<GraphJob> {
        let version = context.feed.published()?.checkpoint.version;
        let is_paused = self.pause.as_ref().is_some_and(|(until, _)| (context.clock)() < *until);
        if self.running.is_some() || self.examined.replace((version, is_paused)) == Some((version, is_paused))
        {
            return None;
        }
        // The checkpoint is read again under the hold, so that none of its files can have been deleted.
        let hold = context.leases.hold_since(version);
        let published = context.feed.published()?;
        // The shape goes with those tables only once it is published too.
        published.graphs.iter().find(|it| (&it.name, &it.shape) == (&graph.name, &graph.shape))?;
        let manifest = |id| published.manifests.get(&id).map(|manifest| (**manifest).clone());
        let mut build = Job::new(graph.shape.as_ref().ok()?, &graph.generations, &manifest)?;
        self.damaged.retain(|&file| graph.files().any(|used| used == file));
        let full_build = match is_paused {
            true => FullBuild::Avoided,
            false if mem::take(&mut self.wants_rebuild) => FullBuild::Requested,
            false => FullBuild::IfNeeded,
        };
        (build.damaged, build.full_build) = (self.damaged.clone(), full_build);
        let retries = graph.failure.is_some() && full_build != FullBuild::Avoided;
        if !(build.is_due() || retries) {
            return None;
        }
        let cancel = context.stop.child_token();
        self.running = Some((cancel.clone(), full_build));
        Some(GraphJob { graph: graph.name.clone(), build, hold, cancel })
    }
}
