//! Passes nodes' questions about sequences on to the primary, through one session.

use std::time::Duration;

use tailrace_client::PgError;
use tailrace_model::SequenceValue;
use tailrace_proto as proto;
use tailrace_source::{Session, read_sequences};
use tokio::time::timeout;
use tonic::Status;

use crate::epoch::Epoch;

const PATIENCE: Duration = Duration::from_secs(15);

pub(super) async fn get(epoch: &Epoch, only: Option<u32>) -> Result<proto::GetSequencesResponse, Status> {
    // Otherwise the address may lead to a server with another past.
    if epoch.link.followed_timeline().is_none() {
        return Err(Status::unavailable("ingest is not connected to the primary"));
    }
    let ask = async {
        let mut kept = epoch.sequence_session.lock().await;
        // It is put back only once it has answered.
        let session = match kept.take().filter(|session| !session.is_closed()) {
            Some(session) => session,
            None => Session::connect(&epoch.source).await?,
        };
        let values = read_sequences(&session, only).await?;
        *kept = Some(session);
        Ok::<_, PgError>(values)
    };
    let values =
        timeout(PATIENCE, ask).await.map_err(|_| Status::unavailable("the primary does not answer"))?;
    let values = values.map_err(|error| Status::unavailable(error.problem().cause))?;
    let message =
        |SequenceValue { oid, last_value, is_called }| proto::Sequence { id: oid, last_value, is_called };
    Ok(proto::GetSequencesResponse { sequences: values.into_iter().map(message).collect() })
}
