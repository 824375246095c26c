use std::time::SystemTime;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_model::{
    Column, Encoding, FileId, IndexPart, IndexSchema, Lsn, RowId, StorageId, TableSchema, TypeForm, Version,
};
use tailrace_store::{Contents, Rows, Segment};
use tempfile::TempDir;

use super::{trim::RETENTION, *};

const T: TableId = TableId(20_000);

/// A catalog, and what was last written to it.
struct Bed {
    catalog: Catalog,
    folder: TempDir,
    manifests: BTreeMap<TableId, Manifest>,
}

impl Bed {
    fn empty() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { catalog: Catalog::open(folder.path()).unwrap(), folder, manifests: BTreeMap::new() }
    }

    /// Version 1 has one table with one column.
    fn new() -> Self {
        let mut bed = Self::empty();
        bed.write(1, false, [(T, Some(manifest(T)))], Definitions::default());
        bed
    }

    fn reopened(self) -> Self {
        drop(self.catalog);
        Self { catalog: Catalog::open(self.folder.path()).unwrap(), ..self }
    }

    fn write(
        &mut self,
        version: u64,
        staged: bool,
        manifests: impl IntoIterator<Item = (TableId, Option<Manifest>)>,
        definitions: Definitions,
    ) {
        let manifests = Vec::from_iter(manifests);
        let tables = manifests.iter().map(|(id, after)| TableChange {
            id: *id,
            before: self.manifests.get(id),
            after: after.as_ref(),
        });
        let checkpoint = Checkpoint {
            version: Version(version),
            lsn: Lsn(version * 16),
            schema_is_stale: staged,
            ready: true,
            ..Checkpoint::default()
        };
        self.catalog.write(&checkpoint, &Vec::from_iter(tables), None, &definitions).unwrap();
        for (id, manifest) in manifests {
            match manifest {
                Some(manifest) => self.manifests.insert(id, manifest),
                None => self.manifests.remove(&id),
            };
        }
    }

    fn alter(&mut self, version: u64, staged: bool, change: impl FnOnce(&mut TableSchema, &mut Rows)) {
        let Manifest { mut schema, contents: Contents::Rows(mut rows) } = self.manifests[&T].clone() else {
            panic!("no rows")
        };
        change(Arc::make_mut(&mut schema), &mut rows);
        self.write(
            version,
            staged,
            [(T, Some(Manifest { schema, contents: Contents::Rows(rows) }))],
            Definitions::default(),
        );
    }

    fn write_objects(&mut self, version: u64, objects: &[(&str, Option<&str>)]) {
        let objects = objects.iter().map(|&(name, value)| (name.into(), value.map(Vec::from))).collect();
        self.write(version, false, [], Definitions { objects, ..Definitions::default() });
    }

    fn objects(&self, version: u64, since: Option<u64>) -> Option<String> {
        let objects = self.catalog.objects(Version(version), since.map(Version)).unwrap()?.into_iter();
        let show =
            |value: Option<Vec<u8>>| value.map_or("gone".into(), |value| String::from_utf8(value).unwrap());
        Some(Vec::from_iter(objects.map(|(name, value)| format!("{name}={}", show(value)))).join(" "))
    }

    fn view(&self, version: u64) -> View<'_> {
        self.catalog.view(Version(version)).unwrap().unwrap()
    }

    fn history(&self) -> Vec<String> {
        let objects = self.catalog.objects(Version(u64::MAX), None).unwrap().unwrap().into_iter();
        let entries = objects.filter_map(|(name, entry)| {
            let number: u64 = name.strip_prefix(history::PREFIX)?.parse().unwrap();
            let entry: serde_json::Value = serde_json::from_slice(&entry?).unwrap();
            let texts = ["kind", "name", "detail"].map(|field| entry[field].as_str().unwrap_or("-"));
            Some((number, format!("{} {}", entry["version"], texts.join(" ").trim_end())))
        });
        BTreeMap::from_iter(entries).into_values().collect()
    }

    fn trim_long_after(&self, horizon: u64) {
        self.catalog.trim_at(Version(horizon), SystemTime::now() + RETENTION).unwrap();
    }

    fn keys(&self) -> usize {
        self.catalog.0.iterator(rocksdb::IteratorMode::Start).count()
    }
}

fn column(number: i16, name: &str) -> Column {
    Column {
        number,
        name: name.into(),
        type_oid: 23,
        base_type: 23,
        encoding: Encoding::Int32,
        ..Column::default()
    }
}

fn index(id: u32) -> IndexSchema {
    let parts = vec![IndexPart { column: 1, ..IndexPart::default() }];
    IndexSchema { id, name: format!("i{id}"), parts, ..IndexSchema::default() }
}

fn manifest(id: TableId) -> Manifest {
    let (namespace, name) = ("public".into(), "t".into());
    let schema =
        TableSchema { id, namespace, name, columns: vec![column(1, "id")], ..TableSchema::default() };
    Manifest { schema: Arc::new(schema), contents: Contents::Rows(Rows::default()) }
}

#[test]
fn objects_read_whole_or_as_a_difference_at_each_kept_version() {
    let mut bed = Bed::new();
    bed.write_objects(2, &[("a", Some("1")), ("ab", Some("")), ("c", Some("1"))]);
    bed.write_objects(3, &[("a", Some("2")), ("c", None)]);
    bed.write_objects(5, &[]);
    bed.write_objects(300, &[("a", None), ("c", Some("3"))]);
    assert_eq!(bed.objects(2, None).unwrap(), "a=1 ab= c=1");
    assert_eq!(bed.objects(5, Some(2)).unwrap(), "a=2 c=gone");
    assert_eq!(bed.objects(5, Some(5)).unwrap(), "");

    bed.catalog.trim(Version(300)).unwrap();
    assert_eq!(bed.catalog.retained().unwrap(), Some((Version(1), Version(300))), "young versions stay");
    bed.trim_long_after(299);
    let bed = bed.reopened();
    assert_eq!(bed.catalog.retained().unwrap(), Some((Version(5), Version(300))));
    assert_eq!([bed.objects(3, None), bed.objects(300, Some(2))], [None, None]);
    assert_eq!(bed.objects(299, None).unwrap(), "a=2 ab=");
    assert_eq!(bed.objects(300, Some(3)).unwrap(), "a=gone c=3", "no object changed from 3 to 5");
}

#[test]
fn the_journal_begins_after_the_first_version_that_has_records() {
    let mut bed = Bed::empty();
    bed.write(1, true, [], Definitions::default());
    bed.write_objects(2, &[("a", Some("1")), ("b", Some("1"))]);
    assert!(bed.catalog.snapshot().written(Version(0), Version(2)).unwrap().is_empty());
    assert_eq!(bed.objects(2, Some(1)), None);

    bed.write_objects(3, &[("a", None)]);
    assert_eq!(bed.objects(3, Some(2)).unwrap(), "a=gone");
    bed.trim_long_after(3);
    assert_eq!(bed.objects(3, None).unwrap(), "b=1");
}

#[test]
fn each_kind_of_change_is_in_the_history() {
    let mut bed = Bed::new();
    bed.alter(2, false, |table, _| table.columns.push(column(2, "a")));
    bed.alter(3, false, |table, _| {
        table.columns[1] = Column { nullable: true, type_oid: 20, ..column(2, "b") }
    });
    bed.alter(4, false, |table, rows| (table.indexes, rows.copy) = (vec![index(7)], StorageId(9)));
    bed.alter(5, false, |_, rows| rows.live_rows = 5);
    bed.alter(6, false, |table, _| {
        *table = TableSchema { name: "u".into(), ..(*manifest(T).schema).clone() }
    });
    bed.write(7, false, [(T, None)], Definitions::default());
    bed.write(8, false, [(T, Some(manifest(T)))], Definitions::default());
    let want = [
        "2 NEW_COLUMN a not null",
        "3 NAME_CHANGE b was a",
        "3 TYPE_CHANGE b",
        "3 NULLABLE_CHANGE b nullable",
        "4 NEW_INDEX i7",
        "4 RESYNC -",
        "6 RENAME_TABLE - was public.t",
        "6 REMOVE_COLUMN b",
        "6 DROP_INDEX i7",
        "7 DROP_TABLE -",
        "8 NEW_TABLE -",
    ];
    assert_eq!(bed.history(), want);

    let page = |from, last, limit| {
        let (changes, next) = bed.view(from).changes(T, Version(last), limit).unwrap();
        (Vec::from_iter(changes.iter().map(|(stamp, _)| stamp.version.0)), next)
    };
    assert_eq!(page(1, 5, 2), (vec![2, 3, 3, 3], Some(Version(3))));
    assert_eq!(page(3, 5, 2), (vec![4, 4], None));
    let lives = |bed: &Bed| {
        let ranges = bed.view(8).existence(T).unwrap().into_iter();
        Vec::from_iter(ranges.map(|(from, until)| (from.version.0, until.map(|until| until.version.0))))
    };
    assert_eq!(lives(&bed), [(1, Some(7)), (8, None)]);
    bed.trim_long_after(8);
    assert_eq!(lives(&bed), [(8, None)]);
    assert_eq!(bed.history(), want, "the history outlasts the versions");
}

#[test]
fn a_staged_change_survives_a_restart_and_shows_only_as_it_is_finalized() {
    let mut bed = Bed::new();
    bed.alter(2, true, |table, _| table.columns.extend([column(2, "guess"), column(3, "undone")]));
    bed.write(3, true, [(TableId(20_001), Some(manifest(TableId(20_001))))], Definitions::default());
    let mut bed = bed.reopened();
    assert_eq!(*bed.catalog.load(Version(3)).unwrap().manifests[&T], bed.manifests[&T]);
    assert_eq!(bed.view(3).manifest(T).unwrap(), Some(manifest(T)));
    assert_eq!(bed.view(3).existence(TableId(20_001)).unwrap(), []);

    bed.alter(4, false, |table, _| {
        _ = table.columns.splice(1.., [Column { nullable: true, ..column(2, "real") }])
    });
    assert_eq!(bed.history(), ["4 NEW_COLUMN real nullable", "4 NEW_TABLE -"]);
    assert_eq!(bed.view(3).stamp.version, Version(1));
}

#[test]
fn an_index_goes_through_its_states() {
    let mut bed = Bed::new();
    let state = |bed: &Bed, version| bed.view(version).index_names(T).unwrap().get(&7).map(|name| name.state);
    let unindexed = Segment {
        file: FileId(1),
        rows: 1,
        row_bytes: 1,
        fill: 1,
        extents: vec![RowId(0)],
        last_row: RowId(0),
        slice_rows: 0,
    };
    bed.alter(2, false, |table, rows| (table.indexes, rows.tail) = (vec![index(7)], vec![unindexed.into()]));
    bed.alter(3, false, |_, rows| rows.tail.clear());
    bed.alter(4, false, |table, _| table.indexes.clear());
    bed.catalog.trim(Version(3)).unwrap();
    let want = [None, Some(IndexState::NotReady), Some(IndexState::Ready), Some(IndexState::BeingDeleted)];
    assert_eq!([1, 2, 3, 4].map(|version| state(&bed, version)), want);
    bed.catalog.trim(Version(4)).unwrap();
    assert_eq!(
        [3, 4].map(|version| state(&bed, version)),
        [Some(IndexState::Ready), Some(IndexState::Deleted)]
    );
    bed.trim_long_after(4);
    assert_eq!(state(&bed, 4), None);
}

#[test]
fn the_history_is_bounded() {
    let mut bed = Bed::new();
    let columns = Vec::from_iter((1..=1002).map(|number| column(number, "c")));
    for version in 2..=12 {
        bed.alter(version, false, |table, _| {
            table.columns = columns[..if version % 2 == 0 { 1002 } else { 1 }].to_vec()
        });
    }
    let history = bed.history();
    assert_eq!((history.len() as u64, history[0].as_str()), (history::LENGTH, "3 REMOVE_COLUMN c"));
}

#[test]
fn random_versions_load_as_written_and_a_trim_leaves_nothing_of_what_is_gone() {
    let (mut bed, mut random) = (Bed::new(), StdRng::seed_from_u64(3));
    let keys_at_first = bed.keys();
    let (mut types, mut written) = (BTreeMap::new(), BTreeMap::new());
    for version in 2..200 {
        // Ids that end in 255 have the keys that are hardest to bound. Those this low have no history.
        let id = TableId(random.random_range(254..=257));
        let mut after = manifest(id);
        let schema = Arc::make_mut(&mut after.schema);
        schema.columns.extend((254..258).filter(|_| random.random()).map(|number| column(number, "c")));
        schema.indexes.extend((254..258).filter(|_| random.random()).map(index));
        if random.random_bool(0.2) {
            after.contents = Contents::Copying(format!("because {version}"));
        }
        let user_type =
            UserType { id: 5, namespace_id: 1, name: "d".into(), form: TypeForm::Domain(version as u32) };
        let user_type = random.random::<bool>().then_some(user_type);
        types = BTreeMap::from_iter(user_type.clone().map(|it| (5, it)));
        let definitions = Definitions { types: [(5, user_type)].into(), ..Definitions::default() };
        bed.write(
            version,
            random.random_bool(0.3),
            [(id, random.random_bool(0.8).then_some(after))],
            definitions,
        );
        written.insert(version, (bed.manifests.clone(), types.clone()));
        if version % 20 == 0 {
            bed.trim_long_after(version - 8);
            for (&version, want) in written.range(bed.catalog.retained().unwrap().unwrap().0.0..) {
                let Loaded { manifests, types, .. } = bed.catalog.load(Version(version)).unwrap();
                assert_eq!(
                    &(manifests.into_iter().map(|(id, manifest)| (id, (*manifest).clone())).collect(), types),
                    want,
                    "{version}"
                );
            }
        }
    }
    let definitions =
        Definitions { types: types.into_keys().map(|id| (id, None)).collect(), ..Definitions::default() };
    bed.write(200, false, (254..=257).map(|id| (TableId(id), None)), definitions);
    bed.trim_long_after(200);
    assert_eq!(bed.keys(), keys_at_first);
}

#[test]
fn another_format_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    Catalog::open(folder.path()).unwrap().put(FORMAT_KEY, &(FORMAT + 1)).unwrap();
    let error = Catalog::open(folder.path()).err().unwrap().to_string();
    assert!(error.contains(&format!("format version {}", FORMAT + 1)), "{error}");
}
