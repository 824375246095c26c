//! The log writer: moves the primary's stream into the log, and confirms what is synced.
//! It has a thread of its own, so that it answers keepalives whatever the rest is doing.

use std::{convert::Infallible, io, thread, time::Duration};

use tailrace_client::{ConnectionInfo, PgError};
use tailrace_model::{DurableLsn, Lsn, Problem, WireFormat};
use tailrace_source::{CommitMarks, Finding, Gate, Session, Stream, StreamEvent, Subtransactions};
use tailrace_store::failpoint::{self, Step};
use tokio::{
    task::JoinSet,
    time::{Instant, MissedTickBehavior, interval, sleep, sleep_until, timeout},
};
use tracing::info;

use super::{
    continuity::{self, Overlap, Refusals},
    gate::Queue,
};
use crate::{
    catalog::Identity,
    epoch::Epoch,
    faults::{Failure, Fault, Gap},
    link::StreamState,
    log::{Appender, LoggedFinding, Record},
    time::Backoff,
};

const SYNC_INTERVAL: Duration = Duration::from_millis(250);
const REPORT_INTERVAL: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
/// Time for the cause to pass, before it costs a copy.
const AFTER_A_REFUSAL: Duration = Duration::from_secs(1);
/// What has arrived is written to the log as one, up to about this much.
const BATCH_BYTES: usize = 1 << 20;
/// The primary writes each message alone, and spends half of its time on a packet for each if ingest keeps up.
/// So while the stream is behind by this much WAL, messages are left to gather until TCP joins them.
const BEHIND_BYTES: u64 = 1 << 20;
const GATHERING: Duration = Duration::from_millis(20);

/// Why a connection has ended.
enum Interruption {
    /// The primary met a value that it cannot send in binary.
    NeedsText,
    FormatChanged,
    Requested,
    Primary(Fault, Problem),
    /// The primary ended the stream with an error that the next change may have caused.
    Refused(Problem),
    Silence,
    /// The epoch cannot go on.
    End(Failure),
}

impl Interruption {
    fn of_the_stream(error: PgError) -> Self {
        if error.may_be_caused_by_data() { Self::Refused(error.problem()) } else { error.into() }
    }
}

impl From<PgError> for Interruption {
    fn from(error: PgError) -> Self {
        match error.problem() {
            _ if error.needs_text_format() => Self::NeedsText,
            problem if error.lost_the_slot() => Gap::new(Fault::SlotLost, problem.cause).into(),
            problem if error.lost_the_publication() => Gap::new(Fault::PublicationLost, problem.cause).into(),
            problem => Self::Primary(Fault::of_the_primary(&error), problem),
        }
    }
}

impl From<io::Error> for Interruption {
    fn from(error: io::Error) -> Self {
        Self::End(anyhow::Error::from(error).context("cannot write the log").into())
    }
}

impl From<Gap> for Interruption {
    fn from(gap: Gap) -> Self {
        Self::End(gap.into())
    }
}

pub(crate) fn run(epoch: &Epoch, log: Appender) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (identity, durable) = (epoch.identity.clone(), DurableLsn::default());
    let mut writer = Writer { epoch, identity, log, durable, syncs: JoinSet::new() };
    let ended = runtime.block_on(epoch.stop.run_until_cancelled(writer.keep_following()));
    writer.disconnected();
    ended.unwrap_or(Ok(()))
}

struct Writer<'a> {
    epoch: &'a Epoch,
    /// With the server that the log was last read from.
    identity: Identity,
    log: Appender,
    durable: DurableLsn,
    /// At most one. It outlives a connection, so that no failed sync goes unseen.
    syncs: JoinSet<Result<DurableLsn, Interruption>>,
}

struct Connection {
    stream: Stream,
    /// Its session also answers questions about subtransactions, so that the stream outlasts a change of the password.
    gate: Gate,
    queue: Queue,
    subtransactions: Subtransactions,
    marks: CommitMarks,
    /// While it lasts nothing is confirmed, which would hide from the next connection what this one finds.
    overlap: Option<Overlap>,
    /// How far the primary has read its WAL. Unlike the log's position, it moves within a streamed transaction.
    sent: Lsn,
}

impl Writer<'_> {
    async fn keep_following(&mut self) -> Result<(), Failure> {
        // What is in the log must make room before more comes: only a checkpoint lets its files go.
        if self.epoch.faults.is_active(Fault::DiskFull) {
            let recent = self.epoch.catalog.checkpoint()?.unwrap_or_default().recent_pg_xid;
            self.log.append(Record::Connected(recent));
            self.log.write()?;
            self.epoch.checkpoint_when_idle().await;
        }
        let (mut backoff, mut refusals) = (Backoff::new(2 * FIRST_RETRY, LONGEST_RETRY), Refusals::default());
        loop {
            let Err(interruption) = self.follow().await;
            let was_connected = self.disconnected();
            match interruption {
                Interruption::End(error) => return Err(error),
                Interruption::Silence => {
                    let cause =
                        format!("the primary has been silent for {}", self.epoch.settings.source_timeout);
                    let fix =
                        "Check the network to the primary. If the primary is only slow, raise sourceTimeout.";
                    return Err(Failure::PrimarySilent(Problem::new(cause, fix)));
                }
                Interruption::Requested => {}
                Interruption::NeedsText => {
                    self.epoch.link.format.require(WireFormat::Text);
                    self.format_changed();
                }
                Interruption::FormatChanged => self.format_changed(),
                Interruption::Primary(fault, problem) => self.epoch.faults.raise(fault, problem),
                Interruption::Refused(problem) => {
                    if let Err(gap) = refusals.note(self.log.lsn(), &problem.cause) {
                        return Err(gap.into());
                    }
                    self.epoch.faults.raise(Fault::PrimaryRefused, problem);
                    sleep(AFTER_A_REFUSAL).await;
                }
            }
            if was_connected {
                backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
            }
            sleep(backoff.next_delay()).await;
        }
    }

    fn format_changed(&self) {
        match self.epoch.link.format.get() {
            WireFormat::Text => info!("a column's type has no binary form, so the stream continues as text"),
            WireFormat::Binary => info!("no column needs text any more, so the stream continues in binary"),
        }
        // The encodings of a few types follow the format.
        self.epoch.link.monitor.request_catalog_snapshot(None);
    }

    /// Notes that the stream is closed. True if it was open.
    fn disconnected(&self) -> bool {
        self.epoch.metrics.connected.set(0);
        self.epoch.link.set_stream(StreamState::Closed) != StreamState::Closed
    }

    async fn in_time<T, E: Into<Interruption>>(
        epoch: &Epoch,
        step: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Interruption> {
        timeout(epoch.settings.source_timeout.0, step)
            .await
            .map_err(|_| Interruption::Silence)?
            .map_err(E::into)
    }

    async fn connect(&mut self, format: WireFormat) -> Result<Connection, Interruption> {
        let (epoch, lsn, last) = (self.epoch, self.log.lsn(), self.log.last_commit());
        let (source, id) = (&epoch.source, &epoch.identity.replica);
        let session = Session::connect(source).await?;
        let probe = session.probe(id).await?;
        continuity::check_database(&self.identity, &probe)
            .map_err(|problem| Interruption::Primary(Fault::PrimaryRefused, problem))?;
        continuity::check_history(source, &self.identity, &probe, lsn).await??;
        continuity::check_slot(&self.identity, &probe, lsn)?;
        if probe.timeline != self.identity.timeline {
            info!("the primary is on timeline {} now, which has all that was read", probe.timeline);
        }
        let found = Identity::new(id.clone(), &probe, self.identity.lineage);
        if found != self.identity {
            epoch.catalog.set_identity(&found).map_err(|error| Interruption::End(error.into()))?;
            self.identity = found;
        }

        let start = last.map_or(lsn, |last| last.start);
        let stream = Stream::open(source, id, start, format, epoch.settings.source_timeout.0).await?;
        // Now that the stream holds the slot, nobody else can move it.
        let confirmed = continuity::check_slot(&self.identity, &session.probe(id).await?, lsn)?;
        self.log.append(Record::Connected(probe.snapshot.xmax()));
        let overlap = Some(Overlap::new(last, lsn, confirmed));
        let mut connection = Connection {
            stream,
            gate: Gate::open(session).await?,
            queue: Queue::new(Instant::now()),
            subtransactions: Subtransactions::default(),
            marks: CommitMarks::default(),
            overlap,
            sent: lsn,
        };
        epoch.metrics.connected.set(1);
        epoch.link.set_stream(StreamState::Open);
        epoch.faults.clear_all(Fault::OF_THE_CONNECTION);
        self.check_overlap(&mut connection, |overlap| overlap.reaches(confirmed.max(start)))?;
        Ok(connection)
    }

    fn check_overlap(
        &self,
        connection: &mut Connection,
        is_over: impl FnOnce(&mut Overlap) -> Result<bool, Gap>,
    ) -> Result<(), Gap> {
        if connection.overlap.as_mut().map_or(Ok(false), is_over)? {
            connection.overlap = None;
            self.epoch.link.set_stream(StreamState::Following(self.identity.timeline));
            self.epoch.faults.clear(Fault::LogTorn);
            self.epoch.link.monitor.request_poll();
        }
        Ok(())
    }

    async fn follow(&mut self) -> Result<Infallible, Interruption> {
        let epoch = self.epoch;
        drop(epoch.slot_guard.dropping.lock().await);
        let mut formats = epoch.link.format.subscribe();
        let format = *formats.borrow_and_update();
        let mut connection = Self::in_time(epoch, self.connect(format)).await?;

        let silence_limit = epoch.settings.source_timeout.0;
        let report_interval = REPORT_INTERVAL.min(silence_limit / 4);
        let mut ticks = interval(SYNC_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut heard, mut reported) = (Instant::now(), Instant::now());
        loop {
            // The applier may be waiting for the catalog, which is not read before the overlap is over.
            let is_paused = connection.overlap.is_none() && self.log.is_backed_up();
            let must_report = tokio::select! {
                event = connection.stream.next(), if !is_paused && connection.queue.is_empty() => {
                    let gathered = connection.gather(event);
                    let has_drained = connection.queue.bytes() < BATCH_BYTES;
                    let wants_reply = self.admit(&mut connection).await?;
                    gathered.map_err(Interruption::of_the_stream)?;
                    let unsent = epoch.link.primary_lsn().0.saturating_sub(connection.sent.0);
                    if has_drained && unsent > BEHIND_BYTES {
                        // Not the runtime's sleep, from which each message would wake the thread.
                        thread::sleep(GATHERING);
                    }
                    heard = Instant::now();
                    wants_reply
                }
                () = sleep_until(self.next_check(&connection.queue)) => {
                    // A commit that waits for a synchronous standby keeps the stream from being read.
                    if !connection.queue.is_empty() {
                        heard = Instant::now();
                    }
                    self.admit(&mut connection).await?
                }
                Some(synced) = self.syncs.join_next() => {
                    self.durable = synced.map_err(io::Error::other)??;
                    true
                }
                _ = ticks.tick() => {
                    if is_paused {
                        heard = Instant::now();
                    } else if heard.elapsed() > silence_limit {
                        return Err(Interruption::Silence);
                    }
                    if self.syncs.is_empty() && self.durable.lsn() < self.log.lsn() {
                        let (sync, storage) = (self.log.sync()?, epoch.storage.clone());
                        self.syncs.spawn_blocking(move || {
                            let durable = sync()?;
                            storage.check_claim().map(|()| durable).map_err(|error| Interruption::End(error.into()))
                        });
                    }
                    if connection.overlap.is_none() && !connection.marks.has_open_transactions() {
                        epoch.link.format.relax(self.log.last_commit().map_or(self.log.lsn(), |last| last.start));
                    }
                    reported.elapsed() > report_interval
                }
                () = epoch.link.disconnect.notified() => return Err(Interruption::Requested),
                () = epoch.slot_guard.wants_the_slot.notified() => return Err(Interruption::Requested),
                _ = formats.changed() => return Err(Interruption::FormatChanged),
            };
            if must_report {
                let (received, durable) = match connection.overlap {
                    Some(_) => (Lsn(0), DurableLsn::default()),
                    None => (self.log.lsn(), self.durable),
                };
                let asks = heard.elapsed() > report_interval;
                failpoint::before(Step::SlotConfirmation);
                Self::in_time(epoch, connection.stream.report(received, durable, asks)).await?;
                failpoint::after(Step::SlotConfirmation);
                reported = Instant::now();
            }
        }
    }

    fn next_check(&self, queue: &Queue) -> Instant {
        queue.due(self.epoch.link.burst.is_on(Instant::now().into_std()))
    }

    /// Writes to the log what the gate lets pass. True if the primary wants a reply.
    async fn admit(&mut self, connection: &mut Connection) -> Result<bool, Interruption> {
        let appended = self.append_vouched(connection).await;
        if self.log.unwritten_bytes() > 0 {
            self.log.write()?;
            self.epoch.mailbox.ring();
        }
        appended
    }

    async fn append_vouched(&mut self, connection: &mut Connection) -> Result<bool, Interruption> {
        let mut wants_reply = false;
        loop {
            while let Some(event) = connection.queue.pop() {
                wants_reply |= self.append(event, connection).await?;
            }
            if connection.queue.progress() > self.log.lsn() {
                self.log.append(Record::Progress(connection.queue.progress()));
            }
            if self.next_check(&connection.queue) > Instant::now() {
                return Ok(wants_reply);
            }
            let (described, witnesses) =
                (connection.queue.described(), self.epoch.link.witnesses.lock().clone());
            let check =
                async { connection.gate(&self.epoch.source).await?.check(&described, &witnesses).await };
            let (snapshot, finding) = Self::in_time(self.epoch, check).await?;
            self.append_finding(finding)?;
            connection.queue.checked(snapshot, Instant::now());
        }
    }

    fn append_finding(&mut self, finding: Option<Finding>) -> io::Result<()> {
        if let Some(finding) = finding {
            let json = serde_json::to_vec(&LoggedFinding { after: self.log.lsn(), finding })?;
            self.log.append(Record::Finding(&json));
        }
        Ok(())
    }

    /// True if the primary wants a reply.
    async fn append(
        &mut self,
        event: StreamEvent,
        connection: &mut Connection,
    ) -> Result<bool, Interruption> {
        match event {
            StreamEvent::Data { lsn, message } => {
                connection.sent = connection.sent.max(lsn);
                if let Some(commit) = connection.marks.observe(&message) {
                    self.check_overlap(connection, |overlap| overlap.passes(commit))?;
                }
                if let Some(unconfirmed) = connection.subtransactions.observe(&message) {
                    let aborts = async {
                        unconfirmed.missing_aborts(connection.gate(&self.epoch.source).await?.session()).await
                    };
                    let aborts = Self::in_time(self.epoch, aborts).await?;
                    aborts.iter().for_each(|abort| self.log.append(Record::Message(abort)));
                }
                self.append_finding(Finding::requested_by(&message))?;
                self.log.append(Record::Message(&message));
                Ok(false)
            }
            StreamEvent::Keepalive { sent, reply } => {
                self.check_overlap(connection, |overlap| overlap.reaches(sent))?;
                connection.sent = connection.sent.max(sent);
                Ok(reply)
            }
        }
    }
}

impl Connection {
    /// Queues an event and those that arrived with it.
    fn gather(&mut self, first: Result<StreamEvent, PgError>) -> Result<(), PgError> {
        let mut next = Some(first?);
        while let Some(event) = next {
            self.queue.push(event);
            next = if self.queue.bytes() < BATCH_BYTES { self.stream.arrived()? } else { None };
        }
        Ok(())
    }

    async fn gate(&mut self, source: &ConnectionInfo) -> Result<&mut Gate, PgError> {
        if self.gate.session().is_closed() {
            self.gate = Gate::open(Session::connect(source).await?).await?;
        }
        Ok(&mut self.gate)
    }
}
