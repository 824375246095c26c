use std::{collections::BTreeMap, thread};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_model::{TableId, Version};
use tailrace_proto::{self as proto, Delivery};

use super::{Bed, allocator::tally, commit};

/// Each with its table.
type Extents = Vec<(u32, Vec<u8>)>;

fn plain(extents: Vec<proto::Extent>) -> Extents {
    assert!(extents.iter().all(|extent| extent.storage_id == u64::from(extent.table_id) + 1));
    extents.into_iter().map(|extent| (extent.table_id, extent.changes.to_vec())).collect()
}

fn extents(bed: &Bed, version: u64, table: Option<u32>, limit: usize) -> Option<Extents> {
    let (mut all, mut cursor) = (Vec::new(), 0);
    loop {
        let page = bed.commits.extents(Version(version), table.map(TableId), cursor, limit).unwrap()?;
        assert!(page.items.len() <= limit && page.commit == commit(version));
        all.extend(plain(page.items));
        cursor = page.next_cursor;
        if cursor == 0 {
            return Some(all);
        }
    }
}

fn tables(bed: &Bed, version: u64, limit: usize) -> Option<Vec<u32>> {
    let (mut all, mut cursor) = (Vec::new(), 0);
    loop {
        let page = bed.commits.tables(Version(version), cursor, limit)?;
        assert!(page.items.len() <= limit);
        all.extend(page.items.iter().map(|table| table.0));
        cursor = page.next_cursor;
        if cursor == 0 {
            return Some(all);
        }
    }
}

fn streamed(bed: &Bed, after: u64, through: u64) -> Vec<proto::Commit> {
    bed.commits.stream(Version(after), Version(through), &mut { usize::MAX }).unwrap()
}

fn drawn(version: u64) -> Extents {
    let mut rng = StdRng::seed_from_u64(version);
    let mut tables: Vec<u32> = (0..rng.random_range(0..8)).map(|_| rng.random_range(1..7)).collect();
    tables.sort_unstable();
    tables.into_iter().map(|table| (table, vec![rng.random(); rng.random_range(1..3000)])).collect()
}

/// Compares every way to read a commit with the model: its extents, and its evicted tables.
fn check(bed: &Bed, version: u64, held: Option<&(Extents, Vec<u32>)>, table: u32, limit: usize) {
    let wanted = |table: Option<u32>| {
        let (all, evicted) = held?;
        let chosen: Extents =
            all.iter().filter(|extent| table.is_none_or(|id| id == extent.0)).cloned().collect();
        chosen.iter().all(|extent| !evicted.contains(&extent.0)).then_some(chosen)
    };
    assert!(extents(bed, version, None, limit) == wanted(None));
    assert!(extents(bed, version, Some(table), limit) == wanted(Some(table)));
    let listed =
        held.map(|_| (1..7).filter(|&id| wanted(Some(id)).is_some_and(|all| !all.is_empty())).collect());
    assert_eq!(tables(bed, version, limit), listed);

    let message = streamed(bed, version - 1, version).remove(0);
    assert!(message.xid == version || held.is_none() && message.xid > version);
    assert_eq!((message.lsn, message.committed_at), (message.xid * 10, message.xid as i64 * 100));
    assert_eq!(message.delivery(), wanted(None).map_or(Delivery::Checkpoint, |_| Delivery::Inline));
    assert!(plain(message.extents) == wanted(None).unwrap_or_default());
}

#[test]
fn commits_are_read_whole_or_not_at_all_and_are_counted_exactly() {
    for seed in 0..6 {
        println!("seed {seed}");
        let mut rng = StdRng::seed_from_u64(seed);
        let bed = Bed::with_disk([64 << 10, 64 << 20][seed as usize % 2], [1, 8, 256][seed as usize % 3]);
        let mut held = BTreeMap::from([(1, (Extents::new(), Vec::new()))]);
        let (mut allocated, mut newest, mut flushed, mut spilled) = (0, 1, 0, false);
        tally(&mut allocated, || bed.commit(1, &[]));
        for _ in 0..800 {
            let (version, table) = (rng.random_range(newest.max(41) - 40..=newest), rng.random_range(1..7));
            match rng.random_range(0..100) {
                0..3 => {
                    tally(&mut allocated, || bed.commits.forget_through(Version(version)));
                    held.retain(|&held, _| held > version.min(flushed));
                }
                3..8 => {
                    flushed = flushed.max(version);
                    bed.commits.set_flushed(Version(flushed));
                }
                8..25 => {
                    let table = rng.random_bool(0.7).then_some(table);
                    let evicted =
                        tally(&mut allocated, || bed.commits.evict(Version(version), table.map(TableId)));
                    assert_eq!(evicted.is_ok(), version <= flushed);
                    match table {
                        _ if version > flushed => {}
                        Some(table) => {
                            held.get_mut(&version).into_iter().for_each(|(_, gone)| gone.push(table))
                        }
                        None => _ = held.remove(&version),
                    }
                }
                25..30 => {
                    newest += 1;
                    tally(&mut allocated, || bed.commits.add(commit(newest), None, Version(newest - 1)));
                }
                _ => {
                    newest += 1;
                    let (extents, _) = held.entry(newest).or_insert((drawn(seed << 32 | newest), Vec::new()));
                    tally(&mut allocated, || bed.commit(newest, extents));
                }
            }
            check(&bed, version, held.get(&version), table, rng.random_range(1..4));
            assert_eq!(bed.commits.range(), (Version(newest), Version(flushed)));
            bed.assert_counts(allocated);
            spilled |= bed.usage().disk > 0;
        }
        assert_eq!(spilled, seed % 2 == 0);
        bed.commits.set_flushed(Version(newest));
        bed.commits.forget_through(Version(newest));
        bed.assert_empty();
    }
}

#[test]
fn a_reader_that_races_evictions_gets_no_part_of_a_commit() {
    const LAST: u64 = 2000;
    let bed = Bed::new(64 << 10, 8);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for version in 1..=LAST {
                bed.commit(version, &drawn(version));
                bed.commits.set_flushed(Version(version));
                bed.commits
                    .evict(
                        Version(version.saturating_sub(version % 7)),
                        (version % 3 > 0).then_some(TableId(3)),
                    )
                    .unwrap();
                bed.commits.forget_through(Version(version.saturating_sub(20)));
            }
        });
        let mut had = 0;
        while !writer.is_finished() {
            for message in streamed(&bed, had, LAST) {
                if message.delivery() == Delivery::Inline {
                    assert!(message.xid == had + 1 && plain(message.extents) == drawn(message.xid));
                }
                had = message.xid;
            }
            let oldest = had.saturating_sub(19);
            assert!(extents(&bed, oldest, None, 2).is_none_or(|found| found == drawn(oldest)));
        }
    });
}

#[test]
fn commits_by_checkpoint_are_merged_until_they_are_announced() {
    let bed = Bed::new(1 << 20, 8);
    (1..=3).for_each(|version| bed.commits.add(commit(version), None, Version(0)));
    (4..=5).for_each(|version| bed.commits.add(commit(version), None, Version(3)));
    bed.commit(6, &[]);
    bed.commits.add(commit(7), None, Version(3));
    assert_eq!(Vec::from_iter(streamed(&bed, 0, 7).iter().map(|message| message.xid)), [3, 5, 6, 7]);
}

#[test]
fn tiny_commits_crowd_the_cache_until_they_are_evicted() {
    let bed = Bed::with_disk(64 << 10, 8);
    let (mut allocated, mut version, tiny) = (0, 0, [(1, vec![1])]);
    while !bed.commits.is_crowded() {
        version += 1;
        tally(&mut allocated, || bed.commit(version, &tiny));
    }
    bed.assert_counts(allocated);
    assert!(version > 20_000 && allocated < 9 << 20, "{version} commits take {allocated} bytes");
    bed.commits.set_flushed(Version(version));
    bed.commits.forget_through(Version(version));
    assert!(!bed.commits.is_crowded());
    bed.assert_empty();
}

#[test]
fn an_evicted_extent_counts_while_a_message_holds_it() {
    let bed = Bed::new(1 << 20, 8);
    bed.commit(1, &[(1, vec![0; 5000])]);
    let sending = streamed(&bed, 0, 1);
    bed.commits.set_flushed(Version(1));
    bed.commits.forget_through(Version(1));
    assert!(bed.usage().memory > 5000);
    drop(sending);
    bed.assert_empty();
}
