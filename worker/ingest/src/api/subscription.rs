//! Sends the feed to one node.

use std::{sync::Arc, time::Duration};

use tailrace_proto::{Event, EventBatch, Greeting};
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::internal;
use crate::epoch::Epoch;

/// Silence means that ingest is gone, so an empty batch is sent this often.
const HEARTBEAT: Duration = Duration::from_millis(500);

type Sender = mpsc::Sender<Result<EventBatch, Status>>;

/// `authorize` is asked before each batch, so that a token that is withdrawn gets no further one.
pub(super) fn start(
    epoch: Arc<Epoch>,
    authorize: impl Fn() -> Result<(), Status> + Send + Sync + 'static,
) -> ReceiverStream<Result<EventBatch, Status>> {
    let (sender, receiver) = mpsc::channel(1);
    tokio::spawn(async move {
        let ended = tokio::select! {
            ended = send_feed(&epoch, &sender, authorize) => ended,
            () = epoch.stop.cancelled() => Err(Status::unavailable("ingest is stopping or starting over")),
            () = sender.closed() => Ok(()),
        };
        if let Err(status) = ended {
            let _ = sender.send(Err(status)).await;
        }
    });
    ReceiverStream::new(receiver)
}

async fn send_feed(
    epoch: &Epoch,
    sender: &Sender,
    authorize: impl Fn() -> Result<(), Status>,
) -> Result<(), Status> {
    let send = async |greeting, events| {
        authorize()?;
        let primary_lsn = epoch.link.primary_lsn().0;
        let behind_millis = epoch.measure_lag().as_millis() as u64;
        let batch =
            EventBatch { greeting, events, primary_lsn, lineage: epoch.identity.lineage, behind_millis };
        sender.send(Ok(batch)).await.map_err(|_| Status::cancelled("the node is gone"))
    };
    let mut changes = epoch.feed.changes();
    let (published, mut place, minimum_lsn) = loop {
        match epoch.feed.subscribe() {
            Some(subscribed) => break subscribed,
            None if timeout(HEARTBEAT, changes.changed()).await.is_err() => send(None, Vec::new()).await?,
            None => {}
        }
    };
    let mut greeting = Some(Greeting {
        replica_id: epoch.identity.replica.to_string(),
        generation: epoch.generation.0,
        minimum_lsn: minimum_lsn.0,
        run: epoch.id,
        settings: serde_json::to_string(&epoch.settings).map_err(internal)?,
    });
    for page in published.events().map_err(internal)? {
        send(greeting.take(), vec![Event { kind: Some(page) }]).await?;
    }
    drop(published);
    loop {
        changes.mark_unchanged();
        let events = epoch.feed.read(&mut place).map_err(|error| Status::aborted(format!("{error:#}")))?;
        if !events.is_empty() || timeout(HEARTBEAT, changes.changed()).await.is_err() {
            send(None, events).await?;
        }
    }
}
