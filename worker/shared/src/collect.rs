//! Decides which snapshots stay, and deletes what only the others needed.

use std::{
    collections::BTreeMap,
    ops::{Range, RangeInclusive},
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use tailrace_model::{TableId, Version};
use tailrace_store::changes;

use crate::{
    Batch, CacheKind, Control, NodeSnapshot, Publisher, Result, lmdb,
    publisher::{Pending, Published, State, entry_of},
};

/// How long old queries may keep new commits out: as long as they may keep a standby's replay waiting.
pub(super) const CROWDING_LIMIT: Duration = Duration::from_secs(30);

/// One collection may always delete this many [`Pending`] entries.
const MIN_DELETIONS: usize = 64;

impl Publisher {
    /// Deletes all that only unpinned snapshots need. A long query keeps its own snapshot, and not those after it,
    /// until `max_age` after that was replaced.
    ///
    /// New commits wait meanwhile. So while they keep coming it deletes a little more than they add, and returns
    /// false if that was not all.
    pub fn collect(&mut self, now: Instant, max_age: Duration) -> Result<bool> {
        self.lmdb.env.clear_stale_readers()?;
        let Batch { mut txn, entries, control, state } = self.batch()?;
        let (head, pins) = (control.head(), control.pins());

        let is_dropped = |number: &u64, published: &mut Published| {
            let is_pinned = pins.iter().any(|range| range.contains(number));
            let is_too_old =
                published.replaced.is_some_and(|replaced| now.duration_since(replaced) > max_age);
            if is_pinned && is_too_old {
                control.expire_before(number + 1);
            }
            !is_pinned || is_too_old
        };
        let mut dropped =
            Vec::from_iter(state.snapshots.extract_if(..head, is_dropped).map(|(number, _)| number));
        let max_deletions = match std::mem::take(&mut state.added) {
            0 => usize::MAX,
            added => MIN_DELETIONS + if state.has_leftovers { 2 * added } else { 0 },
        };
        let mut unneeded = state.take_unneeded(max_deletions);
        state.has_leftovers = unneeded.len() == max_deletions;
        if state.is_crowded(control, now) {
            let counters = control.usage().of(CacheKind::TableIds);
            let has_pending = |_: &u64, it: &mut Published| it.snapshot.version > it.snapshot.checkpoint;
            while state.bytes_for_old_queries() > counters.capacity.load(Relaxed) / 2
                && let Some((oldest, _)) = { state.snapshots.extract_if(..head, has_pending).next() }
            {
                dropped.push(oldest);
                let evicted = state.take_unneeded(usize::MAX);
                counters.evictions.fetch_add(evicted.len() as u64, Relaxed);
                unneeded.extend(evicted);
            }
        }

        for number in dropped {
            entries.delete(&mut txn, &lmdb::snapshot_key(number))?;
        }
        let unread = |(_, numbers): &mut (TableId, Range<u64>)| {
            state.snapshots.range(numbers.clone()).next().is_none()
        };
        for (table, numbers) in state.replaced_manifests.extract_if(.., unread) {
            entries.delete(&mut txn, &lmdb::manifest_key(table, numbers.start))?;
        }
        let oldest = state.snapshots.keys().next().copied().unwrap_or(state.next.number);
        for (table, since) in state.dropped_tables.extract_if(|_, since| *since <= oldest) {
            entries.delete(&mut txn, &lmdb::manifest_key(table, since))?;
        }
        for Pending { prefix, changes, bytes, .. } in unneeded {
            changes::for_each(&changes, |change| -> Result<()> {
                entries.delete(&mut txn, &entry_of(prefix, change).0)?;
                Ok(())
            })?;
            state.pending_bytes -= bytes;
        }
        state.report_size(control);
        txn.commit()?;
        Ok(!state.has_leftovers)
    }
}

impl State {
    fn take_unneeded(&mut self, most: usize) -> Vec<Pending> {
        let needed = self.needed_commits();
        let unneeded = |pending: &mut Pending| {
            !needed.iter().any(|(subscription, versions)| {
                *subscription == pending.prefix.subscription && versions.contains(&pending.version)
            })
        };
        self.pending.extract_if(.., unneeded).take(most).collect()
    }

    /// Lists the versions of the pending commits that kept and future snapshots need, by subscription.
    fn needed_commits(&self) -> Vec<(u32, RangeInclusive<Version>)> {
        let to_come = NodeSnapshot { version: Version(u64::MAX), ..self.next };
        let mut last_of_checkpoint = BTreeMap::new();
        for snapshot in self.snapshots.values().map(|published| &published.snapshot).chain([&to_come]) {
            last_of_checkpoint.insert((snapshot.subscription, snapshot.checkpoint), snapshot.version);
        }
        last_of_checkpoint
            .into_iter()
            .map(|((subscription, checkpoint), last)| (subscription, checkpoint.next()..=last))
            .collect()
    }

    fn bytes_for_old_queries(&self) -> u64 {
        let is_old = |pending: &&Pending| {
            pending.prefix.subscription != self.next.subscription || pending.version <= self.next.checkpoint
        };
        self.pending.iter().filter(is_old).map(|pending| pending.bytes).sum()
    }

    /// Tells whether old queries have left less than 30% of the cache free for too long, and a commit found no room
    /// just now.
    fn is_crowded(&mut self, control: &Control, now: Instant) -> bool {
        let capacity = control.usage().of(CacheKind::TableIds).capacity.load(Relaxed);
        let commit_rejected = std::mem::take(&mut self.commit_rejected);
        if self.bytes_for_old_queries() <= capacity / 10 * 7 {
            self.crowded_since = None;
            return false;
        }
        commit_rejected && now.duration_since(*self.crowded_since.get_or_insert(now)) >= CROWDING_LIMIT
    }
}
