//! Reads the primary's identity and position, and the state of a replica's slot.

use tailrace_client::{PgError, Result, in_recovery, parse};
use tailrace_model::{Lsn, PgSnapshot, ReplicaId};
use tokio_postgres::types::Type;

use crate::{Session, slot_name, standby_names::not_synchronous};

/// The primary's identity and position.
#[derive(Clone, Debug)]
pub struct Probe {
    pub system_id: u64,
    pub database: String,
    pub database_oid: u32,
    pub timeline: u32,
    pub postgres_major: u32,
    /// When the server started, as text.
    pub started: String,
    pub wal_lsn: Lsn,
    /// The database has our objects, including the ones that the restore of a dump creates last.
    pub is_set_up: bool,
    pub snapshot: PgSnapshot,
    pub slot: Option<SlotInfo>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotInfo {
    pub restart_lsn: Option<Lsn>,
    /// `None` while the slot is being made.
    pub confirmed_lsn: Option<Lsn>,
    /// The primary has removed WAL that the slot needs.
    pub lost: bool,
    /// Someone is reading it.
    pub active: bool,
}

impl Session {
    /// Probes the primary in one round trip that writes nothing. Fails once `synchronous_standby_names` matches us, and
    /// the caller must then close its stream.
    pub async fn probe(&self, replica: &ReplicaId) -> Result<Probe> {
        const PROBE: &str = "
            SELECT (pg_control_system()).system_identifier, d.datname::text, d.oid,
                   CASE WHEN NOT pg_is_in_recovery() THEN pg_current_wal_lsn()::text END AS wal_lsn,
                   CASE WHEN NOT pg_is_in_recovery() THEN left(pg_walfile_name(pg_current_wal_lsn()), 8) END AS timeline,
                   EXISTS (SELECT FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace, pg_event_trigger
                           WHERE evtname = 'tailrace_rewrite' AND relispopulated
                             AND (nspname, relkind) = ('tailrace', 'm')) AS is_set_up,
                   s.active IS TRUE AS active, pg_postmaster_start_time()::text AS started,
                   (current_setting('server_version_num')::int / 10000)::oid AS major,
                   pg_current_snapshot()::text AS snapshot,
                   current_setting('synchronous_standby_names') AS standby_names,
                   s.slot_name IS NOT NULL AS has_slot, s.restart_lsn::text, s.confirmed_flush_lsn::text,
                   s.wal_status IS NOT DISTINCT FROM 'lost' AS lost
            FROM pg_database d LEFT JOIN pg_replication_slots s ON s.datoid = d.oid AND s.slot_name = $1
            WHERE d.datname = current_database()";
        let row = self.query_typed_one(PROBE, &[(&slot_name(replica), Type::TEXT)]).await?;
        not_synchronous(row.try_get("standby_names")?)?;
        let position = |column| row.try_get::<_, Option<&str>>(column)?.map(parse::<Lsn>).transpose();
        let slot = SlotInfo {
            restart_lsn: position("restart_lsn")?,
            confirmed_lsn: position("confirmed_flush_lsn")?,
            lost: row.try_get("lost")?,
            active: row.try_get("active")?,
        };
        let timeline = row.try_get::<_, Option<&str>>("timeline")?.ok_or_else(in_recovery)?;
        Ok(Probe {
            system_id: row.try_get::<_, i64>("system_identifier")?.cast_unsigned(),
            database: row.try_get("datname")?,
            database_oid: row.try_get("oid")?,
            timeline: u32::from_str_radix(timeline, 16).map_err(|_| PgError::unexpected("no timeline"))?,
            postgres_major: row.try_get("major")?,
            started: row.try_get("started")?,
            is_set_up: row.try_get("is_set_up")?,
            wal_lsn: position("wal_lsn")?.ok_or_else(in_recovery)?,
            snapshot: parse(row.try_get("snapshot")?)?,
            slot: row.try_get::<_, bool>("has_slot")?.then_some(slot),
        })
    }
}
