use std::time::Duration;

use tailrace_model::ReplicaId;
use tokio::time::{Instant, sleep};

use super::{DROP_TRIGGERS, Goal, Installed, settle_identities, waiting};
use crate::{
    Session, Source, SourceError,
    error::{Kind, Result},
    slot_name,
};

/// The primary takes a moment to notice that a replica has stopped.
const RELEASE_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Detached {
    pub dropped_slots: Vec<String>,
    /// The slots of this database's other replicas.
    pub remaining_slots: Vec<String>,
    /// Whether the shared objects were there, and are gone now.
    pub uninstalled: bool,
}

/// Drops the slot of one stopped replica of this database, or of all. With the last goes everything else.
/// It can be repeated, also after it was interrupted.
pub async fn detach(source: &Source, replica: Option<&ReplicaId>) -> Result<Detached> {
    let session = source.connect().await?;
    let dropped_slots = idle_slots(&session, replica).await?;
    for slot in &dropped_slots {
        session.execute("SELECT FROM pg_drop_replication_slot($1)", &[slot]).await?;
    }
    let mut remaining = slots(&session).await?;
    let mut uninstalled = false;
    if remaining.is_empty() {
        waiting::take_turn(&session, Some(waiting::PATIENCE)).await?;
        remaining = slots(&session).await?;
        if remaining.is_empty() {
            uninstalled = uninstall(&session).await?;
        }
        waiting::end_turn(&session).await?;
    }
    let remaining_slots = remaining.into_iter().map(|slot| slot.name).collect();
    Ok(Detached { dropped_slots, remaining_slots, uninstalled })
}

struct Slot {
    name: String,
    active: bool,
}

async fn slots(session: &Session) -> Result<Vec<Slot>> {
    const SLOTS: &str = "
        SELECT slot_name::text, active FROM pg_replication_slots
        WHERE database = current_database() AND plugin = 'pgoutput' AND starts_with(slot_name, 'tailrace_')
        ORDER BY 1";
    let rows = session.query(SLOTS, &[]).await?;
    rows.iter().map(|row| Ok(Slot { name: row.try_get(0)?, active: row.try_get(1)? })).collect()
}

/// The slots to drop, once none of them is in use.
async fn idle_slots(session: &Session, replica: Option<&ReplicaId>) -> Result<Vec<String>> {
    let start = Instant::now();
    loop {
        let mut chosen = slots(session).await?;
        chosen.retain(|slot| replica.is_none_or(|replica| slot.name == slot_name(replica)));
        match chosen.iter().find(|slot| slot.active) {
            None => return Ok(chosen.into_iter().map(|slot| slot.name).collect()),
            Some(Slot { name, .. }) if start.elapsed() > RELEASE_WAIT => {
                return Err(SourceError::new(Kind::SlotInUse, format!("the slot {name} is in use")));
            }
            Some(_) => sleep(Duration::from_millis(50)).await,
        }
    }
}

/// Once nothing is published, no table needs an identity, and the triggers would only bring some back.
async fn uninstall(session: &Session) -> Result<bool> {
    let installed = Installed::read(session).await?;
    if installed.schema {
        session.batch_execute(&format!("{DROP_TRIGGERS} DROP PUBLICATION IF EXISTS tailrace")).await?;
        waiting::patiently(|| async {
            settle_identities(session, Goal::Restore).await?;
            let dropped = session.batch_execute(include_str!("uninstall.sql")).await;
            dropped.map_err(|error| SourceError::from(error).context("cannot drop the schema tailrace"))
        })
        .await?;
    } else if installed.publication {
        session.batch_execute("DROP PUBLICATION tailrace").await?;
    }
    Ok(installed.schema || installed.publication)
}
