//! The monitor: watches the primary for what its stream does not tell: its position, its catalog and its statistics.

use std::{collections::BTreeSet, convert::Infallible, sync::Arc, time::Duration};

use tailrace_client::PgError;
use tailrace_model::Problem;
use tailrace_source::{CatalogReader, CatalogSnapshot, Probe, Session};
use tokio::time::{Instant, sleep, timeout_at};

use crate::{
    epoch::{Epoch, Mail},
    faults::Fault,
    status::Advice,
};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A complete catalog snapshot catches what a full scan cannot.
const COMPLETE_INTERVAL: Duration = Duration::from_secs(60);
/// For a large catalog, the next one comes after a pause this many times as long, up to the limit.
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

/// Watches the primary until the epoch ends.
///
/// `catalog` outlasts a session, so that the statistics are not fetched again.
pub(crate) async fn run(epoch: Arc<Epoch>, mut catalog: CatalogReader) {
    let keep_watching = async {
        loop {
            let Err(error) = watch(&epoch, &mut catalog).await;
            // The log writer reports a primary that is away.
            if error.is_transient() {
                epoch.lag.lock().answered_at = None;
            } else {
                let Problem { cause, fix } = error.problem();
                let problem = Problem::new(format!("cannot read the primary's catalog: {cause}"), fix);
                epoch.faults.raise(Fault::CatalogUnreadable, problem);
            }
            sleep(POLL_INTERVAL).await;
        }
    };
    epoch.stop.run_until_cancelled(keep_watching).await;
}

async fn watch(epoch: &Epoch, catalog: &mut CatalogReader) -> Result<Infallible, PgError> {
    let now = Instant::now();
    let mut watcher = Watcher {
        epoch,
        session: Session::connect(&epoch.source).await?,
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
        watcher.poll_is_awaited |= epoch.link.monitor.take_poll();
        let mut next = Instant::now() + POLL_INTERVAL;
        if let Some(probe) = poll(epoch, &watcher.session).await? {
            watcher.turn(&probe).await?;
            if watcher.poll_is_awaited {
                next = next.min(watcher.awaited_full_scan_at);
            }
        }
        _ = timeout_at(next, epoch.link.monitor.next_request()).await;
    }
}

/// The monitor, for as long as one session lasts.
struct Watcher<'a> {
    epoch: &'a Epoch,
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
        let epoch = self.epoch;
        let may_be_behind = self.catalog.may_be_behind(&probe.snapshot);
        self.is_idle &= !may_be_behind;
        let complete =
            self.read_completely.is_none_or(|at| !self.is_idle && at.elapsed() > self.complete_pause);
        let repair_interval =
            if epoch.faults.is_active(Fault::LoginRefused) { LOGIN_RETRY } else { COMPLETE_INTERVAL };
        // If only an administrator can repair it, the catalog snapshot must still tell that the triggers are not whole.
        let mut repaired = Ok(());
        if complete || self.repaired_at.elapsed() > repair_interval {
            repaired = repair(epoch).await;
            self.repaired_at = Instant::now();
        }

        let (request, wanted) = epoch
            .link
            .monitor
            .take_catalog_request(|table, patterns| self.catalog.note_excluded(table, patterns));
        let (format, began, reads) =
            (|| epoch.link.format.get(), Instant::now(), complete || wanted.is_some());
        let due = if self.poll_is_awaited { self.awaited_full_scan_at } else { self.full_scan_at };
        let (catalog, is_up_to_date) = if complete {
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
        if is_up_to_date {
            epoch.mailbox.send(Mail::Polled(probe.wal_lsn));
            self.poll_is_awaited = false;
        }
        if reads {
            sleep(if epoch.link.burst.is_on(Instant::now().into_std()) {
                BURST_PAUSE
            } else {
                CATALOG_SNAPSHOT_PAUSE
            })
            .await;
        }
        self.review().await
    }

    fn pass_on(&mut self, catalog: Option<CatalogSnapshot>, request: u64, is_sound: bool) {
        let (epoch, Some(mut catalog)) = (self.epoch, catalog) else { return };
        match &mut self.unchecked {
            Some(unchecked) if !catalog.complete => unchecked.append(&mut catalog.touched),
            _ => (self.unchecked, self.excluded) = (None, None),
        }
        self.read_completely.take_if(|_| catalog.key.is_none());
        *epoch.link.witnesses.lock() = self.catalog.witnesses().into();
        epoch.status.lock().unmatched_patterns = self.catalog.unmatched_patterns().into();
        epoch.link.format.follow(&catalog);
        epoch.mailbox.send(Mail::Catalog(Box::new(catalog), request));
        if is_sound {
            epoch.faults.clear(Fault::CatalogUnreadable);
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
            let review = self.session.review(&self.epoch.identity.replica, news, tables.as_deref()).await?;
            (self.unchecked, self.excluded) = (Some(BTreeSet::from_iter(review.pending)), Some(excluded));
            if !review.unlisted.is_empty() {
                self.epoch.mailbox.send(Mail::Unlisted(review.unlisted));
            }
        }
        self.checked_at = Some(Instant::now());
        Ok(())
    }
}

/// Installs again whatever is missing of our objects on the primary.
///
/// It logs in anew. A refusal must not end the monitor's own session, which could not be opened again.
async fn repair(epoch: &Epoch) -> Result<(), PgError> {
    match tailrace_source::install(&epoch.source).await {
        Err(error) if epoch.faults.note_refused_login(&error) => Ok(()),
        outcome => outcome.map(|()| epoch.faults.clear(Fault::LoginRefused)),
    }
}

/// Notes the primary's position. `None` unless a stream that is known to continue the log comes from there.
pub(crate) async fn poll(epoch: &Epoch, session: &Session) -> Result<Option<Probe>, PgError> {
    // A probe is refused when the primary could choose our stream as its synchronous standby.
    let refused = |error: &PgError| {
        if !error.is_transient() {
            epoch.link.disconnect.notify_one();
        }
    };
    let probe = session.probe(&epoch.identity.replica).await.inspect_err(refused)?;
    if !epoch.identity.is_of(&probe) {
        return Ok(None);
    }
    if epoch.advice.lock().read_at.is_none_or(|at| at.elapsed() > ADVICE_INTERVAL) {
        let sentences = tailrace_source::wal_advice(session, Some(&epoch.identity.replica)).await?;
        *epoch.advice.lock() = Advice { sentences, read_at: Some(Instant::now()) };
    }
    epoch.link.set_primary_lsn(probe.wal_lsn);
    let kept_from = probe.slot.as_ref().and_then(|slot| slot.restart_lsn).unwrap_or(probe.wal_lsn);
    let (retained_wal_bytes, applied) = (probe.wal_lsn.0.saturating_sub(kept_from.0), epoch.applied());
    epoch.status.lock().retained_wal_bytes = retained_wal_bytes;
    epoch.metrics.retained_wal_bytes.set(retained_wal_bytes as i64);
    epoch.metrics.lag_bytes.set(applied.lag_bytes(probe.wal_lsn) as i64);
    epoch.lag.lock().answered_at = Some(Instant::now().into_std());
    // So that the time counts even while no node asks.
    epoch.metrics.lag_seconds.set(applied.lag_seconds(probe.wal_lsn).max(epoch.measure_lag().as_secs_f64()));
    let Some(timeline) = epoch.link.followed_timeline() else { return Ok(None) };
    if timeline != probe.timeline || probe.slot.is_none() {
        // The stream hangs on to a primary that has been replaced.
        epoch.link.disconnect.notify_one();
        return Ok(None);
    }
    Ok(Some(probe))
}
