use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    sync::Arc,
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IteratorRandom};
use roaring::RoaringTreemap;
use tailrace_model::{
    Column, Encoding, RowId, StorageId, TableSchema,
    graph::{EdgeSet, End, KeyColumn, Member, NodeSet},
    key::KeyKind,
    row,
};
use tailrace_store::{Contents, Manifest, Rows, dead_rows, graph_file, segment::SegmentWriter};
use tempfile::TempDir;

use super::*;
use crate::{
    piece::{EntryKind, Piece},
    piece_builder::Dictionary,
};

/// One table, whose rows are nodes by their first column, and edges from there to their second.
struct Fixture {
    folder: TempDir,
    files: Directory,
    schema: Arc<TableSchema>,
    rows: Rows,
    live: BTreeMap<u64, [i32; 3]>,
    dead: RoaringTreemap,
    generations: Vec<Generation>,
}

fn shape() -> Shape {
    let member =
        Member { table: TableId(9), sql_name: "t".into(), label: "t".into(), leaves: Ok(vec![TableId(9)]) };
    let key = vec![KeyColumn {
        name: "c1".into(),
        base_type: 23,
        type_name: "int4".into(),
        kind: KeyKind::Integer,
    }];
    let ends = ["c1", "c2"].map(|name| End { nodes: 0, columns: vec![name.into()] });
    Shape {
        edges: vec![EdgeSet { member: member.clone(), ends, weight_column: Some("c3".into()) }],
        nodes: vec![NodeSet {
            member,
            key,
            is_primary_key: true,
            filter_columns: Vec::new(),
            tenant_column: None,
        }],
    }
}

impl Fixture {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let files = Directory::open(
            folder.path().join("files"),
            tailrace_model::Generation(1),
            tailrace_store::Sizes::new(1 << 10),
        )
        .unwrap();
        let column = |number| Column {
            number,
            name: format!("c{number}"),
            encoding: Encoding::Int32,
            ..Column::default()
        };
        let schema = Arc::new(TableSchema {
            id: TableId(9),
            columns: (1..=3).map(column).collect(),
            ..TableSchema::default()
        });
        Self {
            folder,
            files,
            schema,
            rows: Rows::default(),
            live: BTreeMap::new(),
            dead: RoaringTreemap::new(),
            generations: Vec::new(),
        }
    }

    fn change(&mut self, random: &mut StdRng, added: usize, removed: usize, keys: i32) {
        let mut writer = SegmentWriter::new(self.files.clone(), self.schema.clone());
        for _ in 0..added {
            let values =
                [random.random_range(0..keys), random.random_range(0..keys), random.random_range(-1..5)];
            let cells = values.map(i32::to_be_bytes);
            writer
                .push(self.rows.next_row, &row::encode(&cells.each_ref().map(|cell| Some(&cell[..]))))
                .unwrap();
            self.live.insert(self.rows.next_row.0, values);
            self.rows.next_row.0 += 1;
        }
        self.rows.tail.extend(writer.finish().unwrap());
        for id in self.live.keys().copied().sample(random, removed) {
            self.live.remove(&id);
            self.dead.insert(id);
        }
        self.rows.dead_rows = vec![dead_rows::write(&self.files, &self.dead).unwrap()];
        self.rows.live_rows = self.live.len() as u64;
    }

    fn job(&self) -> Job {
        let manifest = Manifest { schema: self.schema.clone(), contents: Contents::Rows(self.rows.clone()) };
        Job::new(&shape(), &self.generations, &|_| Some(manifest.clone())).unwrap()
    }

    fn run(&mut self, job: Job, memory_bytes: usize) -> Result<BuildKind> {
        let resources = Resources {
            files: &self.files,
            scratch: self.folder.path(),
            memory_bytes,
            full_build_lock: &Mutex::default(),
            is_cancelled: &|| false,
            found_damage: &|_| {},
        };
        self.generations = job.run(&resources)?;
        self.check();
        Ok(self.generations.last().unwrap().origin)
    }

    fn manifest(&self) -> ProjectionManifest {
        ProjectionManifest::decode(
            &graph_file::read(&self.files, self.generations.last().unwrap().manifest).unwrap(),
        )
        .unwrap()
    }

    /// Each live row has exactly its three entries, and a source that claims to have no dead ones has none.
    fn check(&self) {
        let (manifest, mut dictionary) = (self.manifest(), Dictionary::default());
        let open = |file| Piece::open(graph_file::read(&self.files, file).unwrap()).unwrap();
        manifest.keyed_parts().for_each(|part| dictionary.push(&open(part.file)));
        assert!((0..manifest.vertices).all(|vertex| dictionary.find(dictionary.key(vertex)) == Some(vertex)));
        let id =
            |vertex| (i64::from_be_bytes(*dictionary.key(vertex).last_chunk().unwrap()) ^ i64::MIN) as i32;
        let mut found = Vec::new();
        for part in manifest.parts() {
            for entry in open(part.file).entries_in(0..u32::MAX) {
                let RowId(row) = entry.origin.row();
                if self.live.contains_key(&row) {
                    let other =
                        (entry.kind != EntryKind::Node).then(|| (id(entry.other), entry.weight as i32));
                    found.push((row, entry.kind, id(entry.vertex), other));
                } else {
                    assert_ne!(self.generations.last().unwrap().sources[entry.origin.source()].dead_rows, 0);
                }
            }
        }
        found.sort_unstable();
        let wanted = self.live.iter().flat_map(|(&row, &[from, to, weight])| {
            [
                (row, EntryKind::Node, from, None),
                (row, EntryKind::Out, from, Some((to, weight))),
                (row, EntryKind::In, to, Some((from, weight))),
            ]
        });
        assert_eq!(found, Vec::from_iter(wanted));
    }

    fn corrupt(&self, file: FileId) {
        fs::write(self.folder.path().join("files").join(FileKind::Graph.named(file).to_string()), "garbage")
            .unwrap();
    }
}

#[test]
fn every_generation_has_each_live_row_once_in_few_files() {
    let (mut fixture, mut random) = (Fixture::new(), StdRng::seed_from_u64(1));
    let (mut origins, mut levels) = (BTreeSet::new(), [0; 3]);
    fixture.change(&mut random, 1500, 0, 400);
    for round in 0..120 {
        let (added, removed) = match round % 40 {
            25 => (300, 0),
            33 => (0, 450),
            _ => (random.random_range(1..6), random.random_range(0..4)),
        };
        fixture.change(&mut random, added, removed, 400 + 20 * round);
        let settles = (0..5).any(|_| {
            origins.insert(fixture.run(fixture.job(), usize::MAX).unwrap());
            !fixture.job().is_due()
        });
        let last = fixture.generations.last().unwrap();
        assert!(
            settles && last.deltas[0].len() < 4 && last.deltas[1].len() < 4 && last.deltas[2].len() < 2,
            "round {round}: {last:?}"
        );
        levels = [0, 1, 2].map(|level| levels[level].max(last.deltas[level].len()));
    }
    assert_eq!(
        (Vec::from_iter(origins), levels),
        (vec![BuildKind::Delta, BuildKind::Compaction, BuildKind::Build], [3, 3, 1])
    );
}

#[test]
fn damage_costs_a_chunk_an_older_generation_or_a_full_build() {
    let (mut fixture, mut random) = (Fixture::new(), StdRng::seed_from_u64(2));
    fixture.change(&mut random, 1500, 0, 400);
    fixture.run(fixture.job(), usize::MAX).unwrap();
    type Choice = fn(&Fixture) -> FileId;
    let victims: [(Choice, BuildKind); 4] = [
        (|fixture| fixture.manifest().chunks[3].unwrap().file, BuildKind::Repair),
        (|fixture| fixture.manifest().deltas.last().unwrap().1.file, BuildKind::Repair),
        (|fixture| fixture.generations.last().unwrap().manifest, BuildKind::Repair),
        (|fixture| fixture.manifest().dictionaries[0].file, BuildKind::Build),
    ];
    for (choose, origin) in victims {
        fixture.change(&mut random, 2, 2, 400);
        fixture.run(fixture.job(), usize::MAX).unwrap();
        let (victim, untouched) = (choose(&fixture), fixture.manifest().chunks[0].unwrap().file);
        fixture.corrupt(victim);
        let mut job = fixture.job();
        job.damaged.insert(victim);
        assert_eq!(fixture.run(job, usize::MAX).unwrap(), origin);
        assert!(fixture.generations.iter().flat_map(Generation::all_files).all(|file| file != victim));
        assert_eq!(fixture.manifest().chunks[0].unwrap().file == untouched, origin == BuildKind::Repair);
    }
    // Nobody has to report what a job meets by itself.
    fixture.corrupt(fixture.generations.last().unwrap().manifest);
    assert_eq!(fixture.run(fixture.job(), usize::MAX).unwrap(), BuildKind::Build);
}

#[test]
fn a_truncated_table_is_built_again_and_too_many_keys_leave_no_file() {
    let (mut fixture, mut random) = (Fixture::new(), StdRng::seed_from_u64(3));
    fixture.change(&mut random, 300, 0, 100);
    let before = fixture.files.list().unwrap().len();
    assert!(matches!(fixture.run(fixture.job(), 1000), Err(Error::TooLarge(_))));
    assert_eq!(fixture.files.list().unwrap().len(), before);
    fixture.run(fixture.job(), usize::MAX).unwrap();
    // It outgrows its base, and a build does not fit. Deltas still do.
    fixture.change(&mut random, 350, 0, 5000);
    assert!(matches!(fixture.run(fixture.job(), 40_000), Err(Error::TooLarge(_))));
    assert_eq!(
        fixture.run(Job { full_build: FullBuild::Avoided, ..fixture.job() }, 40_000).unwrap(),
        BuildKind::Compaction
    );
    (fixture.rows, fixture.live) = (Rows { storage: StorageId(5), ..Rows::default() }, BTreeMap::new());
    assert_eq!(fixture.run(fixture.job(), usize::MAX).unwrap(), BuildKind::Build);
}
