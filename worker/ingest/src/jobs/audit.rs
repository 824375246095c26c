//! Audits a table for `tailrace verify`: compares its checksum on the primary and here, while both take writes.
//!
//! Why both are of one snapshot. The applier hands over the table's stored rows, and from then on journals each row
//! that a commit adds or deletes. The primary is then read under a snapshot that sees all the earlier commits, as a
//! copy would read it. Once the applier has passed all that the snapshot sees, the stored rows plus the journaled
//! changes that it sees are the replica's table as of that snapshot.

use std::{
    io,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use roaring::RoaringTreemap;
use tailrace_model::{Lsn, PgSnapshot, PgXid, TableId, TableSchema, key, row};
use tailrace_proto::Checksum;
use tailrace_source::{CopyProgress, RowSink};
use tailrace_store::segment;
use tokio::{sync::oneshot, time::sleep};

use crate::{
    apply::{JournalBase, RowChange},
    epoch::Epoch,
    faults::Fault,
    schedule::{AuditRequest, Input},
    write_cache::Changes,
};

/// DDL, a truncation or a swap makes a comparison start again.
const TRIES: u32 = 5;
const RETRY: Duration = Duration::from_millis(200);

/// The sum of the rows' hashes, which does not depend on their order.
#[derive(Clone, Copy, Default)]
struct Sum {
    rows: u64,
    hashes: u128,
}

impl Sum {
    fn add(&mut self, rows: u64, hashes: u128) {
        (self.rows, self.hashes) = (self.rows + rows, self.hashes.wrapping_add(hashes));
    }
}

impl From<Sum> for Checksum {
    fn from(sum: Sum) -> Self {
        Self { rows: sum.rows, sum: format!("{:032x}", sum.hashes) }
    }
}

struct SumSink(Arc<TableSchema>, Sum);

impl RowSink for SumSink {
    type Output = Sum;

    fn push(&mut self, row: &[u8]) -> io::Result<()> {
        self.1.add(1, key::hash_of_row(&self.0, &row::decode(row).map_err(io::Error::other)?));
        Ok(())
    }

    fn finish(self) -> io::Result<Sum> {
        Ok(self.1)
    }
}

/// The primary's checksum and the replica's.
pub(crate) async fn compare(epoch: &Arc<Epoch>, table: TableId) -> Result<[Checksum; 2]> {
    let _turn = epoch.auditing.lock().await;
    let compare = async {
        for _ in 1..TRIES {
            match attempt(epoch, table).await {
                Ok(sums) => return Ok(sums),
                Err(_) => sleep(RETRY).await,
            }
        }
        attempt(epoch, table).await
    };
    tokio::select! {
        sums = compare => sums,
        () = replica_stops(epoch) => bail!("the replica is not following the primary"),
    }
}

/// Returns once the replica has stood still for a while. An audit that waited longer would keep old files.
async fn replica_stops(epoch: &Epoch) {
    let mut last_well = Instant::now();
    while last_well.elapsed() < epoch.settings.source_timeout.0 {
        if !epoch.faults.active().into_keys().any(Fault::stops_the_replica) {
            last_well = Instant::now();
        }
        sleep(RETRY).await;
    }
}

async fn attempt(epoch: &Arc<Epoch>, table: TableId) -> Result<[Checksum; 2]> {
    let published = epoch.feed.published().context("the replica has no version yet")?;
    let _files = epoch.leases.hold_since(published.checkpoint.version);
    let ((base, has_base), (journal, has_journal)) = (oneshot::channel(), oneshot::channel());
    let marker = Arc::<OnceLock<Lsn>>::default();
    epoch.schedule(Input::Audit(AuditRequest { table, base, marker: marker.clone(), journal }));
    let base = has_base.await.map_err(|_| anyhow!("it has no rows until its copy is in"))?;

    let (progress, new_sink) = (CopyProgress::default(), || SumSink(base.schema.clone(), Sum::default()));
    let read =
        tailrace_source::copy_table(&epoch.source, &base.schema, &epoch.copy_workers, &progress, new_sink);
    let read = read.await.map_err(|error| anyhow!(error.problem().cause))?;
    let mut primary = Sum::default();
    read.parts.iter().for_each(|part| primary.add(part.rows, part.hashes));

    marker.get_or_init(|| read.marker);
    epoch.mailbox.ring();
    let journal =
        has_journal.await.map_err(|_| anyhow!("its columns or all its rows kept being replaced"))?;
    let epoch = epoch.clone();
    let ours =
        tokio::task::spawn_blocking(move || sum_as_of(&read.snapshot, &base, &journal, &epoch)).await??;
    Ok([primary.into(), ours.into()])
}

fn sum_as_of(snapshot: &PgSnapshot, base: &JournalBase, journal: &Changes, epoch: &Epoch) -> Result<Sum> {
    let for_each_seen = |visit: &mut dyn FnMut(RowChange)| {
        journal.for_each(|entry| {
            if snapshot.sees(PgXid(entry.owner)) {
                visit(RowChange::decode(entry.message).context("the write cache has a damaged extent")?);
            }
            Ok(())
        })
    };
    let (mut dead_rows, mut sum) = (RoaringTreemap::new(), Sum::default());
    for_each_seen(&mut |change| {
        if let RowChange::Deleted(id) = change {
            dead_rows.insert(id.0);
        }
    })?;
    for_each_seen(&mut |change| match change {
        RowChange::Added(id, hash) if !dead_rows.contains(id.0) => sum.add(1, hash),
        _ => {}
    })?;
    for stored in &base.stored.segments {
        let read = segment::for_each_row(&epoch.files, &base.schema, stored, |id, row| {
            if !dead_rows.contains(id.0) && !base.stored.is_dead(id) {
                sum.add(1, key::hash_of_row(&base.schema, &row::decode(row)?));
            }
            Ok(())
        });
        if read.as_ref().is_err_and(tailrace_store::StoreError::is_damage) {
            epoch.schedule(Input::TableFileDamaged(base.schema.id, stored.file_name()));
        }
        read?;
    }
    Ok(sum)
}
