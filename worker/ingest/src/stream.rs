//! The log writer: moves the primary's stream into the log, and confirms what is synced.
//! It has a thread of its own, so that it answers keepalives whatever the rest is doing.

use std::{convert::Infallible, io, time::Duration};

use anyhow::{Context, Result};
use tailrace_model::{DurableLsn, Problem, WireFormat};
use tailrace_source::{SourceError, Stream, StreamEvent, Subtransactions};
use tokio::{
    task::JoinSet,
    time::{Instant, MissedTickBehavior, interval, sleep},
};
use tracing::{info, warn};

use crate::{
    attach,
    log::{LogWriter, Record},
    replica::Replica,
};

const SYNC_INTERVAL: Duration = Duration::from_millis(250);
const REPORT_INTERVAL: Duration = Duration::from_secs(5);
const SILENCE_LIMIT: Duration = Duration::from_secs(60);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

enum Interruption {
    /// The stream must be opened in another format.
    Format,
    Requested,
    Primary(Problem),
    Disk(io::Error),
}

impl From<SourceError> for Interruption {
    fn from(error: SourceError) -> Self {
        if error.needs_text_format() { Self::Format } else { Self::Primary(error.problem()) }
    }
}

impl From<io::Error> for Interruption {
    fn from(error: io::Error) -> Self {
        Self::Disk(error)
    }
}

pub(crate) fn run(replica: &Replica, log: LogWriter) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut writer = Writer { replica, log, durable: DurableLsn::default(), syncs: JoinSet::new() };
    runtime.block_on(replica.stop.run_until_cancelled(writer.keep_following())).unwrap_or(Ok(()))
}

struct Writer<'a> {
    replica: &'a Replica,
    log: LogWriter,
    durable: DurableLsn,
    /// At most one. It outlives a connection, so that no failed sync goes unseen.
    syncs: JoinSet<io::Result<DurableLsn>>,
}

impl Writer<'_> {
    async fn keep_following(&mut self) -> Result<()> {
        let mut retry = FIRST_RETRY;
        loop {
            let Err(interruption) = self.follow().await;
            let was_connected = self.set_connected(false);
            match interruption {
                Interruption::Disk(error) => return Err(error).context("cannot write the log"),
                Interruption::Requested => {}
                Interruption::Format => {
                    info!("a column's type has no binary form, so the stream continues as text");
                    self.replica.require_format(WireFormat::Text);
                }
                Interruption::Primary(problem) => {
                    let earlier = self.replica.status.lock().stream_problem.replace(problem.clone());
                    if earlier.as_ref() != Some(&problem) {
                        warn!("not following the primary: {}. {}", problem.cause, problem.fix);
                    }
                }
            }
            retry = if was_connected { FIRST_RETRY } else { LONGEST_RETRY.min(retry * 2) };
            sleep(retry).await;
        }
    }

    fn set_connected(&self, connected: bool) -> bool {
        self.replica.metrics.connected.set(connected.into());
        let mut status = self.replica.status.lock();
        if connected && status.stream_problem.take().is_some() {
            info!("following the primary again");
        }
        std::mem::replace(&mut status.connected, connected)
    }

    async fn follow(&mut self) -> Result<Infallible, Interruption> {
        let Replica { source, identity, mailbox, .. } = self.replica;
        let mut formats = self.replica.format.subscribe();
        let format = *formats.borrow_and_update();
        let probe = source.connect().await?.probe(&identity.replica).await?;
        attach::check_continuity(identity, &probe, self.log.lsn()).map_err(Interruption::Primary)?;
        let mut stream = Stream::open(source, &identity.replica, self.log.lsn(), format).await?;
        self.log.append(Record::Connected(probe.snapshot.xmax()));
        self.set_connected(true);

        let mut subtransactions = Subtransactions::default();
        let mut ticks = interval(SYNC_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut heard, mut reported) = (Instant::now(), Instant::now());
        loop {
            let must_report = tokio::select! {
                event = stream.next() => {
                    heard = Instant::now();
                    let wants_reply = self.append_all(event?, &mut stream, &mut subtransactions).await;
                    self.log.write()?;
                    mailbox.ring();
                    wants_reply?
                }
                Some(synced) = self.syncs.join_next() => {
                    self.durable = synced.map_err(io::Error::other)??;
                    true
                }
                _ = ticks.tick() => {
                    if heard.elapsed() > SILENCE_LIMIT {
                        let cause = format!("the primary has been silent for {} s", SILENCE_LIMIT.as_secs());
                        return Err(Interruption::Primary(Problem::new(cause, "Check the network to the primary.")));
                    }
                    if self.syncs.is_empty() && self.durable.lsn() < self.log.lsn() {
                        self.syncs.spawn_blocking(self.log.sync()?);
                    }
                    reported.elapsed() > REPORT_INTERVAL
                }
                () = self.replica.disconnect.notified() => return Err(Interruption::Requested),
                _ = formats.changed() => return Err(Interruption::Format),
            };
            if must_report {
                stream.report(self.log.lsn(), self.durable, heard.elapsed() > REPORT_INTERVAL).await?;
                reported = Instant::now();
            }
        }
    }

    /// Appends an event and those that arrived with it. True if the primary wants a reply.
    async fn append_all(
        &mut self,
        first: StreamEvent,
        stream: &mut Stream,
        subtransactions: &mut Subtransactions,
    ) -> Result<bool, SourceError> {
        let (mut next, mut wants_reply) = (Some(first), false);
        while let Some(event) = next {
            match event {
                StreamEvent::Data { message, .. } => {
                    if let Some(unconfirmed) = subtransactions.observe(&message) {
                        let aborts = unconfirmed.missing_aborts(&self.replica.source).await?;
                        aborts.iter().for_each(|abort| self.log.append(Record::Message(abort)));
                    }
                    self.log.append(Record::Message(&message));
                }
                StreamEvent::Keepalive { sent, reply } => {
                    wants_reply |= reply;
                    if sent > self.log.lsn() {
                        self.log.append(Record::Progress(sent));
                    }
                }
            }
            next = stream.buffered()?;
        }
        Ok(wants_reply)
    }
}
