//! Compares a table's checksum on the primary with the replica's, while both take writes.
//!
//! Why both are of one snapshot. The log reader hands over the table's stored rows, and from then on notes each
//! row that a commit adds or deletes. The primary is then read under a snapshot that sees all the earlier
//! commits, as a copy would read it. Once the reader has passed all that the snapshot sees, the stored rows plus
//! the noted changes that it sees are the replica's table as of that snapshot.

use std::{
    io,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use roaring::RoaringTreemap;
use tailrace_model::{Lsn, PgSnapshot, PgXid, RowId, TableId, TableSchema, key, row};
use tailrace_proto::Checksum;
use tailrace_source::{CopyProgress, RowSink};
use tailrace_store::segment;
use tokio::{sync::oneshot, time::sleep};

use crate::{committer::Stored, faults::Fault, reader::Mail, replica::Replica, write_cache::Changes};

/// DDL, a truncation or a swap makes a comparison start again.
const TRIES: u32 = 5;
const RETRY: Duration = Duration::from_millis(200);

/// To the log reader. It drops `journal` if the table's rows or columns are replaced.
pub(crate) struct Request {
    pub(crate) table: TableId,
    pub(crate) base: oneshot::Sender<Base>,
    /// Set once the primary has been read. The journal is sent when the reader has passed it.
    pub(crate) marker: Arc<OnceLock<Lsn>>,
    /// Its entries' owners are top-level transactions, and their messages are [`Noted`].
    pub(crate) journal: oneshot::Sender<Changes>,
}

pub(crate) struct Base {
    pub(crate) schema: Arc<TableSchema>,
    pub(crate) stored: Stored,
}

pub(crate) enum Noted {
    Added(RowId, u128),
    DeadRows(RowId),
}

impl Noted {
    pub(crate) fn encode(&self) -> Vec<u8> {
        match self {
            Self::Added(id, hash) => [&id.0.to_le_bytes()[..], &hash.to_le_bytes()].concat(),
            Self::DeadRows(id) => id.0.to_le_bytes().into(),
        }
    }

    fn decode(message: &[u8]) -> Option<Self> {
        let (id, hash) = message.split_first_chunk()?;
        let id = RowId(u64::from_le_bytes(*id));
        Some(hash.try_into().map_or(Self::DeadRows(id), |hash| Self::Added(id, u128::from_le_bytes(hash))))
    }
}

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

struct Summer(Arc<TableSchema>, Sum);

impl RowSink for Summer {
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
pub(crate) async fn compare(replica: &Arc<Replica>, table: TableId) -> Result<[Checksum; 2]> {
    let _turn = replica.verifying.lock().await;
    let compare = async {
        for _ in 1..TRIES {
            match attempt(replica, table).await {
                Ok(sums) => return Ok(sums),
                Err(_) => sleep(RETRY).await,
            }
        }
        attempt(replica, table).await
    };
    tokio::select! {
        sums = compare => sums,
        () = replica_stops(replica) => bail!("the replica is not following the primary"),
    }
}

/// Waiting on would keep old files from being deleted.
async fn replica_stops(replica: &Replica) {
    let mut last_well = Instant::now();
    while last_well.elapsed() < replica.settings.source_timeout.0 {
        if !replica.faults.active().into_keys().any(Fault::stops_the_replica) {
            last_well = Instant::now();
        }
        sleep(RETRY).await;
    }
}

async fn attempt(replica: &Arc<Replica>, table: TableId) -> Result<[Checksum; 2]> {
    let published = replica.feed.published().context("the replica has no version yet")?;
    let _files = replica.leases.hold_since(published.checkpoint.version);
    let ((base, has_base), (journal, has_journal)) = (oneshot::channel(), oneshot::channel());
    let marker = Arc::<OnceLock<Lsn>>::default();
    replica.mailbox.send(Mail::Verify(Request { table, base, marker: marker.clone(), journal }));
    let base = has_base.await.map_err(|_| anyhow!("it has no rows until its copy is in"))?;

    let (progress, new_sink) = (CopyProgress::default(), || Summer(base.schema.clone(), Sum::default()));
    let read = tailrace_source::copy_table(
        &replica.source,
        &base.schema,
        &replica.copy_workers,
        &progress,
        new_sink,
    );
    let read = read.await.map_err(|error| anyhow!(error.problem().cause))?;
    let mut primary = Sum::default();
    read.parts.iter().for_each(|part| primary.add(part.rows, part.hashes));

    marker.get_or_init(|| read.marker);
    replica.mailbox.ring();
    let journal =
        has_journal.await.map_err(|_| anyhow!("its columns or all its rows kept being replaced"))?;
    let replica = replica.clone();
    let ours =
        tokio::task::spawn_blocking(move || sum_as_of(&read.snapshot, &base, &journal, &replica)).await??;
    Ok([primary.into(), ours.into()])
}

fn sum_as_of(snapshot: &PgSnapshot, base: &Base, journal: &Changes, replica: &Replica) -> Result<Sum> {
    let for_each_seen = |visit: &mut dyn FnMut(Noted)| {
        journal.for_each(|entry| {
            if snapshot.sees(PgXid(entry.owner)) {
                visit(Noted::decode(entry.message).context("the write cache has a damaged extent")?);
            }
            Ok(())
        })
    };
    let (mut dead_rows, mut sum) = (RoaringTreemap::new(), Sum::default());
    for_each_seen(&mut |noted| {
        if let Noted::DeadRows(id) = noted {
            dead_rows.insert(id.0);
        }
    })?;
    for_each_seen(&mut |noted| match noted {
        Noted::Added(id, hash) if !dead_rows.contains(id.0) => sum.add(1, hash),
        _ => {}
    })?;
    for stored in &base.stored.rows.segments {
        let read = segment::for_each_row(&replica.files, &base.schema, stored, |id, row| {
            if !dead_rows.contains(id.0) && !base.stored.is_dead(id) {
                sum.add(1, key::hash_of_row(&base.schema, &row::decode(row)?));
            }
            Ok(())
        });
        if read.as_ref().is_err_and(tailrace_store::StoreError::is_damage) {
            let file = tailrace_store::FileKind::Segment.named(stored.file);
            replica.mailbox.send(Mail::Damaged { table: base.schema.id, file });
        }
        read?;
    }
    Ok(sum)
}
