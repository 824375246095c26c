//! A node whose machine sorts the default collation otherwise than the primary's.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::Result;
use tailrace_e2e::{Tailrace, run_to_end, sqlstate, tailrace};
use tailrace_testkit::{Need, Postgres, major_version, scratch};

use crate::fixtures::{copy_folder, locales_with, mentions};

/// English has `ängel` before `zebra`, Swedish after it, and bytes have `Banana` first.
const SCHEMA: &str = r#"
    CREATE TABLE words (id int UNIQUE, word text PRIMARY KEY, kind varchar(9), code char(6), tags text[], tree jsonb);
    INSERT INTO words
    SELECT g, stem || g, stem, stem, ARRAY[stem, 'x' || g % 7], jsonb_build_object('k', stem)
    FROM generate_series(1, 600) g, LATERAL (SELECT ('{apple,Banana,ängel,zebra}'::text[])[g % 4 + 1]) s (stem);
    CREATE TABLE kinds AS SELECT DISTINCT kind FROM words WHERE kind <> 'apple' UNION ALL VALUES ('öl'), ('öl');
    CREATE TABLE listed (id int, kind text) PARTITION BY RANGE (id);
    CREATE TABLE listed_all PARTITION OF listed DEFAULT PARTITION BY LIST (kind);
    CREATE TABLE listed_a PARTITION OF listed_all FOR VALUES IN ('apple', 'ängel');
    CREATE TABLE listed_b PARTITION OF listed_all FOR VALUES IN ('Banana');
    CREATE TABLE listed_z PARTITION OF listed_all FOR VALUES IN ('zebra');
    INSERT INTO listed SELECT id, kind FROM words;
    CREATE TABLE halves (word text) PARTITION BY RANGE (word);
    CREATE TABLE low PARTITION OF halves FOR VALUES FROM (MINVALUE) TO ('m');
    CREATE TABLE high PARTITION OF halves FOR VALUES FROM ('m') TO (MAXVALUE);
    INSERT INTO halves SELECT word FROM words;
    CREATE TYPE span AS RANGE (subtype = text);
    CREATE FUNCTION precedes(a text, b text) RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN a < b; END';
    CREATE FUNCTION lenient(a text, b text) RETURNS bool IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN a < b; EXCEPTION WHEN OTHERS THEN RETURN NULL; END';
    CREATE FUNCTION first_words() RETURNS SETOF text STABLE LANGUAGE sql AS 'SELECT word FROM words ORDER BY 1 LIMIT 3';
    ANALYZE"#;

const ANSWERED: &[&str] = &[
    "SELECT * FROM words WHERE word = 'ängel2' OR word IN ('apple4', 'zebra3')",
    "SELECT id FROM words WHERE word LIKE 'än%' AND word ~ '^än.*1' AND word ILIKE 'ÄN%' AND kind <> 'apple'",
    "SELECT upper(word) FROM words ORDER BY id DESC LIMIT 5",
    r#"SELECT word FROM words ORDER BY word COLLATE "C" LIMIT 5"#,
    "SELECT kind, code, count(*) FROM words GROUP BY 1, 2",
    "SELECT kind, code, count(*) FROM words GROUP BY CUBE (1, 2)",
    "SELECT kind FROM words GROUP BY 1 ORDER BY min(id)",
    "SELECT DISTINCT word FROM words",
    "SELECT count(DISTINCT kind), count(DISTINCT code) FROM words",
    "SELECT kind FROM words UNION SELECT kind FROM kinds EXCEPT SELECT 'zebra'",
    "SELECT id FROM words JOIN kinds USING (kind)",
    "SELECT id, kind FROM words FULL JOIN kinds USING (kind)",
    "SELECT count(*) FROM words a JOIN words b USING (word)",
    "SELECT id FROM words WHERE kind IN (SELECT kind FROM kinds)",
    "SELECT id, rank() OVER (PARTITION BY kind ORDER BY id) FROM words ORDER BY id",
    "SELECT id FROM words WHERE tags && '{ängel,zebra}' AND 'x1' = ANY (tags)",
    r#"SELECT id FROM words WHERE tree = '{"k": "ängel"}' AND tree <> '{"k": "zebra"}' AND tree ? 'k'"#,
    "SELECT kind, count(*) FROM listed WHERE kind IN ('ängel', 'Banana') GROUP BY 1",
    "SELECT count(*) FROM listed WHERE kind <> 'zebra'",
];

const REFUSED: &[&str] = &[
    "SELECT word FROM words ORDER BY word",
    "SELECT kind FROM words GROUP BY 1 ORDER BY 1",
    "SELECT count(*) FROM words WHERE word > 'm'",
    "SELECT min(word) FROM words",
    "SELECT max(kind) FROM (SELECT kind FROM words GROUP BY 1) grouped",
    "SELECT greatest(kind, 'm') FROM kinds",
    "SELECT rank() OVER (ORDER BY code) FROM words",
    "SELECT string_agg(word, '' ORDER BY word) FROM words",
    "SELECT array_agg(DISTINCT kind) FROM words",
    "SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY word) FROM words",
    "SELECT id FROM words ORDER BY tags",
    "SELECT id FROM words ORDER BY tree",
    "SELECT k FROM kinds k ORDER BY k",
    "SELECT count(*) FROM words WHERE (kind, id) < ('m', 1)",
    "SELECT count(*) FROM listed WHERE kind < 'b'",
    "SELECT count(*) FROM halves WHERE word = 'ängel2'",
    "SELECT span('a', 'z') @> 'ä'::text",
    "SELECT 'ä' < 'z'",
    "SELECT precedes('ä', 'z')",
    "SELECT lenient('ä', 'z')",
    "SELECT lenient(kind, 'z') FROM kinds",
    "SELECT * FROM first_words()",
];

const SORTING: &str = "SET enable_hashagg = off; SET enable_hashjoin = off; SET enable_nestloop = off;";
const PARALLEL: &str =
    "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;";

/// A primary whose default collation sorts as English, and a folder in which that locale sorts as Swedish.
fn english_primary(folder: &Path, script: &str) -> Result<(Postgres, PathBuf)> {
    let [english, swedish] = ["en_US", "sv_SE"].map(|name| folder.join(name));
    locales_with("en_US", &english)?;
    locales_with("sv_SE", &swedish)?;
    let flags = ["--encoding=UTF8", "--locale=C.UTF-8", "--lc-collate=xx_XX.UTF-8"];
    let primary = Postgres::start_in(&flags, Some(&english))?;
    primary.sql(script)?;
    Ok((primary, swedish))
}

#[test]
fn it_refuses_only_what_depends_on_the_order() -> Result<()> {
    let folder = scratch()?;
    let (primary, swedish) = english_primary(folder.path(), SCHEMA)?;
    let replica = Tailrace::run(&primary)?.with_env("LOCPATH", swedish.to_string_lossy());
    let replica = replica.expecting(&["refuses queries that order text"]).synced()?;
    mentions(&replica.log(), &["sorts the locale xx_XX.UTF-8 otherwise"])?;
    assert_eq!(
        replica.sql("SELECT kind, name FROM tailrace.unavailable")?,
        r#"collation|pg_catalog."default""#
    );

    for settings in ["", SORTING, &format!("{SORTING} {PARALLEL}")] {
        ANSWERED.iter().try_for_each(|query| replica.same(&format!("{settings} {query}")))?;
        let session = replica.session()?;
        session.sql(&format!("{settings} SELECT 1"))?;
        for query in REFUSED {
            mentions(&session.refusal(query)?, &["0A000", "cannot order text", "Run it on the primary"])?;
        }
        assert_eq!(session.sql("SELECT count(DISTINCT kind) FROM kinds")?, "4");
    }
    // Sorted by bytes, the two ranges would not follow each other.
    let merged = format!("{SORTING} SELECT count(*) FROM halves JOIN words USING (word)");
    mentions(&replica.session()?.refusal(&merged)?, &["cannot order text"])?;
    let plan = replica.sql("EXPLAIN SELECT * FROM listed WHERE kind = 'ängel'")?;
    assert!(plan.contains("listed_a") && !plan.contains("listed_z"), "{plan}");

    let proxy = Tailrace::proxy(&replica)?.with_config("proxy: {maxWait: 1m, maxLag: 5m}")?.started()?;
    proxy.await_nodes(1)?;
    // Its first rows are in order by the number alone, and are more than the proxy holds back.
    let late_tie = "SELECT id, repeat(word, 100) FROM words ORDER BY least(id, 598), word";
    for query in
        ["SELECT word FROM words ORDER BY word", "SELECT min(word) FROM words", late_tie, ANSWERED[4]]
    {
        proxy.same(query)?;
    }
    let routes = proxy.routes()?;
    assert_eq!((routes.get("primary/refused"), routes.get("node/read")), (Some(&3), Some(&1)), "{routes:?}");
    proxy.finish()?;
    replica.finish()
}

#[test]
fn check_tells_before_anything_is_installed() -> Result<()> {
    let folder = scratch()?;
    let (primary, swedish) = english_primary(folder.path(), "SELECT 1")?;
    let check = |name: &str, value: &Path| {
        run_to_end(tailrace(&["check", "--source", &primary.uri()])?.env(name, value))
    };

    let alike = check("LOCPATH", &folder.path().join("en_US"))?.success()?;
    assert!(alike.contains("ok      a node can start") && !alike.contains("xx_XX"), "{alike}");
    mentions(
        &check("LOCPATH", &swedish)?.success()?,
        &["advice  this machine sorts the locale xx_XX.UTF-8 otherwise"],
    )?;
    mentions(
        &check("LOCPATH", folder.path())?.failure()?,
        &["MISSED  a node can start", "xx_XX.UTF-8", "locales-all"],
    )?;
    mentions(
        &check("PG_BIN", folder.path())?.success()?,
        &["no node could be tried", "need the locale xx_XX.UTF-8"],
    )?;
    assert_eq!(primary.sql("SELECT to_regnamespace('tailrace') IS NULL")?, "t");
    Ok(())
}

#[test]
fn a_running_node_follows_a_primary_whose_order_changes() -> Result<()> {
    let folder = scratch()?;
    let (primary, swedish) = english_primary(folder.path(), SCHEMA)?;
    let [english, own] = ["en_US", "own"].map(|name| folder.path().join(name));
    copy_folder(&english, &own)?;
    let replica = Tailrace::run(&primary)?.with_env("LOCPATH", own.to_string_lossy());
    let replica = replica.expecting(&["refuses queries that order text", "the primary"]).synced()?;
    replica.same(REFUSED[0])?;

    primary.control(&["stop"])?;
    fs::remove_dir_all(&english)?;
    fs::rename(&swedish, &english)?;
    primary.control(&["start"])?;
    let is_refused = || Ok(replica.sql(REFUSED[0]).is_err_and(|error| sqlstate(&error) == Some("0A000")));
    replica.until("the node refuses the order", is_refused)?;
    replica.same(ANSWERED[4])?;
    replica.finish()
}

#[test]
fn icu_is_refused_in_the_same_way() -> Result<()> {
    if Need::Version(15).is_unmet() || Need::Icu.is_unmet() {
        return Ok(());
    }
    let flags = ["--encoding=UTF8", "--locale=C.UTF-8", "--locale-provider=icu", "--icu-locale=en"];
    let primary = Postgres::start_in(&flags, None)?;
    primary.sql(SCHEMA)?;
    let replica =
        Tailrace::attach(&primary)?.expecting(&["replaced by another", "refuses queries that order text"]);
    // Ingest's open session goes on sorting as English, while the node takes the new name.
    let column = if major_version() < 17 { "daticulocale" } else { "datlocale" };
    primary.sql(&format!("UPDATE pg_database SET {column} = 'sv' WHERE datname = 'app'"))?;
    let is_refused = || Ok(replica.sql(REFUSED[0]).is_err_and(|error| sqlstate(&error) == Some("0A000")));
    replica.until("the node refuses the order", is_refused)?;
    let session = replica.session()?;
    REFUSED.iter().try_for_each(|query| mentions(&session.refusal(query)?, &["cannot order text"]))?;
    replica.same(&format!("{SORTING} {}", ANSWERED[4]))?;
    replica.finish()
}
