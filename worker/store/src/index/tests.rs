use std::{fs, ops::Range, rc::Rc};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_model::{
    FileId, Generation, RowId,
    key::{Key, KeyRange},
};
use tempfile::TempDir;

use super::{write::RunWriter, *};
use crate::{Directory, Sizes, StoreError, read_block, read_verified};

type Entries = Vec<(Key, RowId)>;

struct Bed {
    files: Directory,
    folder: TempDir,
}

impl Bed {
    /// Leaves have 64 bytes, and parts eight leaves.
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let sizes = Sizes { extent_bytes: 1 << 20, segment_rows: 8 };
        Self { files: Directory::open(folder.path().into(), Generation(1), sizes).unwrap(), folder }
    }

    fn write(&self, entries: &Entries) -> SortedRun {
        let mut writer = RunWriter::new(&self.files, entries.len() as u64, true);
        entries.iter().for_each(|(key, row)| writer.push(key.clone(), *row).unwrap());
        writer.finish().unwrap().unwrap()
    }

    fn rest(&self, cursor: &mut Cursor, run: &SortedRun, range: &KeyRange) -> Entries {
        let next = || {
            let entry = cursor.peek(self, run, range).unwrap().map(|row| (cursor.key(), row))?;
            cursor.pass();
            Some(entry)
        };
        std::iter::from_fn(next).collect()
    }

    fn all(&self, run: &SortedRun) -> Entries {
        self.rest(&mut Cursor::open(self, run, &everything(), true).unwrap(), run, &everything())
    }
}

impl Blocks for Bed {
    type Error = StoreError;

    fn block(&self, file: FileId) -> Result<Rc<KeyBlock>> {
        KeyBlock::open_verified(&read_verified(&self.files, FileKind::Keys.named(file))?).map(Rc::new)
    }

    fn leaf(&self, file: FileId, bytes: Range<u64>) -> Result<Rc<KeyBlock>> {
        KeyBlock::open_verified(&read_block(&self.files, file, bytes)?).map(Rc::new)
    }
}

fn everything() -> KeyRange {
    KeyRange::with_prefix(Key::new())
}

/// Few letters make many equal keys, which then span leaves and parts.
fn key(random: &mut StdRng, letters: u8, lengths: Range<usize>) -> Key {
    (0..random.random_range(lengths)).map(|_| b'a' + random.random_range(0..letters)).collect()
}

fn entries(random: &mut StdRng, rows: Range<u64>) -> Entries {
    let (letters, lengths) =
        (random.random_range(1..20), [3..4, 0..6, 9..10][random.random_range(0..3)].clone());
    let mut entries = Vec::from_iter(rows.map(|row| (key(random, letters, lengths.clone()), RowId(row))));
    entries.sort();
    entries
}

#[test]
fn a_cursor_finds_each_range_both_ways_in_runs_of_every_height() {
    let (bed, mut random) = (Bed::new(), StdRng::seed_from_u64(1));
    let mut heights = Vec::new();
    for count in [1, 30, 79, 80, 147, 148, 500, 1000].repeat(3) {
        let entries = entries(&mut random, 50..50 + count);
        let run = bed.write(&entries);
        heights.push(run.parts);
        assert_eq!((run.entries, run.rows.clone()), (count, RowId(50)..RowId(50 + count)));
        let mut cursor = Cursor::open(&bed, &run, &everything(), true).unwrap();
        for _ in 0..60 {
            let mut bounds = [(); 2].map(|()| key(&mut random, 20, 0..4));
            bounds.sort();
            let [start, end] = bounds;
            let stored = entries[random.random_range(0..entries.len())].0.clone();
            for range in [KeyRange { start, end }, KeyRange::with_prefix(stored)] {
                let mut want = Vec::from_iter(entries.iter().filter(|(key, _)| range.contains(key)).cloned());
                assert!(run.overlaps(&range) || want.is_empty());
                let forward: bool = random.random();
                if !forward {
                    want.reverse();
                }
                cursor.seek(&bed, &run, &range, forward).unwrap();
                assert_eq!(bed.rest(&mut cursor, &run, &range), want, "{range:?}");
            }
        }
    }
    assert!(heights.contains(&0) && heights.iter().any(|&parts| parts > 8), "{heights:?}");
}

#[test]
fn a_leap_passes_what_lies_before_its_position_and_stays_in_the_range() {
    let bed = Bed::new();
    let entries = Vec::from_iter((0..600u16).map(|n| (Key::from_slice(&n.to_be_bytes()), RowId(n.into()))));
    let run = bed.write(&entries);
    let range = KeyRange { start: entries[100].0.clone(), end: entries[500].0.clone() };
    for forward in [true, false] {
        let mut scout = Cursor::open(&bed, &run, &everything(), forward).unwrap();
        for passed in 0..600 {
            scout.peek(&bed, &run, &everything()).unwrap();
            if passed > 100 && passed % 7 == 0 {
                let mut cursor = Cursor::open(&bed, &run, &range, forward).unwrap();
                cursor.leap(&bed, &run, &range, scout.position()).unwrap();
                let rows = Vec::from_iter(bed.rest(&mut cursor, &run, &range).iter().map(|(_, row)| row.0));
                assert_eq!(rows, Vec::from_iter((passed..500).map(|n| if forward { n } else { 599 - n })));
            }
            scout.pass();
        }
    }
}

#[test]
fn a_merge_keeps_the_wanted_entries_in_order_and_its_filter_knows_them() {
    let (bed, mut random) = (Bed::new(), StdRng::seed_from_u64(2));
    let inputs = [0..900, 900..905, 905..1400].map(|rows| entries(&mut random, rows));
    let runs = inputs.each_ref().map(|entries| bed.write(entries));
    let merged = merge(&bed.files, &runs, true, |row| Ok(row.0 % 3 > 0)).unwrap().unwrap();
    let mut want = Vec::from_iter(inputs.concat().into_iter().filter(|(_, row)| row.0 % 3 > 0));
    want.sort();
    assert_eq!(bed.all(&merged), want);

    let file = read_verified(&bed.files, FileKind::Filter.named(merged.file)).unwrap();
    let body = filter::ENVELOPE.body(&file).unwrap();
    assert!(want.iter().all(|(key, _)| filter::may_hold(&body, key)));
    assert!((0..1000u32).filter(|absent| filter::may_hold(&body, &absent.to_be_bytes())).count() < 50);
    assert_eq!(merge(&bed.files, &runs, true, |_| Ok(false)).unwrap(), None);
}

#[test]
fn a_run_names_exactly_its_files_and_a_failed_merge_leaves_none() {
    let bed = Bed::new();
    let runs = [0..5, 0..160, 0..900].map(|rows| bed.write(&entries(&mut StdRng::seed_from_u64(3), rows)));
    let mut left = 900;
    let fails_late = |_| {
        left -= 1;
        if left > 0 { Ok(true) } else { Err(StoreError::Damaged("a row")) }
    };
    assert!(merge(&bed.files, &runs, true, fails_late).is_err());
    let mut names = [bed.files.list().unwrap(), runs.iter().flat_map(SortedRun::files).collect()];
    names.iter_mut().for_each(|names| names.sort_by_key(FileName::to_string));
    assert_eq!(names[0], names[1]);
}

#[test]
fn any_flipped_byte_or_cut_of_a_runs_files_is_damage() {
    let bed = Bed::new();
    let run = bed.write(&entries(&mut StdRng::seed_from_u64(4), 0..300));
    assert!(run.parts > 1 && run.has_filter);
    for name in run.files() {
        let path = bed.folder.path().join(name.to_string());
        let whole = fs::read(&path).unwrap();
        for at in (0..whole.len()).step_by(5) {
            let mut flipped = whole.clone();
            flipped[at] ^= 1 << (at % 8);
            for damaged in [&flipped[..], &whole[..at]] {
                fs::write(&path, damaged).unwrap();
                assert!(bed.files.verify(name).is_err_and(|error| error.is_damage()), "{name} at {at}");
            }
        }
        fs::write(&path, whole).unwrap();
        bed.files.verify(name).unwrap();
    }
}

/// Gives a cursor the same bytes for every block of fence keys, as if their checksum were right.
struct WrongFences<'a>(&'a Bed, Bytes);

impl Blocks for WrongFences<'_> {
    type Error = StoreError;

    fn block(&self, _: FileId) -> Result<Rc<KeyBlock>> {
        KeyBlock::open_verified(&self.1).map(Rc::new)
    }

    fn leaf(&self, file: FileId, bytes: Range<u64>) -> Result<Rc<KeyBlock>> {
        open_leaf(&self.0.files.map(FileKind::Leaves.named(file))?, bytes).map(Rc::new)
    }
}

#[test]
fn fuzz_no_fence_keys_crash_a_cursor() {
    let bed = Bed::new();
    let run = bed.write(&entries(&mut StdRng::seed_from_u64(5), 0..300));
    let fences = read_verified(&bed.files, FileKind::Keys.named(run.file)).unwrap();
    tailrace_testkit::fuzz::run(&[fences.to_vec()], 5_000, |bytes, _| {
        let (blocks, range) = (WrongFences(&bed, bytes.into()), everything());
        let Ok(mut cursor) = Cursor::open(&blocks, &run, &range, true) else { return false };
        for _ in 0..40 {
            if let Ok(Some(_)) = cursor.peek(&blocks, &run, &range) {
                assert!(cursor.key().len() < 1 << 16);
                cursor.pass();
            }
        }
        true
    });
}
