//! Runs the scheduler's jobs on other threads, and mails their outcomes back.

pub(crate) mod audit;
mod copy;

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, Mutex},
};

use tailrace_graph::build::{Error, Resources};
use tokio::task::spawn_blocking;

use crate::{
    epoch::Epoch,
    memory,
    rows::Edit,
    schedule::{CopyJob, GraphJob, GraphOutcome, Input, Jobs, UpkeepJob, warn_of_graph_damage},
};

pub(crate) struct Spawner {
    epoch: Arc<Epoch>,
    /// Held during a graph's full build, so that only one at a time takes that much memory.
    full_build_lock: Arc<Mutex<()>>,
}

impl Spawner {
    pub(crate) fn new(epoch: Arc<Epoch>) -> Self {
        Self { epoch, full_build_lock: Arc::default() }
    }
}

impl Jobs for Spawner {
    fn copy_table(&mut self, job: CopyJob) {
        tokio::spawn(job.cancel.clone().run_until_cancelled_owned(copy::run(self.epoch.clone(), job)));
    }

    fn keep_up(&mut self, job: UpkeepJob) {
        let epoch = self.epoch.clone();
        spawn_blocking(move || {
            let outcome = job.run(&epoch.files, &|| epoch.stop.is_cancelled());
            if epoch.stop.is_cancelled() {
                outcome.result.iter().flat_map(Edit::files).for_each(|name| epoch.files.discard(name));
            } else {
                epoch.schedule(Input::KeptUp(outcome));
            }
        });
    }

    fn build_graph(&mut self, GraphJob { graph, build, hold, cancel }: GraphJob) {
        let (epoch, lock) = (self.epoch.clone(), self.full_build_lock.clone());
        let first_file = epoch.files.next_id();
        spawn_blocking(move || {
            let resources = Resources {
                files: &epoch.files,
                scratch: &epoch.data_dir,
                memory_bytes: memory::graph_bytes(),
                full_build_lock: &lock,
                is_cancelled: &|| cancel.is_cancelled(),
                found_damage: &|file| warn_of_graph_damage(&graph, file),
            };
            let result =
                catch_unwind(AssertUnwindSafe(|| build.run(&resources))).unwrap_or(Err(Error::Panicked));
            drop(hold);
            epoch.schedule(Input::GraphBuilt(GraphOutcome { graph, cancel, first_file, result }));
        });
    }
}
