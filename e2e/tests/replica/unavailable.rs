//! What a node cannot hold fails only the queries that need it, and `tailrace.unavailable` lists it.

use std::{fs, process::Command};

use anyhow::Result;
use tailrace_e2e::{Session, Tailrace};
use tailrace_testkit::{output, pg_bin, scratch};

use crate::fixtures::{CHANGE_NOTES, NOTES, mentions, primary_with};

const LIST: &str = "SELECT kind, name FROM tailrace.unavailable";

#[test]
fn an_extension_without_its_library_fails_alone_until_that_is_installed() -> Result<()> {
    let folder = scratch()?;
    let installed = output(Command::new(pg_bin().join("pg_config")).arg("--pkglibdir"))? + "/seg.so";
    let library = folder.path().join("seg_copy.so").display().to_string();
    fs::copy(&installed, &library)?;
    let primary = primary_with(&format!(
        "{NOTES}
         CREATE EXTENSION seg;
         UPDATE pg_proc SET probin = '{library}' WHERE probin = '$libdir/seg';
         CREATE TABLE readings (id serial PRIMARY KEY, span seg);
         CREATE INDEX by_span ON readings (span);
         INSERT INTO readings VALUES (1, '1 .. 2');
         CREATE VIEW spans AS SELECT span FROM readings;
         CREATE VIEW sizes AS SELECT seg_size(span::text::seg) FROM spans;"
    ))?;
    // Loaded at its start, the library stays with the primary when the file is gone.
    primary.configure(&[&format!("shared_preload_libraries = '{library}'")])?;
    primary.control(&["restart"])?;
    fs::remove_file(&library)?;

    let replica = Tailrace::attach(&primary)?.expecting(&["seg_copy.so"]);
    let session = replica.session()?;
    let want = [
        "extension|seg",
        "index|public.by_span",
        "index|public.readings_pkey",
        "table|public.readings",
        "view|public.sizes",
        "view|public.spans",
    ];
    assert_eq!(session.rows(&format!("{LIST} WHERE reason LIKE '%{library}%not installed%'"))?, want);
    assert_eq!(session.rows(LIST)?, want);
    for query in ["TABLE readings", "TABLE sizes", "SELECT '1'::seg"] {
        mentions(&session.refusal(query)?, &["58P01", &library, "not installed", "tailrace.unavailable"])?;
    }

    primary.sql(&format!(
        "{CHANGE_NOTES} INSERT INTO readings VALUES (2, '3'); ALTER TABLE readings ADD n int;"
    ))?;
    replica.sync()?;
    replica.same("TABLE notes; TABLE marks")?;

    fs::copy(&installed, &library)?;
    replica.same("TABLE readings; TABLE sizes")?;
    assert_eq!(session.rows(LIST)?, [""; 0]);
    replica.finish()
}

#[test]
fn foreign_tables_lacking_locales_and_what_is_left_out_fail_alone() -> Result<()> {
    let primary = primary_with(&format!("{NOTES} CREATE ROLE reader LOGIN PASSWORD 'readable';"))?;
    let replica = Tailrace::attach(&primary)?.expecting(&["cache lookup failed for function"]);
    let reader = Session::connect(&replica.uri_of("reader", "readable"))?;
    assert_eq!(reader.rows(LIST)?, [""; 0]);

    primary.sql(&format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE SERVER elsewhere FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '{}');
         CREATE USER MAPPING FOR PUBLIC SERVER elsewhere;
         CREATE FOREIGN TABLE remote (id int) SERVER elsewhere;
         CREATE VIEW over_remote AS TABLE remote;

         CREATE COLLATION rare (locale = 'C.UTF-8');
         CREATE TABLE words (word text COLLATE rare);
         INSERT INTO words VALUES ('b'), ('a');
         UPDATE pg_collation SET collcollate = 'tlh_AQ.UTF-8', collctype = 'tlh_AQ.UTF-8' WHERE collname = 'rare';

         CREATE FUNCTION tailrace.is_open(int) RETURNS boolean LANGUAGE sql RETURN true;
         CREATE POLICY guarded ON marks USING (tailrace.is_open(n));
         ALTER TABLE marks ENABLE ROW LEVEL SECURITY;
         GRANT SELECT ON ALL TABLES IN SCHEMA public TO reader;",
        primary.port
    ))?;
    replica.sync()?;
    for (cause, want) in [
        ("user mapping", "foreign table|public.remote\nserver|elsewhere\nview|public.over_remote"),
        ("tlh_AQ.UTF-8", "collation|public.rare\ntable column|public.words.word"),
        ("leave out", "policy|guarded on public.marks"),
    ] {
        assert_eq!(reader.sql(&format!("{LIST} WHERE reason LIKE '%{cause}%'"))?, want);
    }
    mentions(&reader.refusal("TABLE over_remote")?, &["user mapping"])?;
    mentions(&reader.refusal("TABLE words ORDER BY word")?, &["locale", "tlh_AQ.UTF-8"])?;
    mentions(&reader.refusal("TABLE marks")?, &["leave out", "tailrace.unavailable"])?;
    assert_eq!(reader.sql("SELECT word FROM words ORDER BY word COLLATE \"C\"")?, "a\nb");
    replica.same("TABLE notes; TABLE marks")?;
    replica.finish()
}
