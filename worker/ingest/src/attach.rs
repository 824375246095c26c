//! Ties a data folder to one database, and checks that tie on each connection.

use anyhow::Result;
use tailrace_model::{Lsn, Problem, ReplicaId};
use tailrace_source::{Probe, Source, SourceError, slot_name};
use tracing::info;

use crate::{
    catalog::{Catalog, Definitions, Identity},
    checkpoint::Checkpoint,
    replica::Replica,
};

/// Checks the primary. A replica that has data starts without it, and serves what it has.
pub(crate) async fn identify(source: &Source, catalog: &Catalog) -> Result<Identity> {
    let known = catalog.identity()?;
    let replica =
        known.as_ref().map_or_else(|| ReplicaId::from_random(rand::random()), |known| known.replica.clone());
    let probe = async {
        tailrace_source::require(source, &replica).await?;
        source.connect().await?.probe(&replica).await
    };
    let probe: Result<Probe, SourceError> = probe.await;
    match (known, probe) {
        (Some(known), Ok(probe)) => {
            check_database(&known, &probe)?;
            Ok(known)
        }
        (Some(known), Err(error)) if error.is_transient() && catalog.checkpoint()?.is_some() => Ok(known),
        (None, Ok(Probe { system_id, database, database_oid, .. })) => {
            // Stored before the slot exists, so that a crash cannot leave a slot that nobody knows of.
            let identity = Identity { replica, system_id, database, database_oid };
            catalog.set_identity(&identity)?;
            Ok(identity)
        }
        (_, Err(error)) => Err(error.into()),
    }
}

/// The checkpoint to resume from. The first time, that takes setting up the primary.
pub(crate) async fn attach(replica: &Replica) -> Result<Checkpoint> {
    let Identity { replica: id, database, .. } = &replica.identity;
    if let Some(checkpoint) = replica.catalog.checkpoint()? {
        info!("replica {id} of database {database:?} resumes at {}", checkpoint.lsn);
        return Ok(checkpoint);
    }
    info!("attaching replica {id} to database {database:?}; this waits for transactions that are open now");
    tailrace_source::install(&replica.source).await?;
    let lsn = tailrace_source::create_slot(&replica.source, id).await?;
    let checkpoint = Checkpoint { lsn, schema_is_stale: true, ..Checkpoint::default() };
    replica.catalog.write(&checkpoint, &[], &Definitions::default())?;
    Ok(checkpoint)
}

impl Identity {
    pub(crate) fn is_of(&self, probe: &Probe) -> bool {
        (self.system_id, self.database_oid) == (probe.system_id, probe.database_oid)
    }
}

fn check_database(identity: &Identity, probe: &Probe) -> Result<(), Problem> {
    if identity.is_of(probe) {
        return Ok(());
    }
    Err(Problem::new(
        format!("the data folder holds a replica of another database, named {:?}", identity.database),
        "Point the source at that database, or use a new data folder.",
    ))
}

/// Checks that a stream from `lsn` would go on exactly where the log ends.
pub(crate) fn check_continuity(identity: &Identity, probe: &Probe, lsn: Lsn) -> Result<(), Problem> {
    check_database(identity, probe)?;
    let fault = match &probe.slot {
        None => "is gone",
        Some(slot) if slot.lost => "has lost WAL that it needs",
        Some(slot) if slot.confirmed_lsn.is_some_and(|confirmed| confirmed > lsn) => {
            "is ahead of this data folder"
        }
        Some(_) if probe.wal_lsn < lsn => "is on a primary that went back in time",
        Some(_) => return Ok(()),
    };
    Err(Problem::new(
        format!("replication slot {} {fault}, so changes would be missed", slot_name(&identity.replica)),
        format!(
            "Run `tailrace detach --replica {}`, and start again with an empty data folder.",
            identity.replica
        ),
    ))
}
