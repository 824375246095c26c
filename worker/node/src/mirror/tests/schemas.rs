use std::{collections::BTreeSet, fs, process::Command};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tailrace_model::{Postgresql, mirror::Database};
use tailrace_testkit::{Need, PASSWORD, Postgres, in_dialect, output, pg_bin, psql};

use super::{Node, ask, connect, objects_of, pair, whole};

/// Answers that come from the catalog alone.
const QUESTIONS: &[&str] = &[
    "TABLE answers",
    "SELECT greet('you'), bonus(10), enum_range(NULL::mood), 'A'::citext = 'a', 'a' = 'A' COLLATE any_case",
    "SELECT product(n) FROM generate_series(1, 5) n",
    "SELECT to_tsvector('prose', 'the running dogs'), to_tsvector('german', 'laufende Hunde')",
    "SELECT sequence_name, start_value, increment FROM information_schema.sequences WHERE sequence_schema = 'public' ORDER BY 1",
    "SELECT 'people'::regclass::oid, 'mood'::regtype::oid, 'clerk'::regrole::oid",
    "SELECT has_table_privilege('reborn', 'vehicles', 'SELECT'), has_table_privilege('staff', 'pairs', 'SELECT'),
            has_table_privilege('staff', 'hollow', 'SELECT'), has_table_privilege('clerk', 'pg_statistic', 'SELECT')",
    "SELECT relid FROM pg_partition_tree('visits') ORDER BY 1",
    "SELECT count(*) FROM information_schema.columns WHERE table_schema = 'public'",
    "SELECT oid, datdba, datacl, shobj_description(oid, 'pg_database') FROM pg_database WHERE datname = 'app'",
];

fn dump(uri: &str) -> Vec<String> {
    let run = |program: &str, flags: &[&str]| {
        output(Command::new(pg_bin().join(program)).args(flags).args(["--dbname", uri])).unwrap()
    };
    let schema = run("pg_dump", &["--schema-only", "--create", "-T", "tailrace.*"]);
    let roles = run("pg_dumpall", &["--roles-only", "--database", "app"]);
    let is_ours = |paragraph: &&str| {
        ["tailrace", "restrict ", "default_table_access_method"].iter().any(|word| paragraph.contains(word))
    };
    let paragraphs = schema.split("\n\n").chain(roles.split("\n\n"));
    paragraphs.filter(|paragraph| !is_ours(paragraph)).map(|paragraph| paragraph.trim().to_owned()).collect()
}

#[track_caller]
fn assert_same_dump(primary: &str, node: &str) {
    let (want, got) = (BTreeSet::from_iter(dump(primary)), BTreeSet::from_iter(dump(node)));
    assert!(want.len() > 200, "the dump is too short to be this schema's");
    let [missing, extra] = [want.difference(&got), got.difference(&want)].map(Vec::from_iter);
    assert!(missing.is_empty() && extra.is_empty(), "missing: {missing:#?}\nextra: {extra:#?}");
}

#[tokio::test]
async fn a_node_has_the_primarys_schema_before_and_after_a_migration() {
    let (primary, mut node) = pair(&in_dialect(include_str!("schema.sql"))).await;
    // One session throughout, so that its caches have to be told.
    let on_node = connect(&node.uri()).await.unwrap();
    for (migration, password) in [("", "first"), (include_str!("migration.sql"), "second")] {
        primary.sql(migration).unwrap();
        node.follow(&primary).await;
        assert_same_dump(&primary.uri(), &node.uri());
        let on_primary = connect(&primary.uri()).await.unwrap();
        for question in QUESTIONS {
            let want = ask(&on_primary, question).await;
            assert!(!want.starts_with("error"), "{question}: {want}");
            assert_eq!(ask(&on_node, question).await, want, "{question}");
        }
        let clerk = connect(&node.uri_of("clerk", password, "app")).await.unwrap();
        assert_eq!(ask(&clerk, "SHOW work_mem; SHOW app.greeting; SELECT pg_sleep(0)").await, "error 42501");
        assert_eq!(ask(&clerk, "SHOW work_mem; SHOW app.greeting").await, "7MB\nit's \"here\"");

        let without_file = "SELECT relname FROM pg_class LEFT JOIN pg_index ON indexrelid = oid
            WHERE relkind IN ('i', 'S') AND (pg_relation_size(oid) = 0 OR NOT indislive)";
        assert_eq!(ask(&on_node, without_file).await, "");
    }
    assert!(connect(&node.uri_of("clerk", "first", "app")).await.is_err());
    assert!(connect(&node.uri_of("postgres", PASSWORD, "other")).await.is_err());
}

#[tokio::test]
async fn a_dropped_index_leaves_no_data() {
    let (primary, mut node) = pair("CREATE TABLE t (id int); CREATE INDEX i ON t (id)").await;
    let file = psql(&node.uri(), "SELECT pg_relation_filepath('i')").unwrap();
    let file = node.node_dir.shared_dir().with_file_name("data").join(file);
    assert!(fs::metadata(&file).unwrap().len() > 0);
    primary.sql("DROP INDEX i").unwrap();
    node.follow(&primary).await;
    assert_eq!(fs::metadata(&file).map_or(0, |file| file.len()), 0);
}

#[tokio::test]
async fn a_missing_library_fails_only_the_queries_that_call_it() {
    // From 18 on, the primary itself could plan nothing without the library of an index method.
    if Need::Before(18).is_unmet() {
        return;
    }
    let (_primary, node) = pair(
        "CREATE EXTENSION bloom; CREATE EXTENSION pg_trgm;
         CREATE TABLE t (id int PRIMARY KEY, name text);
         CREATE INDEX by_method ON t USING bloom (id);
         CREATE INDEX by_options ON t USING gist (name gist_trgm_ops);
         CREATE FUNCTION trap(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
         CREATE TABLE u (id int);
         CREATE INDEX by_expression ON u ((id + trap(1)));
         CREATE OR REPLACE FUNCTION trap(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RAISE no_data_found; END';
         UPDATE pg_proc SET probin = '$libdir/absent' WHERE probin IN ('$libdir/bloom', '$libdir/pg_trgm')",
    )
    .await;
    let client = connect(&node.uri()).await.unwrap();
    let live = "SELECT indexrelid::regclass FROM pg_index WHERE indexrelid >= 16384 AND indislive ORDER BY 1";
    assert_eq!(ask(&client, live).await, "t_pkey\nby_expression");
    let listed = "SELECT name FROM tailrace.unavailable WHERE kind IN ('extension', 'index')";
    assert_eq!(ask(&client, listed).await, "bloom\npg_trgm\npublic.by_method\npublic.by_options");
    assert_eq!(ask(&client, "SELECT similarity('a', 'b')").await, "error 58P01");
    assert_eq!(ask(&client, "SELECT count(*) FROM t WHERE false").await, "0");
}

#[tokio::test]
async fn a_node_takes_the_databases_name_locale_and_defaults() {
    if Need::Version(15).is_unmet() || Need::Icu.is_unmet() {
        return;
    }
    let settings =
        ["TimeZone = 'Asia/Tokyo'", "search_path = '\"it''s \\\\\", public'", "DateStyle = 'German'"];
    let primary = Postgres::start(&settings).unwrap();
    primary.write_file("pg_hba.conf", "host all all all md5").unwrap();
    primary.control(&["restart"]).unwrap();
    primary
        .sql(
            "CREATE DATABASE \"it's ä;\n\nname\" TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'sv';
             SET password_encryption = md5;
             CREATE ROLE reader LOGIN PASSWORD 'old style';
             ALTER ROLE postgres SET TimeZone = 'America/Lima';",
        )
        .unwrap();
    let name = "it%27s%20%C3%A4%3B%0A%0Aname";
    let source = primary.uri_of("postgres", PASSWORD, name);
    let mut node = Node::start(objects_of(&source).await).await;
    let question = "SELECT current_database(), 'ä' > 'z', 'a' < 'B', '2020-01-02 00:00+00'::timestamptz,
                           interval '1 day', current_setting('search_path')";
    let answer = async |uri: String| ask(&connect(&uri).await.unwrap(), question).await;
    let want = answer(primary.uri_of("reader", "old%20style", name)).await;
    assert_eq!(want, "it's ä;\n\nname|t|t|02.01.2020 09:00:00 JST|1 day|\"it's \\\", public");
    assert_eq!(answer(node.uri_of("reader", "old%20style", name)).await, want);

    primary.configure(&["IntervalStyle = iso_8601"]).unwrap();
    primary.control(&["restart"]).unwrap();
    node.mirror.apply(whole(objects_of(&source).await), true, || {}).await.unwrap();
    let reloaded =
        async { while !answer(node.uri_of("reader", "old%20style", name)).await.contains("|P1D|") {} };
    tokio::time::timeout(std::time::Duration::from_secs(60), reloaded).await.unwrap();

    let other = node.mirror.apply(whole(objects_of(&primary.uri()).await), true, || {}).await.unwrap_err();
    assert!(other.to_string().contains("replaced by another"), "{other}");
}

#[tokio::test]
async fn a_crash_ends_the_server_and_is_explained() {
    let (_primary, mut node) = pair("").await;
    let client = connect(&node.uri()).await.unwrap();
    let pid = ask(&client, "SELECT pg_backend_pid()").await.parse().unwrap();
    kill(Pid::from_raw(pid), Signal::SIGKILL).unwrap();
    let why = node.server.exited().await.to_string();
    assert!(why.contains("was terminated by signal 9"), "{why}");
}

#[tokio::test]
async fn no_parameter_can_name_a_setting_that_comes_from_the_primary() {
    let primary = Postgres::start(&[]).unwrap();
    let settings = Database::of(&objects_of(&primary.uri()).await).unwrap().settings;
    assert!(settings.contains_key("TimeZone"));
    for (name, value) in settings {
        assert!(Postgresql { parameters: [(name.clone(), value)].into() }.validate().is_err(), "{name}");
    }
}
