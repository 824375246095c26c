use std::{
    mem,
    sync::{Arc, OnceLock},
    time::Duration,
};

use tailrace_client::{ErrorKind, PgError};
use tailrace_graph::build::{Error, FullBuild};
use tailrace_model::{
    FileId, IndexPart, IndexSchema, RowId, TableId, TableSchema,
    graph::{Graph, Shape},
};
use tailrace_store::{Contents, FileKind, Manifest, StoreError};
use tokio::sync::oneshot::{self, error::TryRecvError};

use super::*;
use crate::{
    apply::tests::rig::{
        Rig, T, U, catalog_after, ddl, delete, empty, end_of, insert, schema, truncate, uncopied,
    },
    faults::Fault,
    link::StreamState,
    rows::{Failed, Task},
    write_cache::Entry,
};

/// Records jobs, and runs none.
#[derive(Default)]
struct Started {
    copies: Vec<CopyJob>,
    upkeep: Vec<UpkeepJob>,
    graphs: Vec<GraphJob>,
}

impl Jobs for Started {
    fn copy_table(&mut self, job: CopyJob) {
        self.copies.push(job);
    }

    fn keep_up(&mut self, job: UpkeepJob) {
        self.upkeep.push(job);
    }

    fn build_graph(&mut self, job: GraphJob) {
        self.graphs.push(job);
    }
}

struct Bench {
    rig: Rig,
    context: Context,
    scheduler: Scheduler<Started>,
}

/// The one job that has started since the last call, if any.
fn only<Job>(jobs: &mut Vec<Job>) -> Option<Job> {
    assert!(jobs.len() <= 1);
    jobs.pop()
}

impl Bench {
    fn new(tables: impl IntoIterator<Item = Manifest>) -> Self {
        Self::on(Rig::new(tables))
    }

    fn on(mut rig: Rig) -> Self {
        let shared = rig.context();
        shared.link.set_stream(StreamState::Following(1));
        let context = Context {
            link: shared.link.clone(),
            resyncs: Arc::new(Resyncs::new(ResyncRequests::new())),
            storage_ids: shared.storage_ids.clone(),
            feed: shared.feed.clone(),
            leases: Arc::new(Leases::new(Duration::ZERO)),
            status: shared.status.clone(),
            faults: shared.faults.clone(),
            metrics: shared.metrics.clone(),
            clock: shared.clock.clone(),
            stop: shared.stop.clone(),
        };
        let scheduler = Scheduler::new(context.clone(), Started::default(), &mut rig.applier);
        Self { rig, context, scheduler }
    }

    fn run(&mut self) -> &mut Started {
        self.scheduler.run(&mut self.rig.applier).unwrap();
        self.rig.settle();
        &mut self.scheduler.jobs
    }

    fn handle(&mut self, input: Input) {
        self.scheduler.handle(input, &mut self.rig.applier).unwrap();
    }

    fn next_copy(&mut self) -> Option<CopyJob> {
        only(&mut self.run().copies)
    }

    /// Ends a copy that has read these keys just after a transaction, with its marker at that one's end or later.
    fn finish_copy(&mut self, job: &CopyJob, keys: &[i32], after: u32, marker: u32) {
        let files = self.rig.context().files.clone();
        let copy = FinishedCopy {
            snapshot: format!("{0}:{0}:", after + 1).parse().unwrap(),
            marker: end_of(marker),
            next_row: RowId(keys.len() as u64),
            parts: vec![CopiedSegments { written: self.rig.segments(&job.schema, keys), files }],
        };
        self.handle(Input::Copied(CopyOutcome {
            table: job.schema.id,
            storage: job.storage,
            result: Ok(copy),
        }));
    }

    /// Fails the next copy, and returns how many milliseconds it was to wait before its start.
    fn fail_copy(&mut self, kind: ErrorKind, cause: &str) -> u64 {
        let (job, result) = (self.next_copy().unwrap(), Err(PgError::new(kind, cause)));
        self.handle(Input::Copied(CopyOutcome { table: job.schema.id, storage: job.storage, result }));
        (job.delay.as_secs_f64() * 1000.0).round() as u64
    }

    fn has_failed(&mut self, table: TableId) -> bool {
        matches!(self.rig.manifest(table).contents, Contents::Failed(_))
    }

    /// Stores a request for these tables, or with none the record that cancels it.
    fn resync(&mut self, id: &str, tables: &[TableId]) {
        let after = self.context.storage_ids.next();
        let request = Resync { after, tables: tables.into(), cancelled: tables.is_empty() };
        self.context.resyncs.lock().insert(id.into(), request);
        self.context.resyncs.note_change();
    }

    fn build(&mut self, job: UpkeepJob) {
        let outcome = job.run(&self.rig.context().files, &|| false);
        self.handle(Input::KeptUp(outcome));
    }

    /// Tables that have a segment each, and then get an index that needs an index file of its own.
    fn with_new_indexes() -> Self {
        let mut bench = Self::new([empty(T), empty(U)]);
        bench.rig.commit(10, &[insert(U, 1), insert(T, 1)]);
        bench.rig.checkpoint();
        let part = IndexPart { column: 1, descending: true, nulls_first: true };
        let index = IndexSchema { id: 30_000, parts: vec![part], ..IndexSchema::default() };
        let indexed = |table| TableSchema { indexes: vec![index.clone()], ..schema(table) };
        bench.rig.answer(catalog_after(10, [U, T].map(indexed)));
        bench
    }
}

#[test]
fn a_copy_is_swapped_in_at_its_marker_with_the_changes_that_it_did_not_see() {
    let mut bench = Bench::new([uncopied(T)]);
    let job = bench.next_copy().unwrap();
    bench.rig.commit(10, &[insert(T, 2)]);
    bench.rig.commit(11, &[insert(T, 3), delete(T, 1)]);
    bench.finish_copy(&job, &[1, 2], 10, 12);
    bench.run();
    assert_eq!((bench.rig.keys(T), bench.context.status.lock().copies.len()), (None, 1));

    bench.rig.commit(12, &[]);
    assert!(bench.next_copy().is_none() && bench.context.status.lock().copies.is_empty());
    assert_eq!(bench.rig.keys(T), Some(vec![2, 3]));
    let checkpoint = bench.rig.checkpoint();
    assert_eq!(checkpoint.catalog_version, checkpoint.version);
}

#[test]
fn no_copy_is_swapped_in_until_the_stream_is_known_to_continue_the_log() {
    let mut bench = Bench::new([uncopied(T)]);
    let job = bench.next_copy().unwrap();
    bench.finish_copy(&job, &[1], 0, 0);
    for (stream, keys) in [(StreamState::Open, None), (StreamState::Following(1), Some(vec![1]))] {
        bench.context.link.set_stream(stream);
        bench.run();
        assert_eq!(bench.rig.keys(T), keys);
    }
}

#[test]
fn a_rewrite_cancels_the_copy_and_the_next_waits_for_the_schema() {
    let mut bench = Bench::new([uncopied(T)]);
    let outdated = bench.next_copy().unwrap();
    bench.rig.commit(10, &[ddl(10, r#"{"rewritten":[20000]}"#)]);
    bench.finish_copy(&outdated, &[1], 9, 9);
    assert!(outdated.cancel.is_cancelled() && bench.next_copy().is_none());

    bench.rig.answer(catalog_after(10, []));
    let job = bench.next_copy().unwrap();
    bench.finish_copy(&outdated, &[1], 9, 9);
    bench.finish_copy(&job, &[2], 10, 10);
    bench.run();
    assert_eq!(bench.rig.keys(T), Some(vec![2]));
}

#[test]
fn retries_wait_twice_as_long_each_time_up_to_half_a_minute() {
    let mut bench = Bench::new([uncopied(T)]);
    let delays = [(); 12].map(|()| bench.fail_copy(ErrorKind::Busy, "locked"));
    assert_eq!(delays, [0, 100, 200, 400, 800, 1600, 3200, 6400, 12_800, 25_600, 30_000, 30_000]);
}

#[test]
fn a_table_counts_as_failed_once_the_patience_for_its_error_is_spent() {
    for (kind, tries) in [
        (ErrorKind::Busy, 6),
        (ErrorKind::Password, 6),
        (ErrorKind::Overtaken, 12),
        (ErrorKind::Privileges, 1),
    ] {
        let mut bench = Bench::new([uncopied(T)]);
        let failed_after = (1..20).find(|_| {
            bench.fail_copy(kind, "no");
            bench.has_failed(T)
        });
        assert_eq!(failed_after, Some(tries), "{kind:?}");
        assert!(bench.next_copy().is_some(), "it is still tried");
    }
}

#[test]
fn copies_that_ddl_overtook_do_not_spend_the_patience_for_a_lock() {
    let mut bench = Bench::new([uncopied(T)]);
    (0..6).for_each(|_| _ = bench.fail_copy(ErrorKind::Overtaken, "renamed"));
    (0..5).for_each(|_| _ = bench.fail_copy(ErrorKind::Busy, "locked"));
    assert!(!bench.has_failed(T));
    bench.fail_copy(ErrorKind::Busy, "locked");
    assert!(bench.has_failed(T));
}

#[test]
fn a_table_is_not_blamed_while_the_primary_is_away() {
    let mut bench = Bench::new([uncopied(T)]);
    bench.context.link.set_stream(StreamState::Closed);
    (0..20).for_each(|_| _ = bench.fail_copy(ErrorKind::Unreachable, "away"));
    assert!(!bench.has_failed(T));
}

#[test]
fn a_cancelled_resync_stops_its_copy_and_ends_its_fault_while_the_old_rows_serve() {
    let mut bench = Bench::new([empty(T), empty(U)]);
    bench.resync("a", &[T]);
    bench.fail_copy(ErrorKind::Refused, "No space left on device");
    let job = bench.next_copy().unwrap();
    bench.rig.commit(10, &[insert(T, 1)]);
    assert!(bench.context.faults.is_active(Fault::DiskFull) && !job.cancel.is_cancelled());

    bench.resync("a", &[]);
    assert!(bench.next_copy().is_none() && job.cancel.is_cancelled());
    bench.finish_copy(&job, &[9], 10, 10);
    bench.run();
    assert!(!bench.context.faults.is_active(Fault::DiskFull));
    assert_eq!(bench.rig.keys(T), Some(vec![1]));
}

#[test]
fn a_resync_that_comes_during_a_copy_gets_a_copy_of_its_own() {
    let mut bench = Bench::new([empty(T)]);
    bench.resync("a", &[T]);
    let first = bench.next_copy().unwrap();
    bench.resync("b", &[T]);
    assert!(bench.next_copy().is_none() && !first.cancel.is_cancelled());
    bench.finish_copy(&first, &[1], 0, 0);
    let second = bench.next_copy().unwrap();
    bench.finish_copy(&second, &[2], 0, 0);
    assert!(bench.next_copy().is_none());
    assert_eq!(bench.rig.keys(T), Some(vec![2]));
}

#[test]
fn index_files_are_built_one_at_a_time_in_the_order_of_their_tables() {
    let (mut bench, mut order) = (Bench::with_new_indexes(), Vec::new());
    while let Some(job) = only(&mut bench.run().upkeep) {
        assert!(bench.run().upkeep.is_empty());
        let (table, Task::IndexRows(layout, _)) = (job.schema.id, job.task.clone()) else {
            panic!("{:?}", job.task)
        };
        bench.build(job);
        order.push(table);
        assert!(bench.rig.manifest(table).has_index_files(layout));
    }
    assert_eq!(order, [T, U]);
}

#[test]
fn an_index_file_of_a_segment_that_is_gone_makes_no_version() {
    let mut bench = Bench::with_new_indexes();
    let job = only(&mut bench.run().upkeep).unwrap();
    bench.rig.commit(11, &[truncate(T)]);
    let version = bench.rig.checkpoint().version;
    bench.build(job);
    assert_eq!(bench.rig.checkpoint().version, version);
    assert_eq!(only(&mut bench.run().upkeep).unwrap().schema.id, U);
}

#[test]
fn a_task_whose_input_was_deleted_begins_again() {
    let mut bench = Bench::with_new_indexes();
    let UpkeepJob { lane, stored, .. } = only(&mut bench.run().upkeep).unwrap();
    let result = Err(Failed {
        file: Some(FileKind::Segment.named(FileId(1))),
        error: StoreError::Damaged("a segment"),
    });
    bench.handle(Input::KeptUp(UpkeepOutcome { lane, table: T, storage: stored.rows.storage, result }));
    let other = only(&mut bench.run().upkeep).unwrap();
    bench.build(other);
    assert_eq!(only(&mut bench.run().upkeep).unwrap().schema.id, T);
    assert_eq!(bench.rig.keys(T), Some(vec![1]));
}

#[test]
fn a_damaged_file_is_a_fault_until_its_table_is_copied() {
    let mut bench = Bench::with_new_indexes();
    let UpkeepJob { lane, stored, .. } = only(&mut bench.run().upkeep).unwrap();
    let result =
        Err(Failed { file: Some(stored.segments[0].file_name()), error: StoreError::Damaged("a segment") });
    bench.handle(Input::KeptUp(UpkeepOutcome { lane, table: T, storage: stored.rows.storage, result }));
    let job = bench.next_copy().unwrap();
    assert!(bench.context.faults.is_active(Fault::FileDamaged) && bench.rig.keys(T).is_none());
    bench.finish_copy(&job, &[1], 10, 10);
    bench.run();
    assert!(!bench.context.faults.is_active(Fault::FileDamaged));
}

#[test]
fn an_audit_gets_its_journal_at_the_marker_unless_the_rows_are_replaced() {
    for (change, entries) in [(insert(T, 2), Some(1)), (truncate(T), None)] {
        let mut bench = Bench::new([empty(T)]);
        bench.rig.commit(10, &[insert(T, 1)]);
        let ((base, mut has_base), (journal, mut has_journal)) = (oneshot::channel(), oneshot::channel());
        let marker = Arc::new(OnceLock::from(end_of(11)));
        bench.handle(Input::Audit(AuditRequest { table: T, base, marker, journal }));
        bench.run();
        assert_eq!(has_base.try_recv().unwrap().stored.rows.live_rows, 1);
        assert!(matches!(has_journal.try_recv(), Err(TryRecvError::Empty)));

        bench.rig.commit(11, &[change]);
        bench.run();
        let counted = has_journal.try_recv().ok().map(|journal| {
            let mut count = 0;
            let visit = |_: Entry<'_>| {
                count += 1;
                Ok(())
            };
            journal.for_each(visit).unwrap();
            count
        });
        assert_eq!(counted, entries);
    }
}

#[test]
fn after_a_failure_a_graphs_full_build_pauses_twice_as_long_each_time_unless_requested() {
    let graph =
        Graph { name: "g".into(), shape: Ok(Shape::default()), failure: None, generations: Vec::new() };
    let mut bench = Bench::on(Rig::resume(Rig::first_checkpoint(), [], vec![graph]));
    // Fails the jobs that start after so many seconds, and returns those that may build in full.
    let fail_after = |bench: &mut Bench, seconds| {
        bench.rig.pass_time(Duration::from_secs(seconds));
        let mut full_builds = Vec::new();
        for GraphJob { graph, build, cancel, .. } in mem::take(&mut bench.run().graphs) {
            full_builds.extend(Some(build.full_build).filter(|&it| it != FullBuild::Avoided));
            let result = Err(Error::TooLarge(1));
            bench.handle(Input::GraphBuilt(GraphOutcome { graph, cancel, first_file: FileId(0), result }));
        }
        full_builds
    };
    assert_eq!([0, 4, 1, 9, 1, 19].map(|seconds| fail_after(&mut bench, seconds).len()), [1, 0, 1, 0, 1, 0]);
    assert!(bench.rig.applier.graphs.all()[0].failure.is_some());

    bench.handle(Input::RebuildGraph("g".into()));
    assert!(bench.rig.applier.graphs.all()[0].failure.is_none());
    assert!(fail_after(&mut bench, 0) == [FullBuild::Requested]);
}
