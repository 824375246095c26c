//! A start that cannot work ends with one message, which names the cause and the fix.

use std::{
    fs::{self, Permissions},
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    thread,
    time::Duration,
};

use anyhow::Result;
use tailrace_e2e::{Tailrace, run_to_end};
use tailrace_testkit::{Postgres, scratch};

use crate::fixtures::{CHANGE_NOTES, NOTES, one_problem, primary_with, traces};

fn refused(replica: &Tailrace, cause: &[&str], fix: &[&str]) -> Result<String> {
    let text = run_to_end(&mut replica.command())?.failure()?;
    one_problem(&text, cause, fix)?;
    Ok(text)
}

/// A slot that nobody reads would keep WAL for ever.
fn assert_untouched(primary: &Postgres) -> Result<()> {
    assert_eq!(traces(primary)?, "");
    Ok(())
}

#[test]
fn a_wrong_password() -> Result<()> {
    let primary = Postgres::start(&[])?;
    let replica =
        Tailrace::run(&primary)?.with("--source", primary.uri_of("postgres", "not-the-secret", "app"));
    let text = refused(&replica, &["password"], &["password"])?;
    assert!(!text.contains("not-the-secret"), "{text}");
    Ok(())
}

#[test]
fn an_unreachable_primary() -> Result<()> {
    let primary = Postgres::start(&[])?;
    primary.control(&["stop"])?;
    refused(&Tailrace::run(&primary)?, &["127.0.0.1", &primary.port.to_string()], &["port"]).map(drop)
}

#[test]
fn wal_level_replica() -> Result<()> {
    let primary = Postgres::start(&["wal_level = replica"])?;
    refused(&Tailrace::run(&primary)?, &["wal_level"], &["logical", "restart"])?;
    assert_untouched(&primary)
}

#[test]
fn any_standby_would_be_synchronous() -> Result<()> {
    let primary = Postgres::start(&[])?;
    // Set at the start, it would hold up CREATE DATABASE.
    primary.configure(&["synchronous_standby_names = '*'"])?;
    primary.control(&["restart"])?;
    refused(&Tailrace::run(&primary)?, &["synchronous_standby_names"], &["name"])?;
    assert_untouched(&primary)
}

#[test]
fn a_used_port() -> Result<()> {
    let primary = Postgres::start(&[])?;
    let squatter = TcpListener::bind("127.0.0.1:0")?;
    let address = squatter.local_addr()?.to_string();
    for flag in ["--listen", "--api-listen", "--metrics-listen"] {
        refused(&Tailrace::run(&primary)?.with(flag, &address), &[&address], &[flag])?;
    }
    assert_untouched(&primary)
}

#[test]
fn a_port_that_a_dying_server_still_holds_is_waited_for() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let mut replica = Tailrace::run(&primary)?;
    let squatter = TcpListener::bind(replica.flag("--listen"))?;
    replica.start()?;
    thread::sleep(Duration::from_secs(4));
    drop(squatter);
    replica.sync()?;
    replica.finish()
}

#[test]
fn an_unwritable_folder() -> Result<()> {
    let primary = Postgres::start(&[])?;
    let read_only = scratch()?;
    fs::write(read_only.path().join("file"), "")?;
    fs::set_permissions(read_only.path(), Permissions::from_mode(0o555))?;
    // Root can write anywhere.
    let mut replica = Tailrace::run(&primary)?.installed_for_a_user()?;
    let outcome = ["", "/new", "/file"].iter().try_for_each(|below| {
        let folder = format!("{}{below}", read_only.path().display());
        replica.set("--data-dir", &folder);
        refused(&replica, &[&folder], &["--data-dir"]).map(drop)
    });
    fs::set_permissions(read_only.path(), Permissions::from_mode(0o755))?;
    outcome?;
    assert_untouched(&primary)
}

#[test]
fn a_bad_config_file() -> Result<()> {
    let primary = Postgres::start(&[])?;
    for (yaml, named) in [("copyWorker: 2", "copyWorker"), ("writeCacheSize: 1Ki", "writeCacheSize")] {
        refused(&Tailrace::run(&primary)?.with_config(yaml)?, &[named], &[])?;
    }
    assert_untouched(&primary)
}

#[test]
fn a_second_process_on_the_same_folder() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let folder = replica.flag("--data-dir");
    for second in [Tailrace::run(&primary)?, Tailrace::ingest(&primary)?, Tailrace::serve(&replica)?] {
        refused(&second.with("--data-dir", folder), &[folder], &["--data-dir"])?;
    }
    primary.sql(CHANGE_NOTES)?;
    replica.same_tables()?;
    replica.finish()
}
