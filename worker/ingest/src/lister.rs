//! Has the primary publish each table before it is copied. Thousands of copies can begin at once, so they share calls.

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::Result;
use parking_lot::Mutex;
use tailrace_client::PgError;
use tailrace_model::TableId;
use tailrace_source::{LISTING_BATCH, Listing, Session};
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep, timeout},
};

use crate::replica::Replica;

/// How long an empty table may take to become a hypertable.
const YOUTH: Duration = Duration::from_secs(10);
const YOUTH_POLL: Duration = Duration::from_millis(100);
/// The DDL message of a listing cancels the copy that waits for it. Going on without it only wastes that copy.
const DDL_MESSAGE_PATIENCE: Duration = Duration::from_secs(10);
const BUSY_PATIENCE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const BURST_PATIENCE: Duration = Duration::from_secs(30);
const IDLE_SESSION: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Lister {
    waiting: Mutex<Vec<Request>>,
    bell: Notify,
}

struct Request {
    table: TableId,
    is_young: bool,
    answer: oneshot::Sender<Listing>,
}

impl Lister {
    /// Once this returns, the stream has every change that a new snapshot lacks, or a DDL message that it does not.
    pub(crate) async fn list(&self, table: TableId) -> Result<(), PgError> {
        let began = Instant::now();
        loop {
            let (answer, answered) = oneshot::channel();
            self.waiting.lock().push(Request { table, is_young: began.elapsed() < YOUTH, answer });
            self.bell.notify_one();
            match answered.await {
                Ok(Listing::Unchanged) => return Ok(()),
                Ok(Listing::Added) => sleep(DDL_MESSAGE_PATIENCE).await,
                // Each try holds up the table's other writers for a moment.
                Ok(Listing::Failed(error)) if error.is_busy() && began.elapsed() < BUSY_PATIENCE => {
                    sleep((began.elapsed() / 2).clamp(YOUTH_POLL, LONGEST_PAUSE)).await;
                }
                Ok(Listing::Failed(error)) => return Err(error),
                Ok(Listing::TooEarly) | Err(_) => sleep(YOUTH_POLL).await,
            }
        }
    }

    /// The oldest request, and those that can share its call.
    fn take_batch(&self) -> Vec<Request> {
        let mut waiting = self.waiting.lock();
        waiting.retain(|request| !request.answer.is_closed());
        let is_young = waiting.first().map(|request| request.is_young);
        waiting.extract_if(.., |request| Some(request.is_young) == is_young).take(LISTING_BATCH).collect()
    }
}

pub(crate) async fn run(replica: Arc<Replica>) -> Result<()> {
    let serve = async {
        let (mut session, mut calm_at) = (None, Instant::now());
        loop {
            // A restore adds a table's key last. Publishing it before would take two changes of its identity.
            if !replica.burst.may_resume(Instant::now().into_std()) {
                calm_at = Instant::now();
            } else if calm_at.elapsed() < BURST_PATIENCE {
                sleep(YOUTH_POLL).await;
                continue;
            }
            let batch = replica.lister.take_batch();
            if batch.is_empty() {
                if timeout(IDLE_SESSION, replica.lister.bell.notified()).await.is_err() {
                    session = None;
                }
                continue;
            }
            let outcomes = call(&replica, &mut session, &batch).await;
            for Request { table, answer, .. } in batch {
                _ = answer.send(match &outcomes {
                    Ok(outcomes) => outcomes[&table.0].clone(),
                    Err(error) => Listing::Failed(error.clone()),
                });
            }
        }
    };
    replica.stop.run_until_cancelled(serve).await;
    Ok(())
}

/// The session is kept only if it has worked.
async fn call(
    replica: &Replica,
    kept: &mut Option<Session>,
    batch: &[Request],
) -> Result<HashMap<u32, Listing>, PgError> {
    let session = match kept.take() {
        Some(session) => session,
        None => Session::connect(&replica.source).await?,
    };
    let tables = Vec::from_iter(batch.iter().map(|request| request.table.0));
    let outcomes = session.list(&replica.identity.replica, &tables, batch[0].is_young).await?;
    *kept = Some(session);
    Ok(outcomes)
}
