//! Stores and cancels resync requests, and finds the tables that a request names.

use anyhow::Result;
use tailrace_model::TableId;
use tailrace_store::Contents;
use tonic::Status;

use super::internal;
use crate::{
    epoch::Epoch,
    feed::Manifests,
    schedule::{Resync, ResyncRequests},
};

/// As many cancelled ones are remembered beside these.
const MAX_REQUESTS: usize = 1000;
const MAX_ID_BYTES: usize = 128;

/// The request with this id, which is started if it is new.
pub(super) fn request(
    epoch: &Epoch,
    id: &str,
    names: &[String],
    manifests: Result<&Manifests, &Status>,
) -> Result<Resync, Status> {
    if !is_valid(id) {
        return Err(Status::invalid_argument(format!("a request id has 1 to {MAX_ID_BYTES} bytes")));
    }
    let mut requests = epoch.resyncs.lock();
    match requests.get(id) {
        Some(known) if known.cancelled => {
            return Err(Status::failed_precondition(
                "this resync was cancelled: to copy the tables again, make a request with a new id",
            ));
        }
        Some(known) => return Ok(known.clone()),
        None => {}
    }
    let manifests = manifests.map_err(Status::clone)?;
    let tables = choose(names, manifests)?;
    if requests.values().filter(|request| !request.cancelled).count() >= MAX_REQUESTS
        && !forget_oldest(epoch, &mut requests, |request| {
            !request.cancelled && request.is_complete(manifests)
        })?
    {
        return Err(Status::resource_exhausted(format!("{MAX_REQUESTS} resyncs are already waiting")));
    }
    let request = Resync { after: epoch.storage_ids.next(), tables, cancelled: false };
    store(epoch, &mut requests, id, request.clone())?;
    Ok(request)
}

/// Cancels a request. An id that is not known yet is remembered too, since its request may be on its way.
pub(super) fn cancel(epoch: &Epoch, id: &str) -> Result<(), Status> {
    let mut requests = epoch.resyncs.lock();
    if !is_valid(id) || requests.get(id).is_some_and(|known| known.cancelled) {
        return Ok(());
    }
    if requests.values().filter(|request| request.cancelled).count() >= MAX_REQUESTS {
        forget_oldest(epoch, &mut requests, |request| request.cancelled)?;
    }
    let record = Resync { after: epoch.storage_ids.next(), tables: Vec::new(), cancelled: true };
    store(epoch, &mut requests, id, record)
}

fn is_valid(id: &str) -> bool {
    (1..=MAX_ID_BYTES).contains(&id.len())
}

fn store(epoch: &Epoch, requests: &mut ResyncRequests, id: &str, request: Resync) -> Result<(), Status> {
    epoch.catalog.put_resync(id, &request).map_err(internal)?;
    requests.insert(id.to_owned(), request);
    epoch.resyncs.note_change();
    epoch.mailbox.ring();
    Ok(())
}

/// Deletes the oldest request that may go. False if none may.
fn forget_oldest(
    epoch: &Epoch,
    requests: &mut ResyncRequests,
    may_go: impl Fn(&Resync) -> bool,
) -> Result<bool, Status> {
    let oldest = requests.iter().filter(|(_, request)| may_go(request)).min_by_key(|(_, it)| it.after);
    let Some(id) = oldest.map(|(id, _)| id.clone()) else { return Ok(false) };
    epoch.catalog.delete_resync(&id).map_err(internal)?;
    requests.remove(&id);
    Ok(true)
}

/// The named tables, or with no name all that are replicated.
pub(super) fn choose(names: &[String], manifests: &Manifests) -> Result<Vec<TableId>, Status> {
    let mut tables: Vec<_> = if names.is_empty() {
        let all = manifests
            .values()
            .filter(|manifest| !manifest.schema.is_system() && manifest.contents != Contents::Excluded);
        all.map(|manifest| manifest.schema.id).collect()
    } else {
        names.iter().map(|name| find(name, manifests)).collect::<Result<_, _>>()?
    };
    tables.sort_unstable();
    tables.dedup();
    Ok(tables)
}

fn find(name: &str, manifests: &Manifests) -> Result<TableId, Status> {
    let as_sql = tailrace_model::parse_table_name(name);
    let named = |matches: &dyn Fn(&str, &str) -> bool| {
        manifests.values().find(|manifest| matches(&manifest.schema.namespace, &manifest.schema.name))
    };
    let manifest =
        named(&|namespace, table| as_sql.as_ref().is_some_and(|(n, t)| n == namespace && t == table))
            // People also write names as they see them, without quotes.
            .or_else(|| named(&|namespace, table| name == format!("{namespace}.{table}")))
            .or_else(|| named(&|namespace, table| namespace == "public" && name == table));
    match manifest {
        None => Err(Status::not_found(format!(
            "the replica has no table {name}: write it as schema.table, and for a partitioned table name its partitions"
        ))),
        Some(manifest) if manifest.contents == Contents::Excluded => Err(Status::failed_precondition(
            format!("table {name} is excluded: change the `tables` setting to include it"),
        )),
        Some(manifest) => Ok(manifest.schema.id),
    }
}
