//! The scheduler: decides which background work starts when, and hands the results to the applier.
//!
//! It shares the applier's thread and runs between commits, so it takes no lock on a table and sees only whole
//! versions. It does none of the work itself. Every job starts through [`Jobs`], and comes back as an [`Input`].
//!
//! | Work | Decided in | Done in |
//! |---|---|---|
//! | Copying a table | [`copies`], [`resyncs`] | `jobs::copy` |
//! | Indexing old rows, and merging files | [`upkeep`] | `rows::upkeep` |
//! | Building a graph | [`graphs`] | `jobs` |
//! | Comparing a table with the primary | [`audits`] | `jobs::audit` |

mod audits;
mod copies;
mod graphs;
mod repairs;
mod resyncs;
#[cfg(test)]
mod tests;
mod upkeep;
mod work;

use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use tailrace_model::{FileId, TableId};
use tailrace_store::FileName;
use tokio_util::sync::CancellationToken;

pub(crate) use self::{
    audits::AuditRequest,
    graphs::warn_of_graph_damage,
    resyncs::{Resync, ResyncRequests, Resyncs},
    work::{
        CopiedSegments, CopyJob, CopyOutcome, FinishedCopy, GraphJob, GraphOutcome, Jobs, UpkeepJob,
        UpkeepOutcome,
    },
};
use self::{audits::Audits, copies::Copies, graphs::GraphBuilds, repairs::Repairs, upkeep::Lanes};
use crate::{
    apply::{Applier, Event},
    faults::Faults,
    feed::{Feed, Leases},
    link::Link,
    metrics::Metrics,
    status::Status,
    storage::StorageIds,
    time::Clock,
};

/// A job's outcome, or a request for work.
pub(crate) enum Input {
    Copied(CopyOutcome),
    KeptUp(UpkeepOutcome),
    GraphBuilt(GraphOutcome),
    RebuildGraph(String),
    Audit(AuditRequest),
    /// A table's file is damaged or missing. Nothing happens unless the table still uses it.
    TableFileDamaged(TableId, FileName),
    /// Likewise for a graph's file.
    GraphFileDamaged(FileId),
}

/// What the scheduler uses of the rest of ingest.
#[derive(Clone)]
pub(crate) struct Context {
    pub(crate) link: Arc<Link>,
    pub(crate) resyncs: Arc<Resyncs>,
    pub(crate) storage_ids: Arc<StorageIds>,
    pub(crate) feed: Arc<Feed>,
    pub(crate) leases: Arc<Leases>,
    pub(crate) status: Arc<Mutex<Status>>,
    pub(crate) faults: Arc<Faults>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) clock: Clock,
    pub(crate) stop: CancellationToken,
}

pub(crate) struct Scheduler<J> {
    jobs: J,
    copies: Copies,
    repairs: Repairs,
    audits: Audits,
    upkeep: Lanes,
    graphs: GraphBuilds,
}

impl<J: Jobs> Scheduler<J> {
    pub(crate) fn new(context: Context, jobs: J, applier: &mut Applier) -> Self {
        let mut scheduler = Self {
            jobs,
            repairs: Repairs::new(context.faults.clone()),
            copies: Copies::new(context.clone()),
            audits: Audits::default(),
            upkeep: Lanes::default(),
            graphs: GraphBuilds::new(context),
        };
        scheduler.follow_events(applier);
        scheduler.repairs.resume(&applier.tables);
        scheduler.copies.follow_resyncs(&mut applier.tables);
        scheduler
    }

    pub(crate) fn handle(&mut self, input: Input, applier: &mut Applier) -> Result<()> {
        self.follow_events(applier);
        match input {
            Input::Copied(outcome) => self.copies.finish(outcome, applier, &mut self.repairs),
            Input::KeptUp(outcome) => self.upkeep.finish(outcome, applier)?,
            Input::GraphBuilt(outcome) => self.graphs.finish(outcome, applier),
            Input::RebuildGraph(name) => self.graphs.request_rebuild(name, applier),
            Input::Audit(request) => self.audits.request(request),
            Input::TableFileDamaged(table, file) => applier.note_damaged_file(table, file),
            Input::GraphFileDamaged(file) => self.graphs.note_damage(file, applier.graphs.all()),
        }
        self.follow_events(applier);
        Ok(())
    }

    /// Completes the work whose position the applier has reached, and starts all that is due.
    pub(crate) fn run(&mut self, applier: &mut Applier) -> Result<()> {
        self.follow_events(applier);
        self.copies.review_resyncs(&mut applier.tables);
        self.copies.swap_in(applier)?;
        self.follow_events(applier);
        self.copies.start(applier, &mut self.jobs);
        self.repairs.review(|table| self.copies.is_needed(table, &applier.tables));
        self.audits.advance(applier)?;
        applier.follow_graph_settings();
        self.follow_events(applier);
        self.upkeep.start(&applier.tables, &mut self.jobs);
        self.graphs.start(applier.graphs.all(), &mut self.jobs);
        Ok(())
    }

    /// Catches up with what the applier has done. No decision may rest on the state from before that.
    pub(crate) fn follow_events(&mut self, applier: &mut Applier) {
        for event in applier.tables.take_events() {
            match event {
                Event::CopyOutdated(table) => self.copies.restart(table),
                Event::Removed(table) => self.copies.forget(table),
                Event::Damaged { table, cause } => self.repairs.note_damage(table, cause),
                Event::MayNeedUpkeep(table) => self.upkeep.examine(table),
                Event::GraphsResolved { declared, unchanged } => {
                    self.graphs.follow_shapes(&declared, &unchanged)
                }
            }
        }
    }
}
