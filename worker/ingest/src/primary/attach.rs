//! Ties a data folder to one database and one slot: at first, and again after a gap.

use std::time::Duration;

use anyhow::Result;
use tailrace_client::{ConnectionInfo, PgError};
use tailrace_model::{ReplicaId, Version};
use tailrace_source::{Probe, Session, slot_name};
use tailrace_store::failpoint::{self, Step};
use tokio::time::timeout;
use tracing::{info, warn};

use super::continuity;
use crate::{
    catalog::{Catalog, Checkpoint, Definitions, Identity},
    epoch::Epoch,
    faults::{Failure, Fault, Gap},
    log,
};

/// A replica that has data waits no longer than this for the primary before it starts without it.
const START_PATIENCE: Duration = Duration::from_secs(10);

/// Which slot a new data folder uses. If that exists, the replica that made it has lost its volume.
pub enum Naming {
    Given(ReplicaId),
    /// From where the folder is. It gives way to a replica that is running under this name.
    Derived(ReplicaId),
}

/// Checks the primary, and gives a new data folder its identity.
pub(crate) async fn identify(
    source: &ConnectionInfo,
    catalog: &Catalog,
    naming: &Naming,
) -> Result<Identity> {
    let (Some(known), Some(checkpoint)) = (catalog.identity()?, catalog.checkpoint()?) else {
        return begin(source, catalog, naming).await;
    };
    if let Naming::Given(given) = naming
        && *given != known.replica
    {
        warn!("the data folder holds the replica {}, so the id {given} is not used", known.replica);
    }
    let has_data = checkpoint.ready || !checkpoint.needs_slot;
    let patience = if has_data { START_PATIENCE } else { Duration::MAX };
    // A new password may reach us before it reaches the primary, and nodes need our files meanwhile.
    let may_pass = |error: &PgError| error.is_transient() || error.refused_the_login();
    match timeout(patience, probe(source, &known.replica)).await {
        Ok(Ok(probe)) => continuity::check_database(&known, &probe)?,
        Ok(Err(error)) if !(may_pass(&error) && has_data) => return Err(error.into()),
        Ok(Err(_)) | Err(_) => {}
    }
    Ok(known)
}

async fn probe(source: &ConnectionInfo, replica: &ReplicaId) -> Result<Probe, PgError> {
    tailrace_source::require(source, replica).await?;
    Session::connect(source).await?.probe(replica).await
}

async fn begin(source: &ConnectionInfo, catalog: &Catalog, naming: &Naming) -> Result<Identity> {
    let (Naming::Given(replica) | Naming::Derived(replica)) = naming;
    let (mut replica, mut found) = (replica.clone(), probe(source, replica).await?);
    // A replica that was moved out of this folder still has its name.
    if matches!(naming, Naming::Derived(_)) && found.slot.is_some_and(|slot| slot.active) {
        replica = ReplicaId::from_random(rand::random());
        found = probe(source, &replica).await?;
    }
    // A slot that exists has to be read, or it holds WAL. Nodes then do the refusing.
    if found.slot.is_none() {
        tailrace_source::require_followable(source).await?;
    }
    let cause = || format!("the data folder is empty, but the slot {} exists", slot_name(&replica));
    let gap = found.slot.map(|_| Gap::new(Fault::VolumeLost, cause()));
    let identity = Identity::new(replica, &found, rand::random());
    // Stored before the slot exists, so that a crash cannot leave a slot that nobody knows of.
    catalog.set_origin(&identity, &Checkpoint { needs_slot: true, gap, ..Checkpoint::default() })?;
    Ok(identity)
}

/// Records that the slot is of no more use. The next epoch makes a new one.
pub(crate) fn record_gap(epoch: &Epoch, gap: Gap) -> Result<()> {
    let mut identity = epoch.catalog.identity()?.unwrap_or_else(|| epoch.identity.clone());
    if gap.voids_the_past {
        identity.lineage = rand::random();
    }
    let last = epoch.catalog.checkpoint()?.unwrap_or_default();
    epoch.catalog.set_origin(&identity, &Checkpoint { needs_slot: true, gap: Some(gap), ..last })
}

/// The checkpoint to resume from. The first time, and after a gap, that takes setting up the primary.
pub(crate) async fn attach(epoch: &Epoch) -> Result<Checkpoint, Failure> {
    let Identity { replica: id, database, lineage, .. } = &epoch.identity;
    let last = epoch.catalog.checkpoint()?.unwrap_or_default();
    if let Some(gap) = &last.gap {
        epoch.faults.raise(gap.fault, gap.problem());
    }
    if !last.needs_slot {
        info!("replica {id} of database {database:?} resumes at {}", last.lsn);
        return Ok(last);
    }
    info!("attaching replica {id} to database {database:?}; this waits for transactions that are open now");
    let probe = probe(&epoch.source, id).await?;
    continuity::check_database(&epoch.identity, &probe).map_err(Failure::WrongDatabase)?;
    // The primary may have gone back while the gap was waiting to be repaired.
    if let Err(gap) = continuity::check_history(&epoch.source, &epoch.identity, &probe, last.lsn).await?
        && last.version > Version(0)
        && !last.gap.as_ref().is_some_and(|gap| gap.voids_the_past)
    {
        return Err(gap.into());
    }
    let found = Identity::new(id.clone(), &probe, *lineage);
    if found != epoch.identity {
        epoch.catalog.set_identity(&found)?;
        return Err(Failure::NewIdentity);
    }
    epoch.storage.await_claim_check().await?;
    tailrace_source::drop_slot(&epoch.source, id).await?;
    let stored = epoch.catalog.load_objects(last.version)?;
    failpoint::before(Step::SlotCreation);
    let lsn = tailrace_source::create_slot(&epoch.source, id, &epoch.settings.tables, &stored).await?;
    failpoint::after(Step::SlotCreation);
    let checkpoint = Checkpoint {
        version: last.version.next(),
        lsn,
        replay_from: log::after_all(&epoch.log_dir())?,
        schema_is_stale: true,
        gap: last.gap,
        catalog_version: last.catalog_version,
        ready: last.ready,
        format: last.format,
        ..Checkpoint::default()
    };
    failpoint::around(Step::CheckpointWrite, || {
        epoch.catalog.write(&checkpoint, &[], None, &Definitions::default())
    })?;
    Ok(checkpoint)
}
