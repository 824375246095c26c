mod allocator;
mod commits;
mod open;

use std::{
    fs,
    ops::Deref,
    path::Path,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use prometheus::{IntCounter, IntGauge};
use tailrace_model::{Lsn, Settings, StorageId, TableId, Version};
use tempfile::TempDir;

use super::{Changes, Commit, Entry, EntryKind, NewExtent, WriteCache, disk::Key};

pub(crate) struct Bed {
    pub(crate) cache: Arc<WriteCache>,
    gauge: IntGauge,
    folder: TempDir,
}

impl Deref for Bed {
    type Target = WriteCache;

    fn deref(&self) -> &WriteCache {
        &self.cache
    }
}

fn open_in(folder: &Path, epoch: u64, settings: &Settings, gauge: &IntGauge) -> Arc<WriteCache> {
    WriteCache::open(folder, epoch, settings, gauge.clone(), IntCounter::new("s", "s").unwrap()).unwrap()
}

impl Bed {
    pub(crate) fn new(size: u64, partitions: u16) -> Self {
        let (folder, gauge) = (tempfile::tempdir().unwrap(), IntGauge::new("m", "m").unwrap());
        let settings = Settings {
            write_cache_size: Some(size.to_string().try_into().unwrap()),
            write_cache_partitions: partitions,
            ..Settings::default()
        };
        Self { cache: open_in(folder.path(), 1, &settings, &gauge), gauge, folder }
    }

    /// With RocksDB open, whose handle is not the cache's to count.
    fn with_disk(size: u64, partitions: u16) -> Self {
        let bed = Self::new(size, partitions);
        bed.space.disk.put(Key::Listed(0, 0), b"x").unwrap();
        bed.space.disk.delete([Key::Listed(0, 0)].into_iter(), 1);
        bed
    }

    /// A commit of these extents, each with its table.
    pub(crate) fn commit(&self, version: u64, extents: &[(u32, Vec<u8>)]) {
        let extents = extents.iter().map(|(table, changes)| NewExtent {
            table: TableId(*table),
            storage: StorageId(u64::from(*table) + 1),
            changes: changes.clone(),
        });
        let stored = self.commits.store(Version(version), extents).unwrap();
        self.commits.add(commit(version), Some(stored), Version(0));
    }

    fn assert_counts(&self, allocated: isize) {
        assert_eq!((self.usage().memory as isize, self.gauge.get() as isize), (allocated, allocated));
    }

    fn assert_empty(&self) {
        self.assert_counts(0);
        assert_eq!((self.usage().disk, self.space.disk.extents()), (0, 0));
    }
}

pub(crate) fn commit(version: u64) -> Commit {
    Commit {
        version: Version(version),
        lsn: Lsn(version * 10),
        committed_at: version as i64 * 100,
        ..Commit::default()
    }
}

fn filled(cache: &WriteCache, kibibytes: usize) -> Changes {
    let mut changes = Changes::new(cache);
    let entry = Entry { owner: 1, kind: EntryKind::Plain, message: &[7; 1024] };
    (0..kibibytes).for_each(|_| changes.push(entry).unwrap());
    changes
}

fn names_in(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn spilling_starts_at_the_high_watermark_and_ends_below_the_low_one() {
    let bed = Bed::new(8 << 20, 8);
    let spills = || {
        let _changes = filled(&bed, 200);
        bed.usage().disk > 0
    };
    let [_base, second, third] = [4000, 1500, 1100].map(|kibibytes| filled(&bed, kibibytes));
    assert!(!spills() && bed.usage().memory > bed.usage().low_watermark);

    let last = filled(&bed, 3000);
    let usage = bed.usage();
    assert!(usage.disk > 2 << 20 && (usage.high_watermark..usage.size).contains(&usage.memory));
    drop((last, third));
    assert!(spills() && bed.usage().memory < usage.high_watermark);
    drop(second);
    assert!(!spills());
}

#[test]
fn an_epoch_has_a_folder_from_its_first_spill_to_its_end() {
    let (folder, gauge) = (tempfile::tempdir().unwrap(), IntGauge::new("m", "m").unwrap());
    let settings =
        Settings { write_cache_size: Some("64Ki".to_owned().try_into().unwrap()), ..Settings::default() };
    fs::create_dir(folder.path().join("left by a crash")).unwrap();
    let first = open_in(folder.path(), 1, &settings, &gauge);
    drop(filled(&first, 10));
    assert!(names_in(folder.path()).is_empty());
    let lingering = filled(&first, 100);
    assert_eq!(names_in(folder.path()), ["0000000000000001"]);

    let second = open_in(folder.path(), 2, &settings, &gauge);
    let changes = filled(&second, 100);
    drop((first, lingering));
    assert_eq!(names_in(folder.path()), ["0000000000000002"]);
    assert_eq!(gauge.get() as usize, second.usage().memory);
    changes.for_each(|_| Ok(())).unwrap();
    drop((second, changes));
    assert!(names_in(folder.path()).is_empty());
}

#[test]
fn the_files_of_a_large_transaction_go_when_it_ends() {
    let bed = Bed::new(1 << 20, 8);
    let file_bytes = || {
        let files = fs::read_dir(bed.folder.path().join("0000000000000001")).unwrap();
        files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum::<u64>()
    };
    let large = filled(&bed, 16 << 10);
    let other = filled(&bed, 100);
    assert!(file_bytes() > 10 << 20);
    drop(large);
    // A compaction can return while one of RocksDB's threads is still unlinking its inputs.
    let deadline = Instant::now() + Duration::from_secs(60);
    while file_bytes() >= 2 << 20 {
        assert!(Instant::now() < deadline, "{} bytes", file_bytes());
        thread::sleep(Duration::from_millis(10));
    }
    other.for_each(|_| Ok(())).unwrap();
}

#[test]
fn a_failed_spill_keeps_its_cause() {
    let bed = Bed::new(64 << 10, 8);
    fs::write(bed.folder.path(), "a file where the folder belongs").unwrap();
    let entry = Entry { owner: 1, kind: EntryKind::Plain, message: &[7; 100_000] };
    let error = Changes::new(&bed).push(entry).unwrap_err();
    assert!(error.chain().any(|link| link.is::<std::io::Error>()), "{error:#}");
    bed.assert_empty();
    fs::remove_file(bed.folder.path()).unwrap();
}
