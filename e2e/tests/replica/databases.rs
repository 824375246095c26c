//! Databases as they come: other encodings, locales and versions.

use std::{fs, path::Path};

use anyhow::Result;
use tailrace_e2e::{Tailrace, run_to_end, sqlstate};
use tailrace_testkit::{Need, PASSWORD, Postgres, psql, scratch};

use crate::fixtures::{command, locales_with, mentions, one_problem, primary_with};

const WORDS: &str = "
    CREATE TABLE words (word text PRIMARY KEY);
    INSERT INTO words VALUES ('apple'), ('Banana'), ('ängel'), ('zebra'), ('_x'), ('a b'), ('ab')";
const IN_ORDER: &str = "SELECT word, upper(word) FROM words WHERE word > 'ab' ORDER BY word";

/// `text` is SQL for a string with characters that are not ASCII.
fn follows_text(primary: &Postgres, text: &str) -> Result<Tailrace> {
    primary.sql(&format!(
        r#"CREATE TYPE "größe" AS ENUM ('groß', 'klein'); CREATE TYPE pair AS (a text, b "größe");
           CREATE TABLE "tâble" ("clé" text PRIMARY KEY, size "größe", list text[], nested pair, padded char(9), tree jsonb);
           CREATE TABLE keyless (a text, loud text GENERATED ALWAYS AS (a || 'é') STORED);
           INSERT INTO "tâble" SELECT {text} || g, 'groß', ARRAY[{text}], ({text}, 'groß')::pair, {text}, '{{"é": 1}}'
           FROM generate_series(1, 50) g;
           INSERT INTO keyless VALUES ({text}), ({text}), ('a'); ANALYZE"#
    ))?;
    let replica = Tailrace::attach(primary)?;
    primary.sql(&format!(
        r#"UPDATE "tâble" SET size = 'klein' WHERE "clé" LIKE '%1'; DELETE FROM "tâble" WHERE "clé" = {text} || 2;
           ALTER TABLE keyless ADD "après" text DEFAULT 'déjà'; UPDATE keyless SET a = a || {text}"#
    ))?;
    replica.sync()?;
    replica.same(&format!(
        r#"SELECT convert_to(t::text, getdatabaseencoding()), length("clé") FROM "tâble" t ORDER BY "clé";
           SELECT convert_to(k::text, getdatabaseencoding()) FROM keyless k ORDER BY 1;
           SELECT size, tree FROM "tâble" WHERE "clé" = {text} || 3;
           SELECT count(*) FROM "tâble" WHERE "clé" LIKE '%_1' AND size = 'klein' AND padded = {text};
           SHOW server_encoding"#
    ))?;
    assert_eq!(replica.sql("SELECT table_name FROM tailrace.tables ORDER BY 1")?, "keyless\ntâble");
    assert!(!replica.log().contains("copied again"), "{}", replica.log());
    Ok(replica)
}

#[test]
fn latin1_is_stored_as_it_is_and_converted_for_each_client() -> Result<()> {
    let primary = Postgres::start_in(&["--encoding=LATIN1", "--locale=C"], None)?;
    let replica = follows_text(&primary, "'ÿé'")?;
    primary.sql(
        "CREATE TABLE more AS SELECT '<a>é</a>'::xml x, '=r/postgres'::aclitem; INSERT INTO more TABLE more",
    )?;
    replica.same_tables()?;
    primary.sql(r#"INSERT INTO more VALUES ('<?xml version="1.0" standalone="yes"?><a/>')"#)?;
    replica.sync()?;
    replica.same("SELECT format('%s', x) FROM more ORDER BY 1")?;
    // A keyless row is found by its bytes, which have the encoding in them.
    primary.sql("CREATE TABLE lists (list aclitem[])")?;
    replica.until("the stream is text", || Ok(replica.log().contains("continues as text")))?;
    primary.sql("UPDATE more SET aclitem = NULL")?;
    replica.same_tables()?;
    assert_eq!(
        sqlstate(&replica.sql("SELECT * FROM tailrace_graph.connected_components('g')").unwrap_err()),
        Some("0A000")
    );
    replica.finish()
}

#[test]
fn sql_ascii_rows_may_hold_any_bytes() -> Result<()> {
    let primary = Postgres::start_in(&["--encoding=SQL_ASCII", "--locale=C"], None)?;
    follows_text(&primary, r"convert_from('\xff80e9', 'SQL_ASCII')")?.finish()
}

/// Neither byte has a character in WIN1252, and together they are not UTF-8.
#[test]
fn roles_comments_and_functions_keep_bytes_that_are_in_no_encoding() -> Result<()> {
    for encoding in ["--encoding=SQL_ASCII", "--encoding=WIN1252"] {
        let primary = Postgres::start_in(&[encoding, "--locale=C"], None)?;
        let define = |name| {
            format!(
                r"CREATE TABLE {name} (); COMMENT ON TABLE {name} IS E'\x81\x8d';
                  CREATE FUNCTION {name}() RETURNS text LANGUAGE sql AS E'SELECT ''\x81\x8d''';
                  DO E'BEGIN CREATE ROLE {name}\x81; ALTER ROLE {name}\x81 SET app.word = ''\x8d''; END'"
            )
        };
        primary.sql(&define("early"))?;
        let replica = Tailrace::attach(&primary)?;
        primary.sql(&define("late"))?;
        replica.sync()?;
        replica.same(
            "SELECT md5(early()), md5(late()), md5(obj_description('late'::regclass));
             SELECT md5(rolname), md5(rolconfig::text) FROM pg_roles WHERE oid >= 16384 ORDER BY oid",
        )?;
        replica.finish()?;
    }
    Ok(())
}

#[test]
fn roles_may_have_been_named_in_another_encoding() -> Result<()> {
    let primary =
        primary_with(&format!("{WORDS}; CREATE DATABASE old ENCODING LATIN1 LOCALE 'C' TEMPLATE template0"))?;
    let old = primary.uri_of("postgres", PASSWORD, "old");
    psql(&old, r#"CREATE ROLE U&"jos\00E9""#)?;
    let replica = Tailrace::attach(&primary)?;
    psql(&old, r#"CREATE ROLE U&"jos\00E8""#)?;
    primary.sql("DELETE FROM words WHERE word = 'ab'")?;
    replica.same_tables()?;
    replica.same("SELECT count(*) FROM pg_roles WHERE oid >= 16384")?;
    replica.finish()
}

#[test]
fn a_database_and_a_user_may_have_odd_names() -> Result<()> {
    let primary = primary_with(&format!(
        r#"CREATE USER "o'dd é\" SUPERUSER PASSWORD '{PASSWORD}';
           CREATE DATABASE "a/b ""é'\" ENCODING LATIN1 LOCALE 'C' TEMPLATE template0"#
    ))?;
    let login = format!(r#"host=127.0.0.1 user='o\'dd é\\' password={PASSWORD} dbname='a/b "é\'\\' port="#);
    let source = format!("{login}{}", primary.port);
    psql(&source, WORDS)?;
    let replica = Tailrace::run(&primary)?.with("--source", format!("{source}\n")).started()?;
    let node = format!("{login}{}", replica.flag("--listen").trim_start_matches("127.0.0.1:"));
    replica.until("it has the rows", || Ok(psql(&node, IN_ORDER)? == psql(&source, IN_ORDER)?))?;
    replica.finish()
}

#[test]
fn a_node_sorts_as_the_primary_does_or_refuses() -> Result<()> {
    let folder = scratch()?;
    let [english, swedish] = ["en_US", "sv_SE"].map(|name| folder.path().join(name));
    locales_with("en_US", &english)?;
    locales_with("sv_SE", &swedish)?;
    let node_with = |primary: &Postgres, locales: &Path| {
        anyhow::Ok(Tailrace::run(primary)?.with_env("LOCPATH", locales.to_string_lossy()))
    };

    let primary = Postgres::start_in(
        &["--encoding=UTF8", "--locale=C.UTF-8", "--lc-collate=xx_XX.UTF-8"],
        Some(&english),
    )?;
    primary.sql(WORDS)?;
    let replica = node_with(&primary, &english)?.synced()?;
    replica.same(IN_ORDER)?;
    replica.finish()?;
    let refusal = run_to_end(&mut Tailrace::run(&primary)?.command())?.failure()?;
    one_problem(&refusal, &["cannot sort text as the primary does", "xx_XX.UTF-8"], &["locales-all"])?;

    // Another collation than the default fails only where it is used.
    let primary = Postgres::start_in(&["--encoding=UTF8", "--locale=C.UTF-8"], Some(&english))?;
    let replica = node_with(&primary, &swedish)?.synced()?;
    primary.sql(&format!(
        "CREATE COLLATION own (locale = 'xx_XX.UTF-8'); {}",
        WORDS.replace("text PRIMARY KEY", "text COLLATE own")
    ))?;
    replica.sync()?;
    replica.same("SELECT word FROM words")?;
    mentions(&format!("{:#}", replica.sql(IN_ORDER).unwrap_err()), &["xx_XX.UTF-8 as the primary sorts it"])?;
    assert_eq!(replica.sql("SELECT name FROM tailrace.unavailable WHERE kind = 'collation'")?, "public.own");
    replica.expecting(&["xx_XX.UTF-8 as the primary sorts it"]).finish()
}

fn sorts_alike(locale: &[&str]) -> Result<()> {
    let primary = Postgres::start_in(&[&["--encoding=UTF8", "--locale=C.UTF-8"], locale].concat(), None)?;
    primary.sql(WORDS)?;
    let replica = Tailrace::attach(&primary)?;
    replica.same(IN_ORDER)?;
    replica.finish()
}

#[test]
fn icu_may_provide_the_default_collation() -> Result<()> {
    if Need::Version(15).is_unmet() || Need::Icu.is_unmet() {
        return Ok(());
    }
    sorts_alike(&["--locale-provider=icu", "--icu-locale=sv"])
}

#[test]
fn icu_rules_and_the_builtin_provider_are_followed() -> Result<()> {
    if Need::Version(17).is_unmet() || Need::Icu.is_unmet() {
        return Ok(());
    }
    sorts_alike(&["--locale-provider=icu", "--icu-locale=en", "--icu-rules=&z < b"])?;
    sorts_alike(&["--locale-provider=builtin", "--builtin-locale=C.UTF-8"])
}

#[test]
fn another_version_or_encoding_is_refused() -> Result<()> {
    let old = Postgres::start_version(13, &[])?;
    one_problem(
        &run_to_end(&mut Tailrace::run(&old)?.command())?.failure()?,
        &["PostgreSQL 13"],
        &["14", "18"],
    )?;
    let japanese = Postgres::start_in(&["--encoding=EUC_JP", "--locale=C"], None)?;
    one_problem(&run_to_end(&mut Tailrace::run(&japanese)?.command())?.failure()?, &["EUC_JP"], &["UTF8"])
}

#[test]
fn a_keyless_table_with_a_virtual_column_is_never_published_unawares() -> Result<()> {
    if Need::Version(18).is_unmet() {
        return Ok(());
    }
    let table = |name| format!("CREATE TABLE {name} (a int, b int GENERATED ALWAYS AS (a + 1) VIRTUAL);");
    let primary = primary_with(&table("early"))?;
    mentions(&command(&["check", "--source", &primary.uri()])?.failure()?, &["virtual", "public.early"])?;
    let mut replica = Tailrace::run(&primary)?;
    one_problem(&run_to_end(&mut replica.command())?.failure()?, &["public.early"], &["primary key"])?;
    primary.sql("DELETE FROM early; ALTER TABLE early ADD PRIMARY KEY (a)")?;

    replica = Tailrace::attach(&primary)?;
    primary.sql(&format!("{} INSERT INTO late VALUES (1)", table("late")))?;
    primary.sql(
        "CREATE TABLE whole (a int) PARTITION BY RANGE (a); CREATE TABLE part PARTITION OF whole DEFAULT;
         ALTER TABLE whole ADD b int GENERATED ALWAYS AS (a + 1) VIRTUAL;
         CREATE UNIQUE INDEX chosen ON early (a); ALTER TABLE early REPLICA IDENTITY USING INDEX chosen;
         DELETE FROM early; DROP INDEX chosen",
    )?;
    let warned = ["publishes public.late", "publishes public.part", "publishes public.early"];
    mentions(&fs::read_to_string(primary.log_path())?, &warned)?;
    replica.same_tables()?;
    replica.finish()
}
