//! The tables that wait for the lister to put them in the publication, before they are copied.

use std::time::Duration;

use parking_lot::Mutex;
use tailrace_client::PgError;
use tailrace_model::TableId;
use tailrace_source::{LISTING_BATCH, Listing};
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep},
};

/// How long an empty table may take to become a hypertable.
const YOUTH: Duration = Duration::from_secs(10);
const YOUTH_POLL: Duration = Duration::from_millis(100);
/// The DDL message of a listing cancels the copy that waits for it. Going on without it only wastes that copy.
const DDL_MESSAGE_PATIENCE: Duration = Duration::from_secs(10);
const BUSY_PATIENCE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Listings {
    waiting: Mutex<Vec<ListingRequest>>,
    bell: Notify,
}

pub(crate) struct ListingRequest {
    pub(crate) table: TableId,
    /// The table may still become a hypertable.
    pub(crate) is_young: bool,
    pub(crate) answer: oneshot::Sender<Listing>,
}

impl Listings {
    /// Has a table put in the publication.
    ///
    /// Once this returns, the stream has every change that a new snapshot lacks, or a DDL message that it does not.
    pub(crate) async fn list(&self, table: TableId) -> Result<(), PgError> {
        let began = Instant::now();
        loop {
            let (answer, answered) = oneshot::channel();
            self.waiting.lock().push(ListingRequest { table, is_young: began.elapsed() < YOUTH, answer });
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
    pub(crate) fn take_batch(&self) -> Vec<ListingRequest> {
        let mut waiting = self.waiting.lock();
        waiting.retain(|request| !request.answer.is_closed());
        let is_young = waiting.first().map(|request| request.is_young);
        waiting.extract_if(.., |request| Some(request.is_young) == is_young).take(LISTING_BATCH).collect()
    }

    pub(crate) async fn next_request(&self) {
        self.bell.notified().await;
    }
}
