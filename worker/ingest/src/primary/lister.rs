//! The lister: puts each table in the publication before it is copied. Thousands of copies can begin at once, so they
//! share calls.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tailrace_client::PgError;
use tailrace_source::{Listing, Session};
use tokio::time::{Instant, sleep, timeout};

use crate::{epoch::Epoch, link::ListingRequest};

/// During a burst of DDL, listings wait for at most this long.
const BURST_PATIENCE: Duration = Duration::from_secs(30);
const BURST_POLL: Duration = Duration::from_millis(100);
const IDLE_SESSION: Duration = Duration::from_secs(10);

pub(crate) async fn run(epoch: Arc<Epoch>) {
    let serve = async {
        let (mut session, mut calm_at) = (None, Instant::now());
        loop {
            // A restore adds a table's key last. Publishing it before would take two changes of its identity.
            if !epoch.link.burst.may_resume(Instant::now().into_std()) {
                calm_at = Instant::now();
            } else if calm_at.elapsed() < BURST_PATIENCE {
                sleep(BURST_POLL).await;
                continue;
            }
            let batch = epoch.link.listings.take_batch();
            if batch.is_empty() {
                if timeout(IDLE_SESSION, epoch.link.listings.next_request()).await.is_err() {
                    session = None;
                }
                continue;
            }
            let outcomes = call(&epoch, &mut session, &batch).await;
            for ListingRequest { table, answer, .. } in batch {
                _ = answer.send(match &outcomes {
                    Ok(outcomes) => outcomes[&table.0].clone(),
                    Err(error) => Listing::Failed(error.clone()),
                });
            }
        }
    };
    epoch.stop.run_until_cancelled(serve).await;
}

/// Lists a batch of tables. The session is kept only if it has worked.
async fn call(
    epoch: &Epoch,
    kept: &mut Option<Session>,
    batch: &[ListingRequest],
) -> Result<HashMap<u32, Listing>, PgError> {
    let session = match kept.take() {
        Some(session) => session,
        None => Session::connect(&epoch.source).await?,
    };
    let tables = Vec::from_iter(batch.iter().map(|request| request.table.0));
    let outcomes = session.list(&epoch.identity.replica, &tables, batch[0].is_young).await?;
    *kept = Some(session);
    Ok(outcomes)
}
