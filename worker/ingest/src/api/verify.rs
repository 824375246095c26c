//! Compares tables one after the other, and sends each verdict as it comes.

use std::sync::Arc;

use tailrace_proto::TableVerdict;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::resync;
use crate::{epoch::Epoch, jobs::audit};

pub(super) type Verdicts = ReceiverStream<Result<TableVerdict, Status>>;

pub(super) fn start(epoch: Arc<Epoch>, names: &[String]) -> Result<Verdicts, Status> {
    let manifests = super::known_tables(&epoch)?;
    let chosen = resync::choose(names, &manifests)?.into_iter();
    let mut tables: Vec<_> =
        chosen.filter_map(|id| Some((manifests.get(&id)?.schema.qualified_name(), id))).collect();
    tables.sort_unstable();
    let (sender, receiver) = mpsc::channel(1);
    tokio::spawn(async move {
        let compare_all = async {
            for (name, id) in tables {
                let verdict = match audit::compare(&epoch, id).await {
                    Ok([primary, ours]) => TableVerdict {
                        name,
                        primary: Some(primary),
                        replica: Some(ours),
                        error: String::new(),
                    },
                    Err(error) => {
                        TableVerdict { name, error: format!("{error:#}"), ..TableVerdict::default() }
                    }
                };
                let _ = sender.send(Ok(verdict)).await;
            }
        };
        tokio::select! {
            () = compare_all => {}
            () = sender.closed() => {}
            () = epoch.stop.cancelled() => {
                let _ = sender.send(Err(Status::unavailable("ingest is stopping or starting over"))).await;
            }
        }
    });
    Ok(ReceiverStream::new(receiver))
}
