//! Checks that a primary meets Tailrace's requirements.

mod advice;
mod rights;

use std::ops::RangeInclusive;

pub use advice::{advice, wal_advice};
use tailrace_client::{ConnectionInfo, ErrorKind, Mode, PgError, Result, Wire, in_recovery};
use tailrace_model::{Problem, ReplicaId};
use tokio_postgres::{Row, types::Type};

use crate::{Session, install::Installed, slot_name, standby_names::not_synchronous};

const SUPPORTED_MAJORS: RangeInclusive<i32> = 14..=18;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Requirement {
    pub name: &'static str,
    /// `None` if the primary meets it.
    pub problem: Option<Problem>,
}

/// Checks every requirement for attaching one more replica. It changes nothing.
pub async fn check(source: &ConnectionInfo) -> Result<Vec<Requirement>> {
    let session = Session::connect(source).await?;
    let mut outcomes = examine(&session, "").await?;
    let mut advised = Vec::new();
    if outcomes.first().is_some_and(|(_, version)| version.is_ok()) {
        let is_set_up = Installed::read(&session).await.is_ok_and(|installed| installed.faults.is_empty())
            && !outcomes.iter().any(|(name, outcome)| *name == "setup" && outcome.is_err());
        advised = rights::advised(source, &session, is_set_up).await?;
    }
    // This would only repeat most other failures.
    if outcomes.iter().all(|(_, outcome)| outcome.is_ok()) {
        outcomes.push(("replication connection", open_replication(source).await));
    }
    let describe =
        |(name, outcome): Outcome| Requirement { name, problem: outcome.err().map(|e| e.problem()) };
    Ok(outcomes.into_iter().map(describe).chain(advised).collect())
}

/// Fails with the first requirement that the primary misses for this replica.
pub async fn require(source: &ConnectionInfo, replica: &ReplicaId) -> Result<()> {
    let outcomes = examine(&Session::connect(source).await?, &slot_name(replica)).await?;
    outcomes.into_iter().try_for_each(|(_, outcome)| outcome)
}

type Outcome = (&'static str, Result<()>);

/// Checks the requirements. The slot named `own_slot`, and the sender that reads it, count as free.
async fn examine(session: &Session, own_slot: &str) -> Result<Vec<Outcome>> {
    const FACTS: &str = "
        SELECT current_setting('server_version_num')::int / 10000 AS major,
               current_setting('server_version') AS version,
               pg_is_in_recovery() AS in_recovery,
               current_setting('wal_level') AS wal_level,
               current_setting('is_superuser')::boolean AS superuser,
               current_setting('server_encoding') AS encoding,
               pg_encoding_max_length(pg_char_to_encoding(getdatabaseencoding())) = 1 AS single_byte,
               NOT EXISTS (SELECT FROM pg_settings WHERE name = 'output_plugin_libraries'
                                                     AND strpos(setting, 'pgoutput') = 0) AS pgoutput,
               current_setting('max_replication_slots')::bigint AS max_slots,
               (SELECT count(*) FROM pg_replication_slots WHERE slot_name <> $1) AS slots,
               current_setting('max_wal_senders')::bigint AS max_senders,
               (SELECT count(*) FROM pg_stat_replication r WHERE NOT EXISTS (
                    SELECT FROM pg_replication_slots WHERE slot_name = $1 AND active_pid = r.pid)) AS senders,
               current_setting('synchronous_standby_names') AS standby_names,
               EXISTS (SELECT FROM pg_language WHERE lanname = 'plpgsql') AS plpgsql";
    let facts = session.query_typed_one(FACTS, &[(&own_slot, Type::TEXT)]).await?;
    let version = need(
        SUPPORTED_MAJORS.contains(&facts.try_get("major")?),
        ErrorKind::Version,
        format!(
            "the primary runs PostgreSQL {}, which is not supported",
            facts.try_get::<_, &str>("version")?
        ),
    );
    // Another version's catalog may lack what the rest reads.
    if version.is_err() {
        return Ok(vec![("PostgreSQL version", version)]);
    }
    let mut outcomes = vec![("PostgreSQL version", version)];
    outcomes.extend(evaluate(&facts)?);
    let installed = Installed::read(session).await;
    if !facts.try_get("superuser")? {
        outcomes.extend(rights::required(session, installed.as_ref().ok()).await?);
    }
    outcomes.push(("the name tailrace is free", installed.map(drop)));
    Ok(outcomes)
}

fn evaluate(facts: &Row) -> Result<[Outcome; 8]> {
    let text = |name| facts.try_get::<_, &str>(name);
    let flag = |name| facts.try_get::<_, bool>(name);
    let count = |name| facts.try_get::<_, i64>(name);
    let (wal_level, encoding) = (text("wal_level")?, text("encoding")?);
    let (max_slots, max_senders) = (count("max_slots")?, count("max_senders")?);

    let not_logical = format!("the primary's wal_level is {wal_level}, and must be logical");
    let no_pgoutput = "output_plugin_libraries does not list pgoutput".to_owned();
    let other_encoding = format!("the database's encoding is {encoding}, which is not supported");
    let no_slot = format!("no replication slot is free: max_replication_slots is {max_slots}");
    let no_sender = format!("no WAL sender is free: max_wal_senders is {max_senders}");
    Ok([
        ("not a standby", if flag("in_recovery")? { Err(in_recovery()) } else { Ok(()) }),
        ("wal_level", need(wal_level == "logical", ErrorKind::WalLevel, not_logical)),
        ("pgoutput", need(flag("pgoutput")?, ErrorKind::NoPgoutput, no_pgoutput)),
        ("encoding", need(encoding == "UTF8" || flag("single_byte")?, ErrorKind::Encoding, other_encoding)),
        ("free replication slot", need(count("slots")? < max_slots, ErrorKind::NoFreeSlot, no_slot)),
        ("free WAL sender", need(count("senders")? < max_senders, ErrorKind::NoFreeSender, no_sender)),
        ("synchronous_standby_names", not_synchronous(text("standby_names")?)),
        ("PL/pgSQL", need(flag("plpgsql")?, ErrorKind::NoPlpgsql, "the database lacks PL/pgSQL".to_owned())),
    ])
}

fn need(met: bool, kind: ErrorKind, cause: String) -> Result<()> {
    if met { Ok(()) } else { Err(PgError::new(kind, cause)) }
}

/// Tries a replication connection, which a pooler does not pass.
async fn open_replication(source: &ConnectionInfo) -> Result<()> {
    let mut wire = Wire::connect(source, Mode::Replication).await?;
    let identified = wire.query("IDENTIFY_SYSTEM").await;
    identified.map(drop).map_err(|error| error.with_kind_for(&["42601"], ErrorKind::Unexpected))
}
