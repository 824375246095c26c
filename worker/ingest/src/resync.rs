//! Requests to copy tables again.
//!
//! Why each request causes one copy, across restarts. Storage ids only rise. A request takes a new one and
//! is stored with it, and a table has met the request exactly when its last copy has a higher one.
//!
//! Why cancelling is safe at any moment. One synced write replaces the request by a record that wants no table.
//! What is to be copied follows from the stored records alone, so a restart agrees with it. Old rows get every
//! change until a swap, which the log reader makes whole or not at all: a table is right whichever comes first.

use std::{
    collections::{BTreeMap, HashMap},
    sync::atomic::{AtomicBool, Ordering},
};

use anyhow::Result;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tailrace_model::{StorageId, TableId};
use tailrace_store::{Contents, Manifest};
use tonic::Status;

use crate::{catalog::Catalog, feed::Manifests, replica::Replica};

/// As many cancelled ones are remembered beside these.
const MAX_REQUESTS: usize = 1000;
const MAX_ID_BYTES: usize = 128;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Resync {
    pub(crate) after: StorageId,
    pub(crate) tables: Vec<TableId>,
    #[serde(default)]
    cancelled: bool,
}

impl Resync {
    pub(crate) fn is_met_by(&self, manifest: &Manifest) -> bool {
        manifest.contents == Contents::Excluded || manifest.rows().is_some_and(|rows| rows.copy > self.after)
    }

    /// A table that was dropped needs no copy.
    pub(crate) fn is_complete(&self, manifests: &Manifests) -> bool {
        self.tables.iter().filter_map(|table| manifests.get(table)).all(|manifest| self.is_met_by(manifest))
    }
}

type Requests = BTreeMap<String, Resync>;

pub(crate) struct Resyncs {
    requests: Mutex<Requests>,
    /// Not mail, which would be lost with an epoch that is ending.
    changed: AtomicBool,
}

impl Resyncs {
    pub(crate) fn load(catalog: &Catalog) -> Result<Self> {
        Ok(Self { requests: Mutex::new(catalog.resyncs()?), changed: AtomicBool::new(false) })
    }

    /// Whether a request has come or gone since the last call.
    pub(crate) fn take_change(&self) -> bool {
        self.changed.swap(false, Ordering::SeqCst)
    }

    /// For each table, the `after` of every request that names it.
    pub(crate) fn by_table(&self) -> HashMap<TableId, Vec<StorageId>> {
        let mut wanted = HashMap::<_, Vec<_>>::new();
        for request in self.requests.lock().values() {
            request.tables.iter().for_each(|table| wanted.entry(*table).or_default().push(request.after));
        }
        wanted
    }
}

/// The request with this id, which is started if it is new.
pub(crate) fn request(
    replica: &Replica,
    id: &str,
    names: &[String],
    manifests: Result<&Manifests, &Status>,
) -> Result<Resync, Status> {
    if !is_valid(id) {
        return Err(Status::invalid_argument(format!("a request id has 1 to {MAX_ID_BYTES} bytes")));
    }
    let mut requests = replica.resyncs.requests.lock();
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
        && !forget_oldest(replica, &mut requests, |request| {
            !request.cancelled && request.is_complete(manifests)
        })?
    {
        return Err(Status::resource_exhausted(format!("{MAX_REQUESTS} resyncs are already waiting")));
    }
    let request = Resync { after: replica.new_storage_id(), tables, cancelled: false };
    store(replica, &mut requests, id, request.clone())?;
    Ok(request)
}

/// An id that is not known yet is remembered too, since its request may be on its way.
pub(crate) fn cancel(replica: &Replica, id: &str) -> Result<(), Status> {
    let mut requests = replica.resyncs.requests.lock();
    if !is_valid(id) || requests.get(id).is_some_and(|known| known.cancelled) {
        return Ok(());
    }
    if requests.values().filter(|request| request.cancelled).count() >= MAX_REQUESTS {
        forget_oldest(replica, &mut requests, |request| request.cancelled)?;
    }
    let record = Resync { after: replica.new_storage_id(), tables: Vec::new(), cancelled: true };
    store(replica, &mut requests, id, record)
}

fn is_valid(id: &str) -> bool {
    (1..=MAX_ID_BYTES).contains(&id.len())
}

fn store(replica: &Replica, requests: &mut Requests, id: &str, request: Resync) -> Result<(), Status> {
    replica.catalog.put_resync(id, &request).map_err(failed)?;
    requests.insert(id.to_owned(), request);
    replica.resyncs.changed.store(true, Ordering::SeqCst);
    replica.mailbox.ring();
    Ok(())
}

/// False if none may go.
fn forget_oldest(
    replica: &Replica,
    requests: &mut Requests,
    may_go: impl Fn(&Resync) -> bool,
) -> Result<bool, Status> {
    let oldest = requests.iter().filter(|(_, request)| may_go(request)).min_by_key(|(_, it)| it.after);
    let Some(id) = oldest.map(|(id, _)| id.clone()) else { return Ok(false) };
    replica.catalog.delete_resync(&id).map_err(failed)?;
    requests.remove(&id);
    Ok(true)
}

fn failed(error: anyhow::Error) -> Status {
    Status::internal(format!("{error:#}"))
}

/// The named tables, or with no name all that are replicated.
pub(crate) fn choose(names: &[String], manifests: &Manifests) -> Result<Vec<TableId>, Status> {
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
