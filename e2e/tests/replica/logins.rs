//! Whom the primary refuses, a node refuses: by `pg_hba.conf`, by a connection limit, or by a replaced password.

use std::fs;

use anyhow::Result;
use tailrace_e2e::{READER, Session, Tailrace, eventually, set_up};
use tailrace_testkit::{PASSWORD, Postgres, psql, scratch};

use crate::{
    fixtures::{NOTES, command, mentions, primary_with},
    managed::hide_password_hashes,
};

const OPEN: &str = "host all all all md5";

fn with_users(users: &[&str], more: &str) -> Result<Postgres> {
    let create =
        String::from_iter(users.iter().map(|user| format!("CREATE USER {user} PASSWORD '{PASSWORD}';")));
    primary_with(&format!("{NOTES} {create} {more}"))
}

fn admitted(users: &[&'static str], uri_of: impl Fn(&str) -> String) -> Vec<&'static str> {
    users.iter().copied().filter(|user| psql(&uri_of(user), "SELECT").is_ok()).collect()
}

/// Returns once the primary has tried to load them.
fn load(primary: &Postgres, rules: &str) -> Result<()> {
    let before = primary.sql("SELECT pg_conf_load_time()")?;
    primary.write_file("pg_hba.conf", rules)?;
    primary.control(&["reload"])?;
    eventually("the primary has reloaded", || Ok(primary.sql("SELECT pg_conf_load_time()")? != before))
}

#[test]
fn a_node_admits_whom_the_primarys_rules_admit() -> Result<()> {
    const USERS: &[&str] = &[
        "rejected",
        "member",
        "app",
        "elsewhere",
        "here",
        "tls_only",
        "by_ident",
        "other_db",
        "old_hash",
        "unlisted",
        "named",
        "limited",
    ];
    let primary = with_users(
        USERS,
        &format!(
            r#"CREATE ROLE "the crew" ROLE member; ALTER ROLE limited CONNECTION LIMIT 0;
               SET password_encryption = md5; ALTER ROLE old_hash PASSWORD '{PASSWORD}'"#
        ),
    )?;
    set_up(&primary)?;
    let limited = || anyhow::Ok(Tailrace::run(&primary)?.expecting(&["too many connections"]));
    let replicas = [limited()?.synced()?, limited()?.as_reader(&primary).synced()?];
    let first = format!(
        r#"host all postgres,{READER} all md5
           host all rejected all reject
           host all +"the crew" 127.0.0.0/8 reject
           host sameuser all all md5
           host all elsewhere 192.0.2.0/24 md5
           host all here 127.0.0.1 255.255.255.255 md5
           hostssl all tls_only all md5
           host all by_ident all radius radiusservers=127.0.0.1 radiussecrets=unused radiusports=9
           host postgres,replication other_db all md5
           host all old_hash all scram-sha-256
           host all named localhost md5
           host all rejected,member,by_ident,limited all md5"#
    );
    let second = format!(
        r#"host all postgres,{READER} all md5
           host samerole all all reject
           host all "all","+the crew" all md5
           host "all" all all md5
           host all here all trust # not "all""#
    );
    for (rules, expected) in [(&first, &["app", "here", "named"][..]), (&second, &["here"])] {
        load(&primary, rules)?;
        // The primary would wait for its RADIUS server.
        let asked = Vec::from_iter(USERS.iter().copied().filter(|&user| user != "by_ident"));
        assert_eq!(admitted(&asked, |user| primary.uri_of(user, PASSWORD, "app")), expected);
        for replica in &replicas {
            let at_node = || admitted(USERS, |user| replica.uri_of(user, PASSWORD));
            replica.until("it admits the same users", || Ok(at_node() == expected))?;
        }
    }
    assert!(psql(&replicas[0].uri_of("here", "wrong"), "SELECT").is_err());
    primary.sql("ALTER DATABASE app CONNECTION LIMIT 0")?;
    replicas[0]
        .until("the limit holds", || Ok(psql(&replicas[0].uri_of("here", PASSWORD), "SELECT").is_err()))?;
    primary.sql("ALTER DATABASE app CONNECTION LIMIT -1")?;
    replicas.into_iter().try_for_each(Tailrace::finish)
}

#[test]
fn a_file_that_the_primary_has_not_loaded_admits_nobody() -> Result<()> {
    const USERS: &[&str] = &["ann", "bob"];
    let primary = with_users(USERS, "")?;
    load(&primary, &format!("host all bob all reject\n{OPEN}"))?;
    let mut replica = Tailrace::attach(&primary)?;
    let at = |replica: &Tailrace| admitted(USERS, |user| replica.uri_of(user, PASSWORD));
    let restarted = |replica: &mut Tailrace, table: &str| {
        replica.stop()?;
        primary.sql(&format!("CREATE TABLE {table} ()"))?;
        replica.start()?;
        replica.sync()
    };

    // A file's time is known to the second.
    eventually("the file is newer than its last load", || {
        primary.write_file("pg_hba.conf", OPEN)?;
        Ok(primary.sql("SELECT (pg_stat_file('pg_hba.conf')).modification > pg_conf_load_time()")? == "t")
    })?;
    restarted(&mut replica, "one")?;
    assert_eq!(at(&replica), ["ann"]);
    mentions(
        &command(&["check", "--source", &primary.uri()])?.stdout,
        &["MISSED  pg_hba.conf", "pg_reload_conf"],
    )?;
    let new = Tailrace::run(&primary)?.expecting(&["rules in force are unknown"]).synced()?;
    assert_eq!(at(&new), [""; 0]);

    load(&primary, &format!("{OPEN}\nnonsense"))?;
    restarted(&mut replica, "two")?;
    assert_eq!(at(&replica), ["ann"]);

    load(&primary, OPEN)?;
    for replica in [replica, new] {
        replica.until("both can log in", || Ok(at(&replica) == USERS))?;
        replica.finish()?;
    }
    Ok(())
}

#[test]
fn nor_does_a_list_of_users_that_it_has_not_loaded() -> Result<()> {
    let primary = with_users(&["ann"], "")?;
    primary.write_file("staff", "postgres")?;
    load(&primary, "host all @staff all md5")?;
    eventually("the list is newer than its last load", || {
        primary.write_file("staff", "postgres,ann")?;
        Ok(primary.sql("SELECT (pg_stat_file('staff')).modification > pg_conf_load_time()")? == "t")
    })?;
    let replica = Tailrace::run(&primary)?.expecting(&["rules in force are unknown"]).synced()?;
    assert_eq!(admitted(&["ann"], |user| replica.uri_of(user, PASSWORD)), [""; 0]);
    replica.finish()
}

#[test]
fn a_listed_password_ends_when_the_primary_replaces_it() -> Result<()> {
    const USERS: &[&str] = &["plain", "scram", "md5", "removed", "kept"];
    let primary =
        with_users(USERS, &format!("SET password_encryption = md5; ALTER ROLE md5 PASSWORD '{PASSWORD}'"))?;
    load(&primary, OPEN)?;
    set_up(&primary)?;
    hide_password_hashes(&primary)?;
    let folder = scratch()?;
    let file = folder.path().join("passwords");
    let hashes = primary
        .sql("SELECT rolname || ':' || rolpassword FROM pg_authid WHERE rolname IN ('scram', 'md5')")?;
    let plain = ["postgres", "plain", "removed", "kept"].map(|user| format!("{user}:{PASSWORD}\n")).concat();
    fs::write(&file, plain + &hashes)?;
    let listing = || {
        anyhow::Ok(
            Tailrace::run(&primary)?
                .with("--passwords", file.to_string_lossy())
                .expecting(&["does not count"]),
        )
    };
    let replicas = [listing()?.synced()?, listing()?.as_reader(&primary).synced()?];
    let at = |replica: &Tailrace| admitted(USERS, |user| replica.uri_of(user, PASSWORD));
    assert_eq!([at(&replicas[0]), at(&replicas[1])], [USERS; 2]);

    primary.sql(
        "ALTER ROLE plain PASSWORD 'new'; ALTER ROLE scram PASSWORD 'new'; ALTER ROLE removed PASSWORD NULL;
         SET password_encryption = md5; ALTER ROLE md5 PASSWORD 'new'",
    )?;
    for replica in &replicas {
        replica.until("the old passwords are refused", || Ok(at(replica) == ["kept"]))?;
    }
    fs::write(&file, format!("postgres:{PASSWORD}\nplain:new"))?;
    for replica in replicas {
        replica
            .until("the new one counts", || Ok(Session::connect(&replica.uri_of("plain", "new")).is_ok()))?;
        replica.finish()?;
    }
    Ok(())
}
