use tailrace_model::{Lsn, ReplicaId};

use crate::{
    NAME, Session, Source, SourceError,
    error::{Kind, Result},
    install::{self, waiting},
};

pub fn slot_name(replica: &ReplicaId) -> String {
    format!("{NAME}_{replica}")
}

/// Makes the replica's slot unless it exists, and returns its confirmed position. Every snapshot taken after
/// this returns sees each commit that the slot will not send.
pub async fn create_slot(source: &Source, replica: &ReplicaId) -> Result<Lsn> {
    let session = source.connect().await?;
    if confirmed(&session, replica).await?.is_none() {
        waiting::take_turn(&session, None).await?;
        if confirmed(&session, replica).await?.is_none() {
            // Another replica's detach may have removed everything since `install`. Now none can.
            install::complete(source, &session).await?;
            let name = slot_name(replica);
            let create = "SELECT FROM pg_create_logical_replication_slot($1, 'pgoutput')";
            waiting::explained(source, "make the slot", async {
                Ok(session.execute(create, &[&name]).await?)
            })
            .await?;
        }
        waiting::end_turn(&session).await?;
    }
    // A commit can be in the WAL before the slot's position, and not yet be visible.
    waiting::explained(source, "start copying", waiting::for_writers(&session)).await?;
    let gone = || SourceError::new(Kind::Busy, format!("the new slot {} was dropped", slot_name(replica)));
    confirmed(&session, replica).await?.ok_or_else(gone)
}

async fn confirmed(session: &Session, replica: &ReplicaId) -> Result<Option<Lsn>> {
    Ok(session.probe(replica).await?.slot.and_then(|slot| slot.confirmed_lsn))
}
