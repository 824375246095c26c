//! Flushes and upkeep in every order that their threads can take, against a map of the live rows.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IteratorRandom};
use tailrace_model::{
    Column, Encoding, Generation, IndexPart, IndexSchema, TableSchema,
    key::{Key, KeyLayout},
    row,
};
use tailrace_store::{Directory, Rows, Sizes, segment};

use super::*;

struct Table {
    files: Directory,
    open: OpenFiles,
    schema: Arc<TableSchema>,
    rows: Box<LiveRows>,
    /// Each live row's value, by its key.
    model: BTreeMap<i32, i32>,
    /// The result of a flush that the applier has not taken in yet.
    flushed: Option<(Stored, Vec<tailrace_store::FileName>)>,
    /// The result of a task that the scheduler has not heard of yet.
    finished: Option<Edit>,
    /// The most pages, and the most parts of a run, that it has had.
    largest: (usize, u32),
}

fn schema(has_second_index: bool) -> Arc<TableSchema> {
    let column = |number| Column {
        number,
        encoding: Encoding::Int32,
        base_type: 23,
        type_oid: 23,
        ..Column::default()
    };
    let index = |column| IndexSchema {
        parts: vec![IndexPart { column, ..IndexPart::default() }],
        ..IndexSchema::default()
    };
    let indexes = [1, 2][..1 + usize::from(has_second_index)].iter().copied().map(index).collect();
    Arc::new(TableSchema {
        columns: vec![column(1), column(2)],
        identity: vec![1],
        indexes,
        ..TableSchema::default()
    })
}

impl Table {
    fn key(&self, key: i32) -> Key {
        KeyLayout::of_identity(&self.schema).key(&self.schema, &[Some(&key.to_be_bytes()), None])
    }

    fn set(&mut self, key: i32, value: Option<i32>) {
        let (encoded, identity) = (self.key(key), KeyLayout::of_identity(&self.schema));
        let row = |value: i32| row::encode(&[Some(&key.to_be_bytes()), Some(&value.to_be_bytes())]);
        let old = self.rows.mark_dead(&encoded, &self.schema, &identity, &mut self.open).unwrap().map(|id| {
            let mut found = Vec::new();
            self.rows.read(id, &self.schema, &mut self.open, &mut found).unwrap();
            found
        });
        assert_eq!(old, self.model.remove(&key).map(row));
        if let Some(value) = value {
            self.rows.add(encoded, &row(value));
            self.model.insert(key, value);
        }
    }

    /// Begins a flush, or takes in the one that is in flight and deletes what it has replaced.
    fn step_flush(&mut self) {
        let Some((stored, replaced)) = self.flushed.take() else {
            self.flushed = Some(self.rows.freeze().flush(&self.schema, &self.files).unwrap());
            return;
        };
        let parts = stored.rows.indexes.iter().flat_map(|index| &index.runs).map(|run| run.parts).max();
        self.largest = (self.largest.0.max(stored.rows.pages.len()), self.largest.1.max(parts.unwrap_or(0)));
        self.rows.flushed(Arc::new(stored)).into_iter().for_each(|name| self.open.close(name.id));
        self.files.delete(&replaced).unwrap();
    }

    /// Does a task that is due, or hands in the last one's result. False if there is neither.
    fn step_upkeep(&mut self, random: &mut StdRng) -> bool {
        if let Some(edit) = self.finished.take() {
            self.rows.add_edit(edit);
            return true;
        }
        let indexing =
            KeyLayout::all(&self.schema).into_iter().filter_map(|layout| self.rows.due_indexing(layout.id));
        let task = indexing.chain(self.rows.due_merges().cloned()).choose(random);
        let upkeep = Upkeep {
            schema: &self.schema,
            stored: self.rows.stored(),
            files: &self.files,
            is_cancelled: &|| false,
        };
        self.finished = task.map(|task| upkeep.run(task).unwrap());
        self.finished.is_some()
    }

    fn settle(&mut self, random: &mut StdRng) {
        loop {
            while self.step_upkeep(random) {}
            self.step_flush();
            while self.flushed.is_some() || self.rows.has_memtables() {
                self.step_flush();
            }
            if !self.step_upkeep(random) && self.rows.files().count() == self.rows.stored().files().count() {
                return;
            }
        }
    }

    /// Checks the files as a new start would find them.
    fn check(&mut self) {
        let stored = Stored::load(self.rows.stored().rows.clone(), &self.files).unwrap();
        let (mut found, mut live) = (BTreeMap::new(), BTreeSet::new());
        for segment in &stored.segments {
            let visit = |id, row: &[u8]| {
                let [key, value] = [0, 1]
                    .map(|at| i32::from_be_bytes(row::decode(row).unwrap()[at].unwrap().try_into().unwrap()));
                assert!(stored.is_dead(id) || live.insert(id) && found.insert(key, value).is_none());
                Ok(())
            };
            segment::for_each_row(&self.files, &self.schema, segment, visit).unwrap();
        }
        assert_eq!((&found, stored.rows.live_rows), (&self.model, self.model.len() as u64));
        for layout in KeyLayout::all(&self.schema) {
            let (runs, mut entries) = (stored.rows.runs(layout.id).unwrap(), Vec::new());
            let keep_none = |id| {
                entries.push(id);
                Ok(false)
            };
            tailrace_store::index::merge(&self.files, runs, false, keep_none).unwrap();
            assert!(
                entries.len() <= 2 * live.len() && runs.len() <= 10,
                "{} in {}",
                entries.len(),
                runs.len()
            );
            entries.retain(|id| live.contains(id));
            entries.sort();
            assert_eq!(entries, Vec::from_iter(live.iter().copied()));
        }
        assert_eq!(HashSet::<_>::from_iter(self.files.list().unwrap()), stored.files().collect());
        self.rows = LiveRows::new(stored);
    }
}

#[test]
fn rows_keys_and_files_stay_right_however_flushes_and_tasks_interleave() {
    let mut largest = (0, 0);
    for seed in 0..6 {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(seed));
        let sizes = Sizes { extent_bytes: 100, segment_rows: [4, 8, 64][seed as usize % 3] };
        let files = Directory::open(folder.path().into(), Generation(1), sizes).unwrap();
        let mut table = Table {
            open: OpenFiles::new(files.clone()),
            files,
            schema: schema(false),
            rows: LiveRows::new(Stored::fresh(Rows::default())),
            model: BTreeMap::new(),
            flushed: None,
            finished: None,
            largest,
        };
        for _ in 0..4 {
            let share_of_deletions = random.random_range(0.0..0.7);
            for _ in 0..60 {
                match random.random_range(0..40) {
                    0 => table.schema = schema(random.random()),
                    1..12 => table.step_flush(),
                    12..28 => _ = table.step_upkeep(&mut random),
                    _ => {
                        let first = random.random_range(0..300);
                        for key in
                            (first..first + random.random_range(1..60)).step_by(random.random_range(1..3))
                        {
                            table.set(
                                key,
                                (!random.random_bool(share_of_deletions)).then(|| random.random_range(0..9)),
                            );
                        }
                    }
                }
            }
            table.settle(&mut random);
            table.check();
        }
        largest = table.largest;
    }
    assert!(largest.0 > 2 && largest.1 > 2, "{largest:?}");
}
