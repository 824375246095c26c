//! Watches the primary for what its stream does not tell: its position, its catalog and its statistics.

use std::{collections::BTreeSet, convert::Infallible, mem, sync::Arc, time::Duration};

use anyhow::Result;
use parking_lot::Mutex;
use tailrace_client::PgError;
use tailrace_model::Problem;
use tailrace_source::{CatalogReader, CatalogSnapshot, Probe, Session, TableName};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout_at},
};

use crate::{faults::Fault, reader::Mail, replica::Replica};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A complete catalog snapshot catches what a full scan cannot.
const COMPLETE_INTERVAL: Duration = Duration::from_secs(60);
/// Of a large catalog, the next one comes after a pause this many times as long, up to the limit.
const COMPLETE_PAUSE: u32 = 200;
const LONGEST_COMPLETE_PAUSE: Duration = Duration::from_secs(15 * 60);
/// A full scan that nobody waits for is followed by a pause this many times as long, up to the limit.
const FULL_SCAN_PAUSE: u32 = 200;
const LONGEST_FULL_SCAN_PAUSE: Duration = Duration::from_secs(15);
/// Keeps a burst of schema changes from having the catalog read without a break.
const CATALOG_SNAPSHOT_PAUSE: Duration = Duration::from_millis(2);
const BURST_PAUSE: Duration = Duration::from_millis(700);
const LOGIN_RETRY: Duration = Duration::from_secs(5);
const ADVICE_INTERVAL: Duration = Duration::from_secs(5);

/// What the primary's administrator should know about its WAL.
#[derive(Default)]
pub(crate) struct Advice {
    pub(crate) sentences: Vec<String>,
    read_at: Option<Instant>,
}

/// What others ask of the monitor.
#[derive(Default)]
pub(crate) struct Requests {
    wanted: Mutex<Wanted>,
    bell: Notify,
}

#[derive(Default)]
struct Wanted {
    /// Counts the requests for a catalog snapshot.
    number: u64,
    /// The relations to which the catalog snapshot may be kept, if one is wanted.
    catalog: Option<Option<BTreeSet<u32>>>,
    names: Vec<TableName>,
    poll: bool,
}

impl Requests {
    /// Returns the request's number. A catalog snapshot that comes with this or a higher one began later.
    pub(crate) fn request_catalog_snapshot(&self, scope: Option<BTreeSet<u32>>) -> u64 {
        let mut wanted = self.wanted.lock();
        (wanted.number, wanted.catalog) = (wanted.number + 1, Some(scope));
        self.bell.notify_one();
        wanted.number
    }

    /// Returns the least number of a request whose catalog snapshot knows that the table has had this name.
    pub(crate) fn note_name(&self, had: TableName) -> u64 {
        let mut wanted = self.wanted.lock();
        wanted.names.push(had);
        wanted.number + 1
    }

    /// Asks for every change so far to be looked for.
    pub(crate) fn request_poll(&self) {
        self.wanted.lock().poll = true;
        self.bell.notify_one();
    }
}

/// `catalog` outlasts a session, so that the statistics are not fetched again.
pub(crate) async fn run(replica: Arc<Replica>, mut catalog: CatalogReader) -> Result<()> {
    let keep_watching = async {
        loop {
            let Err(error) = watch(&replica, &mut catalog).await;
            // The log writer reports a primary that is away.
            if error.is_transient() {
                replica.lag.lock().answered_at = None;
            } else {
                let Problem { cause, fix } = error.problem();
                let problem = Problem::new(format!("cannot read the primary's catalog: {cause}"), fix);
                replica.faults.raise(Fault::CatalogUnreadable, problem);
            }
            sleep(POLL_INTERVAL).await;
        }
    };
    replica.stop.run_until_cancelled(keep_watching).await;
    Ok(())
}

async fn watch(replica: &Replica, catalog: &mut CatalogReader) -> Result<Infallible, PgError> {
    let now = Instant::now();
    let mut watcher = Watcher {
        replica,
        session: Session::connect(&replica.source).await?,
        catalog,
        read_completely: None,
        complete_pause: COMPLETE_INTERVAL,
        is_idle: false,
        repaired_at: now,
        full_scan_at: now,
        awaited_full_scan_at: now,
        poll_is_awaited: false,
        unchecked: None,
        checked_at: None,
        excluded: None,
    };
    loop {
        // Before the probe, so that its position covers the request.
        watcher.poll_is_awaited |= mem::take(&mut replica.monitor.wanted.lock().poll);
        let mut next = Instant::now() + POLL_INTERVAL;
        if let Some(probe) = poll(replica, &watcher.session).await? {
            watcher.turn(&probe).await?;
            if watcher.poll_is_awaited {
                next = next.min(watcher.awaited_full_scan_at);
            }
        }
        _ = timeout_at(next, replica.monitor.bell.notified()).await;
    }
}

/// The monitor, for as long as one session lasts.
struct Watcher<'a> {
    replica: &'a Replica,
    session: Session,
    catalog: &'a mut CatalogReader,
    read_completely: Option<Instant>,
    complete_pause: Duration,
    /// No transaction but our own has ended since then.
    is_idle: bool,
    repaired_at: Instant,
    /// The earliest time for the next full scan, and for one that someone waits for.
    full_scan_at: Instant,
    awaited_full_scan_at: Instant,
    poll_is_awaited: bool,
    /// Changed tables, which a trigger that failed may have left without an identity. None stands for all.
    unchecked: Option<BTreeSet<u32>>,
    checked_at: Option<Instant>,
    /// What the primary was last told of the excluded tables.
    excluded: Option<Vec<u32>>,
}

impl Watcher<'_> {
    async fn turn(&mut self, probe: &Probe) -> Result<(), PgError> {
        let replica = self.replica;
        let may_be_behind = self.catalog.may_be_behind(&probe.snapshot);
        self.is_idle &= !may_be_behind;
        let complete =
            self.read_completely.is_none_or(|at| !self.is_idle && at.elapsed() > self.complete_pause);
        let repair_interval =
            if replica.faults.is_active(Fault::LoginRefused) { LOGIN_RETRY } else { COMPLETE_INTERVAL };
        // If only an administrator can repair it, the catalog snapshot must still tell that the triggers are not whole.
        let mut repaired = Ok(());
        if complete || self.repaired_at.elapsed() > repair_interval {
            repaired = repair(replica).await;
            self.repaired_at = Instant::now();
        }

        let (request, wanted) = {
            let mut wanted = replica.monitor.wanted.lock();
            wanted.names.drain(..).for_each(|had| self.catalog.note_name(&had));
            (wanted.number, wanted.catalog.take())
        };
        let (format, began, reads) = (|| replica.format.get(), Instant::now(), complete || wanted.is_some());
        let due = if self.poll_is_awaited { self.awaited_full_scan_at } else { self.full_scan_at };
        let (catalog, is_level) = if complete {
            (self.read_completely, self.is_idle) = (Some(began), true);
            let catalog = self.catalog.read(&mut self.session, format(), true).await?;
            self.complete_pause =
                (began.elapsed() * COMPLETE_PAUSE).clamp(COMPLETE_INTERVAL, LONGEST_COMPLETE_PAUSE);
            (Some(catalog), true)
        } else if let Some(scope) = wanted {
            let catalog = self.catalog.read_within(&mut self.session, format(), scope).await?;
            let is_full_scan = catalog.scope.is_none();
            (Some(catalog), is_full_scan)
        } else if (may_be_behind && began >= due) || self.catalog.is_reconfigured(&self.session).await? {
            let catalog = self.catalog.full_scan(&mut self.session, format()).await?;
            self.awaited_full_scan_at = Instant::now() + began.elapsed();
            self.full_scan_at = began + LONGEST_FULL_SCAN_PAUSE.min(began.elapsed() * FULL_SCAN_PAUSE);
            (catalog, true)
        } else {
            (None, !may_be_behind)
        };
        let is_sound = repaired.is_ok();
        self.pass_on(catalog, request, is_sound);
        // In a catalog snapshot of their own, so that no schema change waits for them.
        let statistics = self.catalog.read_statistics(&mut self.session, format()).await?;
        self.pass_on(statistics, request, is_sound);
        repaired?;
        if is_level {
            replica.mailbox.send(Mail::Polled(probe.wal_lsn));
            self.poll_is_awaited = false;
        }
        if reads {
            sleep(if replica.burst.is_on(Instant::now().into_std()) {
                BURST_PAUSE
            } else {
                CATALOG_SNAPSHOT_PAUSE
            })
            .await;
        }
        self.review().await
    }

    fn pass_on(&mut self, catalog: Option<CatalogSnapshot>, request: u64, is_sound: bool) {
        let (replica, Some(mut catalog)) = (self.replica, catalog) else { return };
        match &mut self.unchecked {
            Some(unchecked) if !catalog.complete => unchecked.append(&mut catalog.touched),
            _ => (self.unchecked, self.excluded) = (None, None),
        }
        self.read_completely.take_if(|_| catalog.key.is_none());
        *replica.witnesses.lock() = self.catalog.witnesses().into();
        replica.status.lock().unmatched_patterns = self.catalog.unmatched_patterns().into();
        replica.format.follow(&catalog);
        replica.mailbox.send(Mail::Catalog(Box::new(catalog), request));
        if is_sound {
            replica.faults.clear(Fault::CatalogUnreadable);
        }
    }

    /// Keeps the publication's list and the identities right where the triggers could not.
    async fn review(&mut self) -> Result<(), PgError> {
        // Without a key the functions may not be ours. A repair comes next.
        if self.read_completely.is_none() || self.checked_at.is_some_and(|at| at.elapsed() < POLL_INTERVAL) {
            return Ok(());
        }
        let is_quiet = self.unchecked.as_ref().is_some_and(BTreeSet::is_empty);
        if !is_quiet || self.session.is_awaited_by_a_trigger().await? {
            let excluded = self.catalog.excluded_tables();
            let news = (self.excluded.as_ref() != Some(&excluded)).then_some(&excluded[..]);
            let tables = self.unchecked.take().map(Vec::from_iter);
            let review = self.session.review(&self.replica.identity.replica, news, tables.as_deref()).await?;
            (self.unchecked, self.excluded) = (Some(BTreeSet::from_iter(review.pending)), Some(excluded));
            if !review.unlisted.is_empty() {
                self.replica.mailbox.send(Mail::Unlisted(review.unlisted));
            }
        }
        self.checked_at = Some(Instant::now());
        Ok(())
    }
}

/// This logs in anew. A refusal must not end the monitor's own session, which could not be opened again.
async fn repair(replica: &Replica) -> Result<(), PgError> {
    match tailrace_source::install(&replica.source).await {
        Err(error) if replica.faults.note_refused_login(&error) => Ok(()),
        outcome => outcome.map(|()| replica.faults.clear(Fault::LoginRefused)),
    }
}

/// Notes the primary's position. `None` unless a stream that is known to continue the log comes from there.
pub(crate) async fn poll(replica: &Replica, session: &Session) -> Result<Option<Probe>, PgError> {
    // A probe is refused when the primary could choose our stream as its synchronous standby.
    let refused = |error: &PgError| {
        if !error.is_transient() {
            replica.disconnect.notify_one();
        }
    };
    let probe = session.probe(&replica.identity.replica).await.inspect_err(refused)?;
    if !replica.identity.is_of(&probe) {
        return Ok(None);
    }
    if replica.advice.lock().read_at.is_none_or(|at| at.elapsed() > ADVICE_INTERVAL) {
        let sentences = tailrace_source::wal_advice(session, Some(&replica.identity.replica)).await?;
        *replica.advice.lock() = Advice { sentences, read_at: Some(Instant::now()) };
    }
    let mut status = replica.status.lock();
    status.primary_lsn = probe.wal_lsn;
    let kept_from = probe.slot.as_ref().and_then(|slot| slot.restart_lsn).unwrap_or(probe.wal_lsn);
    status.retained_wal_bytes = probe.wal_lsn.0.saturating_sub(kept_from.0);
    replica.metrics.retained_wal_bytes.set(status.retained_wal_bytes as i64);
    replica.metrics.lag_bytes.set(status.lag_bytes() as i64);
    let (commit_age, followed_timeline) = (status.lag_seconds(), status.followed_timeline);
    drop(status);
    replica.lag.lock().answered_at = Some(Instant::now().into_std());
    // So that the time counts even while no node asks.
    replica.metrics.lag_seconds.set(commit_age.max(replica.measure_lag().as_secs_f64()));
    let Some(timeline) = followed_timeline else { return Ok(None) };
    if timeline != probe.timeline || probe.slot.is_none() {
        // The stream hangs on to a primary that has been replaced.
        replica.disconnect.notify_one();
        return Ok(None);
    }
    Ok(Some(probe))
}
