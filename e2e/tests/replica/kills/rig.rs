//! One seed's primary, replica, load and auditors, and the checks between kills.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use rand::{RngExt, rngs::StdRng};
use tailrace_e2e::{PATIENCE, Session, Tailrace, api};
use tailrace_testkit::{Postgres, S3};

use super::{
    Tally,
    audit::Auditors,
    disk::Disk,
    load::{self, Load},
    plan::{Variant, Worker},
    watch::{Part, Watch},
};
use crate::fixtures::{LOST_INGEST, LOST_PRIMARY, copies_logged};

/// The only faults that a kill may cause. Each of the others ends in a copy, or in a new start of ingest's parts.
const FAULTS_OF_A_KILL: [&str; 2] = ["LogTorn", "PrimaryUnreachable"];

/// The last is a failed read, which the auditors judge.
const KILLED_POSTGRES: &[&str] = &["the node starts again", "was terminated by signal 9", "58030 ERROR"];

pub(super) struct Rig {
    // The workers come first, so that the threads which wait on them end soon after a failure.
    ingest: Tailrace,
    /// `None` if the node is in ingest's process.
    node: Option<Tailrace>,
    auditors: Auditors,
    load: Load,
    pub(super) primary: Postgres,
    pub(super) disk: Option<Disk>,
    _store: Option<S3>,
    pub(super) watch: Arc<Watch>,
    pub(super) random: StdRng,
    pub(super) tally: Tally,
    first_copies: Option<usize>,
}

impl Rig {
    /// The load is running, and the workers are not. See [`Disk::under`] for `omitted_syncs`.
    pub(super) fn new(
        variant: Variant,
        has_tiny_segments: bool,
        mut random: StdRng,
        omitted_syncs: Option<&str>,
    ) -> Result<Self> {
        let primary = Postgres::start(&["log_statement = all", "logical_decoding_work_mem = 64kB"])?;
        primary.sql(load::SCHEMA)?;
        let store = (variant == Variant::S3).then(S3::start).transpose()?;
        let prepare = |worker: Tailrace| {
            let environment = store.iter().flat_map(S3::environment);
            environment.fold(worker, |worker, (name, value)| worker.with_env(name, value))
        };
        let for_a_node = |worker: Tailrace| worker.expecting(LOST_INGEST).expecting(KILLED_POSTGRES);

        let mut config = store.as_ref().map_or("storage:\n".to_owned(), S3::config);
        config += &format!("  archiveLog: {}\nleaseDuration: 2s\n", random.random::<bool>());
        if random.random() {
            config += "writeCacheSize: 64Ki\nextentSize: 64Ki\n";
        }
        let is_one = variant == Variant::Together;
        let ingest = if is_one { for_a_node(Tailrace::run(&primary)?) } else { Tailrace::ingest(&primary)? };
        // With small segments there are pages of manifests, runs of several parts, and merges in the background.
        let ingest = ingest.with_segment_rows(has_tiny_segments.then_some(64));
        let ingest =
            prepare(ingest).with_config(&config)?.listening("--metrics-listen")?.expecting(LOST_PRIMARY);
        let node = (!is_one).then(|| Tailrace::serve(&ingest)).transpose()?.map(prepare).map(for_a_node);
        let (ingest, disk) = match variant {
            Variant::PowerCuts => {
                Disk::under(ingest, omitted_syncs).map(|(ingest, disk)| (ingest, Some(disk)))?
            }
            _ => (ingest, None),
        };

        let watch = Arc::<Watch>::default();
        watch.trouble(Part::Node);
        Ok(Self {
            auditors: Auditors::start(&node.as_ref().unwrap_or(&ingest).uri(), &watch),
            load: Load::start(&primary.uri(), ingest.api(), &watch, random.random()),
            ingest,
            node,
            primary,
            disk,
            _store: store,
            watch,
            random,
            tally: Tally::default(),
            first_copies: None,
        })
    }

    pub(super) fn is_one_process(&self) -> bool {
        self.node.is_none()
    }

    pub(super) fn process(&mut self, worker: Worker) -> &mut Tailrace {
        self.node.as_mut().filter(|_| worker == Worker::Agent).unwrap_or(&mut self.ingest)
    }

    pub(super) fn of(&self, worker: Worker) -> &Tailrace {
        self.node.as_ref().filter(|_| worker == Worker::Agent).unwrap_or(&self.ingest)
    }

    pub(super) fn node(&self) -> &Tailrace {
        self.of(Worker::Agent)
    }

    /// Unlike `eventually`, it gives up as soon as anything has gone wrong.
    pub(super) fn until(&self, what: &str, condition: impl Fn() -> bool) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        for turn in 1.. {
            if condition() {
                break;
            }
            if turn % 50 == 0 {
                self.check().with_context(|| format!("while waiting until {what}"))?;
                ensure!(Instant::now() < deadline, "waited {PATIENCE:?} in vain until {what}");
            }
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// Reports all that is wrong, since one fault can show in several places.
    pub(super) fn check(&self) -> Result<()> {
        let logs = self.node.iter().chain([&self.ingest]).map(Tailrace::check_log);
        let errors = [self.watch.check()].into_iter().chain(logs).filter_map(Result::err);
        let wrong = Vec::from_iter(errors.map(|error| format!("{error:#}")));
        ensure!(wrong.is_empty(), "{}", wrong.join("\n"));
        Ok(())
    }

    /// Waits until an auditor has seen a commit that is later than every kill so far. The workers are running.
    pub(super) fn await_recovery(&mut self) -> Result<()> {
        let before = Session::connect(&self.primary.uri())?.sql("TABLE counter")?.parse()?;
        let are_running = || self.ingest.is_running() && self.node().is_running();
        self.until("the node's answers move on", || self.auditors.transfers()[0] > before || !are_running())?;
        ensure!(are_running(), "a worker has ended by itself");
        self.watch.all_recovered();
        self.check()?;

        let copies = copies_logged(&self.primary, "lasting_")?;
        ensure!(copies > 0, "the primary's log shows no first copy");
        ensure!(*self.first_copies.get_or_insert(copies) == copies, "a lasting table was copied again");
        let (_, metrics) = api::http_get(self.ingest.flag("--metrics-listen"), "/metrics")?;
        let counts =
            Vec::from_iter(metrics.lines().filter(|line| line.starts_with("tailrace_faults_total{")));
        ensure!(!counts.is_empty(), "ingest counts no faults");
        for count in counts.iter().filter(|count| !count.ends_with(" 0")) {
            ensure!(FAULTS_OF_A_KILL.iter().any(|kind| count.contains(kind)), "ingest reports {count}");
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Result<Tally> {
        let Self { ingest, node, auditors, load, primary, watch, mut tally, first_copies, .. } = self;
        for id in load.stop() {
            // A request that ingest has forgotten is refused, since there is no such table.
            let is_complete = || load::resync(ingest.api(), &id, "forgotten");
            is_complete()?;
            ingest.until("an accepted resync is complete", is_complete)?;
        }
        let (reader, transfers) =
            (node.as_ref().unwrap_or(&ingest), primary.sql("TABLE counter")?.parse::<u64>()?);
        reader.same_tables()?;
        reader.until("both auditors see the end", || {
            Ok(auditors.transfers() == [transfers; 2] || watch.check().is_err())
        })?;
        ensure!(
            Some(copies_logged(&primary, "lasting_")?) == first_copies,
            "a lasting table was copied again"
        );
        tally.answers = auditors.answers();
        drop(auditors);
        watch.check()?;
        node.into_iter().chain([ingest]).try_for_each(Tailrace::finish)?;
        Ok(tally)
    }
}
