use tailrace_model::{Encoding, SequenceValue, TableSchema, TypeForm, WireFormat, mirror::Database};
use tailrace_source::{CatalogReader, CatalogSnapshot, Session, install, read_sequences};
use tailrace_testkit::Need;

use crate::support::{Primary, soon};

async fn read(primary: &Primary) -> CatalogSnapshot {
    primary.read(WireFormat::Binary).await
}

fn table<'a>(state: &'a CatalogSnapshot, name: &str) -> &'a TableSchema {
    state.tables.values().flatten().find(|table| table.name == name).unwrap()
}

fn encodings(state: &CatalogSnapshot, name: &str) -> Vec<Encoding> {
    table(state, name).columns.iter().map(|column| column.encoding).collect()
}

#[tokio::test]
async fn upkeep_and_what_is_left_out_change_no_object() {
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE TABLE t (id int PRIMARY KEY, body text); ALTER TABLE t ADD n int DEFAULT 7;
         CREATE TABLE u (id int); CREATE INDEX i ON u (id); DROP INDEX i;
         CREATE TABLE child () INHERITS (u); DROP TABLE child;",
    );
    let before = read(&primary).await;

    install(&primary.source).await.unwrap();
    primary.run(
        "ALTER TABLE u REPLICA IDENTITY FULL; INSERT INTO t VALUES (1, 'x'); VACUUM; ANALYZE u, pg_class; VACUUM FULL;
         TRUNCATE t; CREATE DATABASE other; ALTER DATABASE other SET work_mem = 999;
         CREATE TABLE tailrace.extra (id serial PRIMARY KEY, body text CHECK (body <> ''));
         INSERT INTO tailrace.extra VALUES (1, 'x'); ANALYZE tailrace.extra;
         CREATE VIEW on_ours AS TABLE tailrace.extra; CREATE VIEW on_that AS TABLE on_ours;",
    );
    let _temporary = primary
        .session(
            "CREATE TEMP TABLE mine (id serial PRIMARY KEY, body text); CREATE TYPE pg_temp.e AS ENUM ('a');
             INSERT INTO mine VALUES (1, 'x'); ANALYZE mine",
        )
        .await;
    let after = read(&primary).await;

    let differing = before.objects.keys().chain(after.objects.keys());
    let mut differing: Vec<_> =
        differing.filter(|&key| before.objects.get(key) != after.objects.get(key)).collect();
    differing.dedup();
    assert_eq!(differing, [&format!("pg_class/{}", primary.table("u"))], "only its replica identity");
    let but_for_files = |catalog: &CatalogSnapshot| {
        Vec::from_iter(
            catalog.tables.values().flatten().map(|table| TableSchema { file: 0, ..table.clone() }),
        )
    };
    assert_eq!(but_for_files(&before), but_for_files(&after));
    assert!(before.horizon < after.horizon && before.snapshot.xmax() < after.snapshot.xmax());
}

#[tokio::test]
async fn reading_waits_for_no_lock() {
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE TABLE t (id serial PRIMARY KEY, twice int GENERATED ALWAYS AS (id * 2) STORED);
         CREATE SEQUENCE free; SELECT setval('free', 9);",
    );
    let _migration = primary.session("BEGIN; DROP TABLE t").await;
    let state = read(&primary).await;
    assert_eq!(table(&state, "t").columns.len(), 2);
    let free = SequenceValue { oid: primary.table("free").0, last_value: 9, is_called: true };
    assert_eq!(
        soon(read_sequences(&Session::connect(&primary.source).await.unwrap(), None)).await.unwrap(),
        [free]
    );
}

#[tokio::test]
async fn tables_have_an_identity_only_if_the_stream_carries_it() {
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE TABLE plain (gone int, a int, b int, c int, PRIMARY KEY (b, a) INCLUDE (c));
         ALTER TABLE plain DROP gone;
         CREATE TABLE deferred (a int PRIMARY KEY DEFERRABLE);
         CREATE TABLE generated (a int, b int GENERATED ALWAYS AS (a) STORED, PRIMARY KEY (a, b));
         CREATE TABLE other_index (a int PRIMARY KEY, b int NOT NULL UNIQUE);
         ALTER TABLE other_index REPLICA IDENTITY USING INDEX other_index_b_key;
         CREATE TABLE own_index (a int PRIMARY KEY);
         ALTER TABLE own_index REPLICA IDENTITY USING INDEX own_index_pkey;
         CREATE TABLE hollow ();
         CREATE TABLE parent (a int PRIMARY KEY) PARTITION BY LIST (a);
         CREATE TABLE leaf PARTITION OF parent DEFAULT;
         CREATE UNLOGGED TABLE unlogged (a int);
         CREATE MATERIALIZED VIEW filled AS SELECT 1; CREATE MATERIALIZED VIEW empty AS SELECT 1 WITH NO DATA;",
    );
    let (system, users): (Vec<_>, Vec<_>) =
        read(&primary).await.tables.into_values().flatten().partition(TableSchema::is_system);
    assert_eq!(Vec::from_iter(system.iter().map(|table| &table.namespace)), ["information_schema"; 4]);
    let generated = if Need::Version(18).is_met() { "1, 2" } else { "" };
    assert_eq!(
        Vec::from_iter(users.iter().map(|table| format!("{} {:?}", table.name, table.identity))).join(", "),
        format!(
            "plain [2, 3], deferred [], generated [{generated}], other_index [2], own_index [1], hollow [], leaf [1], filled []"
        )
    );
}

#[tokio::test]
async fn the_format_is_text_only_where_a_binary_stream_would_stop() {
    use Encoding::{Binary, Date, Int32, Text};
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE EXTENSION isn; CREATE DOMAIN day AS date; CREATE DOMAIN workday AS day; CREATE DOMAIN book AS isbn;
         CREATE TABLE t (a int, b workday, c numeric[], d isbn, e book);
         CREATE MATERIALIZED VIEW m AS SELECT ARRAY[d] FROM t;",
    );
    let state = read(&primary).await;
    assert_eq!(state.format, WireFormat::Binary);
    assert_eq!(
        (encodings(&state, "t"), encodings(&state, "m")),
        (vec![Int32, Date, Binary, Text, Text], vec![Text])
    );

    primary.run("CREATE TYPE shelf AS (a int, b book); CREATE TYPE books AS RANGE (subtype = isbn)");
    for nesting in ["aclitem[]", "shelf", "books", "books_multirange"] {
        primary.run(&format!("DROP TABLE IF EXISTS u; CREATE TABLE u (a {nesting})"));
        let state = read(&primary).await;
        assert_eq!(state.format, WireFormat::Text, "{nesting}");
        assert_eq!(encodings(&state, "t"), [Int32, Date, Binary, Text, Text]);
    }
}

#[tokio::test]
async fn a_fingerprint_changes_with_the_meaning_of_stored_bytes() {
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE ROLE staff; CREATE TYPE mood AS ENUM ('a'); CREATE TABLE part (m mood); CREATE DOMAIN parts AS part[];
         CREATE TABLE nested (p parts);
         CREATE FUNCTION deep(int) RETURNS int IMMUTABLE RETURN $1;
         CREATE FUNCTION shallow(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.deep($1)';
         CREATE TEXT SEARCH CONFIGURATION prose (copy = english);
         CREATE TABLE computed (a int, b int GENERATED ALWAYS AS (shallow(a)) STORED,
                                c tsvector GENERATED ALWAYS AS (to_tsvector('prose', a::text)) STORED);
         CREATE TABLE named (a aclitem, b regclass);",
    );
    let mut before = read(&primary).await;
    for (change, expected) in [
        (
            "ALTER TABLE part RENAME m TO n; ALTER TABLE computed RENAME a TO z; CREATE INDEX ON computed (b);
             GRANT SELECT (n) ON part TO staff; GRANT ALL ON computed TO staff; TRUNCATE nested, computed;
             CREATE TABLE t (); ALTER TABLE t RENAME TO u; DROP TABLE u; VACUUM (FULL, FREEZE)",
            "",
        ),
        ("ALTER TYPE mood RENAME VALUE 'a' TO 'b'; ALTER TYPE mood RENAME VALUE 'b' TO 'a'", ""),
        ("GRANT ALL ON FUNCTION deep, shallow TO staff; COMMENT ON FUNCTION deep IS 'x'", ""),
        (
            "CREATE OR REPLACE FUNCTION deep(int) RETURNS int IMMUTABLE RETURN 0;
             CREATE OR REPLACE FUNCTION deep(int) RETURNS int IMMUTABLE RETURN $1",
            "computed.2",
        ),
        ("CREATE OR REPLACE FUNCTION deep(int) RETURNS int IMMUTABLE RETURN -$1", "computed.2"),
        ("ALTER TEXT SEARCH CONFIGURATION prose DROP MAPPING FOR uint", "computed.3"),
        ("ALTER ROLE staff RENAME TO crew", "named.1"),
    ] {
        primary.run(change);
        let after = read(&primary).await;
        let mut changed = Vec::new();
        for (old, new) in before.tables.values().flatten().zip(after.tables.values().flatten()) {
            let columns = old.columns.iter().zip(&new.columns).filter(|(old, new)| !old.stores_values_like(new));
            changed.extend(columns.map(|(column, _)| format!("{}.{}", old.name, column.number)));
        }
        // From 18 on, generated values are in the stream.
        let is_streamed = expected.starts_with("computed") && Need::Version(18).is_met();
        assert_eq!(changed.join(" "), if is_streamed { "" } else { expected }, "{change}");
        before = after;
    }
}

#[tokio::test]
async fn the_servers_defaults_are_not_our_sessions() {
    let primary = Primary::start(&["TimeZone = 'Asia/Tokyo'", "IntervalStyle = iso_8601"]);
    primary.run(
        "ALTER ROLE postgres SET TimeZone = 'America/Lima'; ALTER ROLE postgres SET bytea_output = escape",
    );
    let mut session = Session::connect(&primary.source).await.unwrap();
    let state = CatalogReader::default().read(&mut session, WireFormat::Text, true).await.unwrap();
    let objects = state.objects.into_iter().map(|(key, value)| (key, value.unwrap())).collect();
    let settings = Database::of(&objects).unwrap().settings;
    let found =
        ["TimeZone", "IntervalStyle", "search_path", "bytea_output"].map(|name| settings.get(name).cloned());
    assert_eq!(
        found,
        [Some("Asia/Tokyo"), Some("iso_8601"), Some("\"$user\", public"), None]
            .map(|it| it.map(String::from))
    );
    assert_eq!(state.format, WireFormat::Text);
    let search_path: String = session.query_one("SHOW search_path", &[]).await.unwrap().get(0);
    assert!(search_path.starts_with("pg_catalog"), "{search_path}");
}

#[tokio::test]
async fn an_index_has_the_leading_parts_that_a_node_can_order() {
    if Need::Icu.is_unmet() {
        return;
    }
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE EXTENSION citext; CREATE DOMAIN label AS varchar(9); CREATE TYPE mood AS ENUM ();
         CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
         CREATE TABLE t (a int PRIMARY KEY, b label, c citext, d mood, e int[], f int GENERATED ALWAYS AS (a) STORED);
         CREATE INDEX ordered ON t (b DESC, a NULLS FIRST, c, d, e) INCLUDE (f);
         CREATE INDEX pattern ON t (b varchar_pattern_ops); CREATE UNIQUE INDEX partial ON t (a) WHERE a > 0;
         CREATE UNIQUE INDEX cut ON t (a, lower(b), c); CREATE INDEX computed ON t (f);
         CREATE INDEX inverted ON t USING gin (e); CREATE INDEX cased ON t (c text_ops);
         CREATE INDEX padded ON t (b bpchar_ops); CREATE INDEX unsure ON t (b COLLATE loose);
         INSERT INTO t VALUES (1, 'x'), (2, 'x')",
    );
    assert!(primary.sql("CREATE UNIQUE INDEX CONCURRENTLY failed ON t (b)").is_err());
    let state = read(&primary).await;
    let found = table(&state, "t").indexes.iter().map(|index| {
        let parts = index.parts.iter().map(|part| {
            let order = [(part.descending, "d"), (part.nulls_first, "n")];
            format!(" {}{}", part.column, String::from_iter(order.iter().filter(|it| it.0).map(|it| it.1)))
        });
        let (unique, why) = (if index.unique { " unique" } else { "" }, index.unsupported.as_ref());
        format!("{}{unique}{}", index.name, why.map_or_else(|| parts.collect(), |why| format!(": {why}")))
    });
    let expected = [
        "t_pkey unique 1",
        "ordered 2dn 1n 3 4 5",
        "pattern 2",
        "partial 1",
        "cut 1",
        if Need::Version(18).is_met() {
            "computed 6"
        } else {
            "computed: its first key is a generated column"
        },
        "inverted: it is a gin index, and nodes have only B-trees",
        "cased: its first key does not use its type's default operator class",
        "padded: its first key does not use its type's default operator class",
        "unsure: its first key has a nondeterministic collation",
        "failed: it is not valid on the primary",
    ];
    assert_eq!(Vec::from_iter(found), expected);
}

#[tokio::test]
async fn types_are_those_of_users_and_those_that_columns_nest() {
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE TYPE mood AS ENUM ('b'); ALTER TYPE mood ADD VALUE 'a' BEFORE 'b'; CREATE DOMAIN temper AS mood;
         CREATE TABLE part (gone int, m temper); ALTER TABLE part DROP gone; CREATE TYPE unused AS (a int);
         CREATE TYPE span AS RANGE (subtype = int); CREATE TABLE t (p part[], m temper NOT NULL)",
    );
    let state = read(&primary).await;
    let types = Vec::from_iter(state.types.values().flatten());
    let [mood, temper, part, _, span] = types[..] else { panic!("{types:?}") };
    assert!(matches!(&mood.form, TypeForm::Enum(labels) if labels.iter().map(|it| &it.1).eq(["a", "b"])));
    assert_eq!([&temper.form, &span.form], [&TypeForm::Domain(mood.id), &TypeForm::Range(23)]);
    assert_eq!(part.form, TypeForm::Composite(vec![(2, "m".into(), temper.id)]));
    assert_eq!(state.namespaces[&part.namespace_id].as_deref(), Some("public"));
    let [parts, plain] = &table(&state, "t").columns[..] else { panic!("two columns") };
    assert_eq!((&parts.nested_types, parts.is_enum, parts.nullable), (&vec![mood.id, part.id], false, true));
    assert_eq!((plain.base_type, plain.is_enum, plain.nullable), (mood.id, true, false));
}
