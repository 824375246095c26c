use std::{ops::Range, time::Duration};

use tailrace_client::{ConnectionInfo, ErrorKind, Mode, NAME, PgError, Result, Wire, parse};
use tailrace_model::{Lsn, Objects, ReplicaId, settings::TableSelection};
use tokio_postgres::types::Type;

use crate::{
    Session,
    catalog::selected_tables,
    install::{self, waiting},
};

const RELEASE_POLLS: usize = 40;

pub fn slot_name(replica: &ReplicaId) -> String {
    format!("{NAME}_{replica}")
}

/// Installs what is missing, publishes the selected tables, and makes the replica's slot unless it exists. `stored`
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
        waiting::take_turn(&session).await?;
        let was_untouched = session.query_typed(install::OBJECTS, &[]).await?.is_empty();
        let made = make_slot(source, &session, replica, tables, stored).await;
        let ended = waiting::end_turn(&session).await;
        if made.is_err()
            && was_untouched
            && let Err(error) = install::detach(source, Some(replica)).await
        {
            tracing::warn!("cannot remove what this attach has installed, so run `tailrace detach`: {error}");
        }
        made.and(ended)?;
    }
    // A commit can be in the WAL before the slot's position, and not yet be visible.
    waiting::explained(source, "start copying", waiting::for_writers(&session)).await?;
    let gone = || PgError::new(ErrorKind::Busy, format!("the new slot {} was dropped", slot_name(replica)));
    confirmed(&session, replica).await?.ok_or_else(gone)
}

/// The caller has the turn, so that no other replica's detach removes anything meanwhile.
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
    waiting::explained(source, "make the slot", create).await
}

/// Drops the replica's slot, if it has one. Fails while someone reads it.
pub async fn drop_slot(source: &ConnectionInfo, replica: &ReplicaId) -> Result<()> {
    const DROP: &str = "
        SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots
        WHERE slot_name = $1 AND database = current_database()";
    const READER: &str = "SELECT FROM pg_replication_slots WHERE slot_name = $1 AND active";
    let session = Session::connect(source).await?;
    // The primary takes a moment to notice that our own stream has ended.
    for _ in 0..RELEASE_POLLS {
        if session.query(READER, &[&slot_name(replica)]).await?.is_empty() {
            break;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    session.execute(DROP, &[&slot_name(replica)]).await?;
    Ok(())
}

/// The WAL that the replica has yet to confirm. `None` unless the source is this database, and keeps WAL for the slot.
/// Unlike a [probe](Session::probe), it works on a primary that misses a requirement.
pub async fn unconfirmed_wal(
    source: &ConnectionInfo,
    replica: &ReplicaId,
    system_id: u64,
    database_oid: u32,
) -> Result<Option<Range<Lsn>>> {
    const POSITIONS: &str = "
        SELECT confirmed_flush_lsn::text, pg_current_wal_lsn()::text FROM pg_replication_slots, pg_control_system()
        WHERE (slot_name, system_identifier, datoid, database) = ($1, $2, $3, current_database())
          AND confirmed_flush_lsn IS NOT NULL AND restart_lsn IS NOT NULL";
    let (name, system_id) = (slot_name(replica), system_id.cast_signed());
    let session = Session::connect(source).await?;
    let found = session
        .query_typed(POSITIONS, &[(&name, Type::NAME), (&system_id, Type::INT8), (&database_oid, Type::OID)])
        .await?;
    found.first().map(|row| Ok(parse(row.try_get(0)?)?..parse(row.try_get(1)?)?)).transpose()
}

/// Where the history of the primary's timeline leaves an earlier one, if it has that one.
pub async fn timeline_end(source: &ConnectionInfo, earlier: u32, current: u32) -> Result<Option<Lsn>> {
    if current <= earlier {
        return Ok(None);
    }
    let mut wire: Wire = source.open(Mode::Replication).await?;
    let history: String = match wire.query_one(&format!("TIMELINE_HISTORY {current}")).await {
        // A base backup can leave the file out.
        Err(error) if error.kind() == ErrorKind::Refused => return Ok(None),
        row => row?.get(1)?,
    };
    // Each line is a timeline, the position at which it was left, and why.
    Ok(history.lines().find_map(|line| {
        let mut fields = line.split_whitespace();
        (fields.next()?.parse() == Ok(earlier)).then(|| fields.next()?.parse().ok())?
    }))
}

async fn confirmed(session: &Session, replica: &ReplicaId) -> Result<Option<Lsn>> {
    Ok(session.probe(replica).await?.slot.and_then(|slot| slot.confirmed_lsn))
}
