//! Attaches a replica to the primary: installs what it needs, and creates its slot.

use tailrace_client::{ConnectionInfo, ErrorKind, OWN_OBJECTS, PgError, Result};
use tailrace_model::{Lsn, Objects, ReplicaId, settings::TableSelection};

use crate::{
    Session,
    catalog::selected_tables,
    install::{self, waiting},
    slot_name,
};

/// Installs what is missing, publishes the selected tables, and creates the replica's slot unless it exists. `stored`
/// is as for a [reader](crate::CatalogReader::new). Returns the slot's confirmed position. Every snapshot taken after
/// this returns sees each commit that the slot will not send.
pub async fn create_slot(
    source: &ConnectionInfo,
    replica: &ReplicaId,
    tables: &TableSelection,
    stored: &Objects,
) -> Result<Lsn> {
    let session = Session::connect(source).await?;
    if confirmed(&session, replica).await?.is_none() {
        waiting::lock_install(&session).await?;
        let was_untouched = session.query_typed(OWN_OBJECTS, &[]).await?.is_empty();
        let made = make_slot(source, &session, replica, tables, stored).await;
        let ended = waiting::unlock_install(&session).await;
        if made.is_err()
            && was_untouched
            && let Err(error) = install::detach(source, Some(replica)).await
        {
            tracing::warn!("cannot remove what this attach has installed, so run `tailrace detach`: {error}");
        }
        made.and(ended)?;
    }
    // A commit can be in the WAL before the slot's position, and not yet be visible.
    waiting::logging_blocker(source, "start copying", waiting::for_writers(&session)).await?;
    let gone = || PgError::new(ErrorKind::Busy, format!("the new slot {} was dropped", slot_name(replica)));
    confirmed(&session, replica).await?.ok_or_else(gone)
}

/// Creates the slot. The caller holds the install lock, so that no other replica's detach removes anything meanwhile.
async fn make_slot(
    source: &ConnectionInfo,
    session: &Session,
    replica: &ReplicaId,
    tables: &TableSelection,
    stored: &Objects,
) -> Result<()> {
    if confirmed(session, replica).await?.is_some() {
        return Ok(());
    }
    install::complete(source, session).await?;
    install::list_all(session, replica, &selected_tables(session, tables, stored).await?).await?;
    let version: i32 =
        session.query_one("SELECT current_setting('server_version_num')::int", &[]).await?.try_get(0)?;
    // From 17 on, a standby can keep a copy of the slot, so that a failover needs no new copy of the tables.
    let failover = if version >= 170_000 { ", failover => true" } else { "" };
    let create = format!("SELECT FROM pg_create_logical_replication_slot($1, 'pgoutput'{failover})");
    let create = async { Ok(session.execute(&create, &[&slot_name(replica)]).await.map(drop)?) };
    waiting::logging_blocker(source, "make the slot", create).await
}

async fn confirmed(session: &Session, replica: &ReplicaId) -> Result<Option<Lsn>> {
    Ok(session.probe(replica).await?.slot.and_then(|slot| slot.confirmed_lsn))
}
