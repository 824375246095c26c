//! Names, drops and inspects a replica's slot.

use std::{ops::Range, time::Duration};

use tailrace_client::{ConnectionInfo, ErrorKind, Mode, NAME, Result, Wire, parse};
use tailrace_model::{Lsn, ReplicaId};
use tokio_postgres::types::Type;

use crate::Session;

const RELEASE_POLLS: usize = 40;

pub fn slot_name(replica: &ReplicaId) -> String {
    format!("{NAME}_{replica}")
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

/// Returns the WAL that the replica has yet to confirm, or `None` unless the source is this database and keeps WAL for
/// the slot. Unlike a [probe](Session::probe), it works on a primary that misses a requirement.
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

/// Returns the position at which the current timeline's history left an earlier timeline, if it includes that one.
pub async fn timeline_end(source: &ConnectionInfo, earlier: u32, current: u32) -> Result<Option<Lsn>> {
    if current <= earlier {
        return Ok(None);
    }
    let mut wire = Wire::connect(source, Mode::Replication).await?;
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
