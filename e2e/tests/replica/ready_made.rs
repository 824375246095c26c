//! A node starts from the ready-made cluster if it can, and from initdb if it cannot.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{PermissionsExt, symlink},
    path::PathBuf,
    process::Command,
};

use anyhow::{Context, Result};
use tailrace_e2e::{Tailrace, run_to_end};
use tailrace_testkit::{Need, PASSWORD, Postgres, major_version, output, pg_bin, psql, scratch};

use crate::fixtures::{NOTES, mentions, one_problem, primary_with};

/// The agent's password hash, and the nonce behind the salts of roles that do not exist.
fn secrets(node: &Tailrace) -> Result<[String; 2]> {
    let hash = node.sql("SELECT rolpassword FROM pg_authid WHERE rolname = 'pg_tailrace'")?;
    let mut command = Command::new(pg_bin().join("pg_controldata"));
    let control = output(command.arg(node.sql("SHOW data_directory")?).env("LC_ALL", "C"))?;
    let nonce = control.lines().find(|line| line.contains("nonce")).context("there is no nonce")?;
    Ok([hash, nonce.to_owned()])
}

fn ready_made_of(node: &Tailrace) -> PathBuf {
    node.data_dir().with_file_name(format!("lib/tailrace/pg{}/tailrace.cluster", major_version()))
}

/// The same file with one change inside, and a checksum to match.
fn altered(file: &[u8], from: &[u8], to: &[u8]) -> Result<Vec<u8>> {
    let mut body = file[..file.len() - 4].to_vec();
    let at = body.windows(from.len()).position(|found| found == from).context("there is nothing to alter")?;
    body[at..][..to.len()].copy_from_slice(to);
    body.extend(crc32fast::hash(&body).to_le_bytes());
    Ok(body)
}

#[test]
fn nodes_need_no_initdb_in_any_locale_and_share_no_secret() -> Result<()> {
    if Need::Version(15).is_unmet() || Need::Icu.is_unmet() {
        return Ok(());
    }
    let primary = Postgres::start(&[])?;
    psql(
        &primary.uri_of("postgres", PASSWORD, "postgres"),
        "DROP DATABASE app;
         CREATE DATABASE app TEMPLATE template0 LOCALE 'C' LOCALE_PROVIDER icu ICU_LOCALE 'sv'",
    )?;
    primary.sql("CREATE TABLE wörter (word text); INSERT INTO wörter VALUES ('ä'), ('z'), ('B'), ('a')")?;
    let only_postgres = scratch()?;
    symlink(pg_bin().join("postgres"), only_postgres.path().join("postgres"))?;
    let start = |node: Tailrace| node.with_env("PG_BIN", only_postgres.path().display().to_string()).synced();
    let first = start(Tailrace::run(&primary)?)?;
    let second = start(Tailrace::serve(&first)?.installed_for_a_user()?)?;

    for node in [&first, &second] {
        assert_eq!(node.sql("SELECT word, octet_length(word) FROM wörter ORDER BY 1")?, "a|1\nB|1\nz|1\nä|2");
    }
    for (one, other) in secrets(&first)?.iter().zip(&secrets(&second)?) {
        assert_ne!(one, other);
    }
    second.finish()?;
    first.finish()
}

#[test]
fn a_cluster_that_is_missing_or_unfit_is_replaced_by_initdb() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let ingest = Tailrace::ingest(&primary)?.started()?;
    let mut node = Tailrace::serve(&ingest)?.installed_for_a_user()?;
    let file = ready_made_of(&node);
    let good = fs::read(&file)?;
    let version_file = |major: u32| format!("PG_VERSION\x03\0\0\0{major}").into_bytes();
    let cases = [
        (None, 0, "No such file"),
        (Some(good[..good.len() / 2].to_vec()), 0o644, "damaged"),
        (Some(good.clone()), 0o666, "other users can write"),
        (Some(altered(&good, b"--wal-segsize=1", b"--wal-segsize=2")?), 0o644, "another version of Tailrace"),
        (Some(altered(&good, &version_file(major_version()), &version_file(13))?), 0o644, "incompatible"),
    ];
    fs::remove_file(&file)?;
    for (contents, mode, cause) in cases {
        if let Some(contents) = contents {
            fs::write(&file, contents)?;
            fs::set_permissions(&file, Permissions::from_mode(mode))?;
        }
        let logged = node.log().len();
        node.start()?;
        node.same_tables()?;
        mentions(&node.log()[logged..], &["runs initdb", cause])?;
        node.stop()?;
    }
    node.finish()?;
    ingest.finish()
}

#[test]
fn a_node_without_the_primarys_locale_says_so() -> Result<()> {
    // The primary must really have it, or it would refuse ingest's next connection.
    let locales = scratch()?;
    for name in ["C.UTF-8", "tlh_AQ.UTF-8"] {
        symlink("/usr/lib/locale/C.utf8", locales.path().join(name))?;
    }
    let flags = ["--encoding=UTF8", "--locale=C.UTF-8", "--lc-collate=tlh_AQ.UTF-8"];
    let primary = Postgres::start_in(&flags, Some(locales.path()))?;
    let running = Tailrace::ingest(&primary)?.started()?;
    let text = run_to_end(&mut Tailrace::serve(&running)?.command())?.failure()?;
    one_problem(&text, &["locale", "tlh_AQ.UTF-8"], &["locales-all"])?;
    running.finish()
}
