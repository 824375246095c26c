//! Ties a data folder to one database and one slot: at first, and again after a gap.

use std::time::Duration;

use anyhow::{Result, bail};
use tailrace_client::{ConnectionInfo, PgError};
use tailrace_model::{ReplicaId, Version};
use tailrace_source::{Probe, Session, slot_name};
use tailrace_store::failpoint::{self, Step};
use tokio::time::timeout;
use tracing::{info, warn};

use crate::{
    Naming,
    catalog::{Catalog, Definitions, Identity},
    checkpoint::Checkpoint,
    continuity::{self, Gap},
    faults::Fault,
    log,
    replica::Replica,
};

/// A replica that has data waits no longer than this for the primary before it starts without it.
const START_PATIENCE: Duration = Duration::from_secs(10);

/// Ends an epoch without a fault, since an epoch has one identity.
#[derive(Debug, thiserror::Error)]
#[error("the primary is not the server that the log was last read from")]
pub(crate) struct NewIdentity;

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
pub(crate) fn record_gap(replica: &Replica, gap: Gap) -> Result<()> {
    let mut identity = replica.catalog.identity()?.unwrap_or_else(|| replica.identity.clone());
    if gap.voids_the_past {
        identity.lineage = rand::random();
    }
    let last = replica.catalog.checkpoint()?.unwrap_or_default();
    replica.catalog.set_origin(&identity, &Checkpoint { needs_slot: true, gap: Some(gap), ..last })
}

/// The checkpoint to resume from. The first time, and after a gap, that takes setting up the primary.
pub(crate) async fn attach(replica: &Replica) -> Result<Checkpoint> {
    let Identity { replica: id, database, lineage, .. } = &replica.identity;
    let last = replica.catalog.checkpoint()?.unwrap_or_default();
    if let Some(gap) = &last.gap {
        replica.faults.raise(gap.fault, gap.problem());
    }
    if !last.needs_slot {
        info!("replica {id} of database {database:?} resumes at {}", last.lsn);
        return Ok(last);
    }
    info!("attaching replica {id} to database {database:?}; this waits for transactions that are open now");
    let probe = probe(&replica.source, id).await?;
    continuity::check_database(&replica.identity, &probe)?;
    // The primary may have gone back while the gap was waiting to be repaired.
    if let Err(gap) = continuity::check_history(&replica.source, &replica.identity, &probe, last.lsn).await?
        && last.version > Version(0)
        && !last.gap.as_ref().is_some_and(|gap| gap.voids_the_past)
    {
        return Err(gap.into());
    }
    let found = Identity::new(id.clone(), &probe, *lineage);
    if found != replica.identity {
        replica.catalog.set_identity(&found)?;
        bail!(NewIdentity);
    }
    replica.storage.await_claim_check().await?;
    tailrace_source::drop_slot(&replica.source, id).await?;
    let stored = replica.catalog.load(last.version)?.objects;
    failpoint::before(Step::SlotCreation);
    let lsn = tailrace_source::create_slot(&replica.source, id, &replica.settings.tables, &stored).await?;
    failpoint::after(Step::SlotCreation);
    let checkpoint = Checkpoint {
        version: last.version.next(),
        lsn,
        replay_from: log::after_all(&replica.log_dir())?,
        schema_is_stale: true,
        gap: last.gap,
        catalog_version: last.catalog_version,
        ready: last.ready,
        format: last.format,
        ..Checkpoint::default()
    };
    failpoint::around(Step::CheckpointWrite, || {
        replica.catalog.write(&checkpoint, &[], None, &Definitions::default())
    })?;
    Ok(checkpoint)
}

impl Identity {
    pub(crate) fn new(replica: ReplicaId, probe: &Probe, lineage: u64) -> Self {
        let Probe { system_id, database_oid, timeline, postgres_major, .. } = *probe;
        Self {
            replica,
            system_id,
            database: probe.database.clone(),
            database_oid,
            timeline,
            server_started: probe.started.clone(),
            postgres_major,
            lineage,
        }
    }

    pub(crate) fn is_of(&self, probe: &Probe) -> bool {
        (self.system_id, self.database_oid) == (probe.system_id, probe.database_oid)
    }
}
