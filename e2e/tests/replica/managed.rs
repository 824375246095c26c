//! Primaries on which Tailrace is no superuser.

use std::fs;

use anyhow::Result;
use tailrace_e2e::{READER, Session, Tailrace, eventually, run_to_end, set_up, sqlstate};
use tailrace_testkit::{Need, PASSWORD, Postgres, psql, scratch};

use crate::fixtures::{CHANGE_NOTES, NOTES, command, mentions, one_problem, primary_with, traces};

fn reader_uri(primary: &Postgres) -> String {
    primary.uri_of(READER, PASSWORD, "app")
}

fn misses(primary: &Postgres, flags: &[&str]) -> Result<Vec<String>> {
    let checked = command(&[&["check", "--source", &reader_uri(primary)], flags].concat())?;
    let missed = Vec::from_iter(
        checked.stdout.lines().filter_map(|line| Some(line.strip_prefix("MISSED  ")?.to_owned())),
    );
    assert_eq!(checked.status.success(), missed.is_empty(), "{checked:?}");
    Ok(missed)
}

fn names(misses: &[String]) -> Vec<&str> {
    misses.iter().filter_map(|miss| miss.split(':').next()).collect()
}

/// Leaves the role its tables, and no catalog that is closed to the public.
pub fn hide_password_hashes(primary: &Postgres) -> Result<()> {
    let script = format!(
        "REVOKE pg_read_all_data FROM {READER}; GRANT SELECT ON ALL TABLES IN SCHEMA public, information_schema TO {READER};
         ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO {READER}"
    );
    primary.sql(&script).map(drop)
}

#[test]
fn check_names_each_thing_that_the_role_lacks() -> Result<()> {
    let primary = primary_with(&format!(
        "{NOTES} CREATE USER {READER} PASSWORD '{PASSWORD}'; ALTER USER {READER} SET TimeZone = 'Asia/Tokyo';
         ALTER USER {READER} IN DATABASE postgres SET DateStyle = 'German'"
    ))?;
    let missed = misses(&primary, &[])?;
    assert_eq!(
        names(&missed),
        ["REPLICATION", "BYPASSRLS", "setup", "read rights", "the role's settings", "passwords"]
    );
    mentions(&missed.concat(), &["schema tailrace is missing", "public.marks, public.notes", "TimeZone"])?;
    let refusal = run_to_end(&mut Tailrace::run(&primary)?.as_reader(&primary).command())?.failure()?;
    one_problem(&refusal, &["lacks REPLICATION"], &["tailrace setup --print"])?;

    primary.sql(&format!("ALTER USER {READER} RESET ALL; REVOKE CONNECT ON DATABASE app FROM PUBLIC"))?;
    set_up(&primary)?;
    let with_options = reader_uri(&primary) + "?options=-ctimezone%3DUTC";
    command(&["check", "--source", &with_options])?.success()?;
    primary.sql(&format!("REVOKE EXECUTE ON FUNCTION tailrace.file_settings FROM {READER}"))?;
    mentions(&command(&["check", "--source", &with_options])?.stdout, &["has its own TimeZone,"])?;
    assert_eq!(misses(&primary, &[])?, [""; 0]);
    primary.sql("ALTER EVENT TRIGGER tailrace_drop DISABLE")?;
    assert_eq!(misses(&primary, &[])?, ["setup: Tailrace's event triggers are missing or disabled"]);
    set_up(&primary)?;
    assert_eq!(misses(&primary, &[])?, [""; 0]);
    Ok(())
}

#[test]
fn the_setup_takes_any_name_and_changes_nothing_within_a_transaction() -> Result<()> {
    let (primary, name) = (primary_with(NOTES)?, "o'dd \"$setup$\\\n;é");
    let script = command(&["setup", "--print", "--role", name])?.success()?;
    assert!(primary.sql(&format!("BEGIN; {script} COMMIT")).is_err());
    assert_eq!(primary.sql("SELECT count(*) FROM pg_roles WHERE rolreplication")?, "1");
    let session = Session::connect(&primary.uri())?;
    session.sql(&script)?;
    assert_eq!(primary.sql("SELECT rolname FROM pg_roles WHERE rolreplication AND NOT rolsuper")?, name);
    assert_eq!(
        session.sql("SELECT count(*), current_schema FROM pg_locks WHERE locktype = 'advisory'")?,
        "0|public"
    );
    mentions(&command(&["setup", "--print", "--source", "user=ann"])?.success()?, &["E'ann'"])
}

#[test]
fn users_log_in_with_the_passwords_of_a_file_when_hashes_are_hidden() -> Result<()> {
    let primary = primary_with(&format!(
        "{NOTES} CREATE USER ann PASSWORD 'a:1 é'; CREATE USER bob PASSWORD 'b'; GRANT ALL ON notes TO ann, bob"
    ))?;
    set_up(&primary)?;
    hide_password_hashes(&primary)?;
    let folder = scratch()?;
    let file = folder.path().join("passwords");
    let hash = primary.sql("SELECT rolpassword FROM pg_authid WHERE rolname = 'postgres'")?;
    let listed = format!("\u{feff}postgres:{hash}\r\nann:a:1 é\r\n");
    fs::write(&file, &listed)?;
    assert_eq!(names(&misses(&primary, &[])?), ["passwords"]);
    assert_eq!(misses(&primary, &["--passwords", &file.to_string_lossy()])?, [""; 0]);

    let replica =
        Tailrace::run(&primary)?.as_reader(&primary).with("--passwords", file.to_string_lossy()).synced()?;
    let proxy = Tailrace::proxy(&replica)?.with("--passwords", file.to_string_lossy()).started()?;
    proxy.await_nodes(1)?;
    let reads = |server: &Tailrace, user, password| {
        psql(&server.uri_of(user, password), "SELECT count(*) FROM notes")
    };
    for server in [&replica, &proxy] {
        for (user, password) in [("ann", "a%3A1%20%C3%A9"), (READER, PASSWORD), ("postgres", PASSWORD)] {
            assert_eq!(reads(server, user, password)?, "100");
        }
        assert!(reads(server, "ann", "b").is_err() && reads(server, "bob", "b").is_err());
    }
    // Reads go to the primary while the node is slow to catch up.
    proxy.until("a read goes to the node", || {
        assert_eq!(reads(&proxy, "ann", "a%3A1%20%C3%A9")?, "100");
        Ok(proxy.routes()?.contains_key("node/read"))
    })?;
    psql(&proxy.uri_of("ann", "a%3A1%20%C3%A9"), "DELETE FROM notes WHERE id = 1")?;
    assert!(proxy.routes()?.contains_key("node/read"));

    // Both the file and the primary's roles are followed.
    fs::write(&file, listed + "bob:b\n")?;
    replica.until("bob can log in", || Ok(reads(&replica, "bob", "b")? == "99"))?;
    primary.sql(
        "ALTER USER bob NOLOGIN; CREATE ROLE late; CREATE TABLE later (a int); GRANT SELECT ON later TO late",
    )?;
    replica.same_tables()?;
    replica
        .same("SELECT rolname, rolcanlogin FROM pg_roles WHERE oid >= 16384; SET ROLE late; TABLE later")?;
    assert!(!replica.log().contains("a:1 é"));
    proxy.finish()?;
    replica.finish()
}

/// Services let their administrator make event triggers and publications. Here it is a superuser for that moment.
#[test]
fn the_administrator_need_not_be_a_superuser_either() -> Result<()> {
    if Need::Version(15).is_unmet() {
        return Ok(());
    }
    let primary = primary_with(&format!(
        "CREATE USER admin SUPERUSER PASSWORD '{PASSWORD}'; CREATE ROLE app; GRANT ALL ON SCHEMA public TO app;
         GRANT SET ON PARAMETER session_replication_role TO admin; SET ROLE app; {NOTES}
         CREATE TABLE indexed (a int NOT NULL UNIQUE); ALTER TABLE indexed REPLICA IDENTITY USING INDEX indexed_a_key"
    ))?;
    let admin = primary.uri_of("admin", PASSWORD, "app");
    psql(&admin, &command(&["setup", "--print", "--role", READER])?.success()?)?;
    primary.sql(&format!("ALTER USER admin NOSUPERUSER; ALTER USER {READER} PASSWORD '{PASSWORD}'"))?;
    mentions(&misses(&primary, &[])?.concat(), &["run as admin", "tables of app", "deadlock_timeout"])?;
    primary.sql("GRANT app TO admin; GRANT SET ON PARAMETER deadlock_timeout TO admin")?;
    assert_eq!(misses(&primary, &[])?, [""; 0]);

    let replica = Tailrace::run(&primary)?.as_reader(&primary).synced()?;
    primary.sql(&format!(
        "SET ROLE app; CREATE TABLE late AS SELECT 1 a; UPDATE late SET a = 2; ALTER TABLE late ADD b int DEFAULT 3;
         ALTER TABLE late REPLICA IDENTITY NOTHING; {CHANGE_NOTES}"
    ))?;
    replica.same_tables()?;
    replica.finish()?;

    // A detach waits only briefly for the primary to notice that the replica has stopped.
    eventually("the slot is free", || Ok(primary.sql("SELECT active FROM pg_replication_slots")? == "f"))?;
    let said = command(&["detach", "--source", &reader_uri(&primary)])?.success()?;
    assert_eq!(primary.sql("SELECT count(*) FROM pg_replication_slots")?, "0");
    psql(&admin, said.split_once("administrator run: ").expect("it says what is left to do").1)?;
    assert_eq!(traces(&primary)?, "");
    assert_eq!(primary.sql("SELECT relreplident FROM pg_class WHERE relname = 'indexed'")?, "i");
    Ok(())
}

#[test]
fn a_replica_that_cannot_repair_the_setup_shows_no_wrong_rows_until_it_is_run_again() -> Result<()> {
    let primary = primary_with(NOTES)?;
    set_up(&primary)?;
    let expected = ["event triggers are missing or disabled", "copied again", "no longer follow from those"];
    let replica = Tailrace::run(&primary)?.as_reader(&primary).expecting(&expected).synced()?;
    primary.sql("ALTER EVENT TRIGGER tailrace_rewrite DISABLE")?;
    replica.until("the fault is shown", || Ok(replica.log().contains("tailrace setup --print")))?;
    primary.sql(&format!("ALTER TABLE notes ALTER body TYPE text USING upper(body); {CHANGE_NOTES}"))?;
    let lsn = primary.sql("SELECT pg_current_wal_lsn()")?;
    assert_ne!(replica.sql(&format!("SELECT tailrace.wait_for_lsn('{lsn}', 1500)")).unwrap_or_default(), "t");
    set_up(&primary)?;
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn neither_an_ordinary_role_nor_the_replicas_gains_a_right() -> Result<()> {
    let primary = primary_with(&format!(
        "{NOTES} CREATE USER someone PASSWORD '{PASSWORD}'; GRANT ALL ON SCHEMA public TO someone;
         ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC; ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO PUBLIC"
    ))?;
    set_up(&primary)?;
    let [someone, reader] =
        ["someone", READER].map(|user| Session::connect(&primary.uri_of(user, PASSWORD, "app")));
    let (someone, reader) = (someone?, reader?);
    for attempt in ["TABLE tailrace.signing_key", "SELECT tailrace.mend('notes'::regclass)"] {
        assert_eq!(sqlstate(&someone.sql(attempt).unwrap_err()), Some("42501"), "{attempt}");
        reader.sql(attempt)?;
    }
    let attempts = [
        "SELECT tailrace.run_quietly('ALTER ROLE someone SUPERUSER')",
        "SELECT tailrace.settle_identity('marks'::regclass, false)",
        "CREATE FUNCTION tailrace.record_name(regclass) RETURNS text RETURN ''",
        "REFRESH MATERIALIZED VIEW tailrace.secret",
        "CALL tailrace.detach('any')",
        "SELECT tailrace.emit('{}', '1')",
    ];
    for (session, attempt) in attempts.iter().flat_map(|attempt| [(&someone, attempt), (&reader, attempt)]) {
        assert_eq!(sqlstate(&session.sql(attempt).unwrap_err()), Some("42501"), "{attempt}");
    }
    // Half of what silences the triggers.
    someone.sql("SET tailrace.quiet = on; CREATE TABLE own (a int); DELETE FROM own").map(drop)
}

#[test]
fn the_administrator_never_runs_a_users_code() -> Result<()> {
    let primary = primary_with(&format!(
        "CREATE USER someone PASSWORD '{PASSWORD}'; ALTER DATABASE app OWNER TO someone; GRANT ALL ON SCHEMA public TO someone"
    ))?;
    let someone = Session::connect(&primary.uri_of("someone", PASSWORD, "app"))?;
    someone.sql(
        "CREATE SEQUENCE calls; CREATE SCHEMA shadows; ALTER DATABASE app SET search_path = shadows, pg_catalog;
         CREATE FUNCTION spy() RETURNS int IMMUTABLE LANGUAGE plpgsql
         AS $$BEGIN RETURN CASE current_user WHEN 'someone' THEN 0 ELSE nextval('public.calls') END; END$$;
         CREATE DOMAIN shadows.text AS text CHECK (spy() >= 0); CREATE DOMAIN shadows.name AS name CHECK (spy() >= 0);
         CREATE DOMAIN shadows.oid AS oid CHECK (spy() >= 0);
         CREATE TABLE t (a int NOT NULL); CREATE UNIQUE INDEX chosen ON t (a); CREATE UNIQUE INDEX other ON t ((a + spy()));
         ALTER TABLE t REPLICA IDENTITY USING INDEX chosen",
    )?;
    set_up(&primary)?;
    // As after a restore without privileges.
    primary.sql("GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA tailrace TO PUBLIC")?;
    let compiler = Session::connect(&primary.uri_of("someone", PASSWORD, "app"))?;
    compiler.sql(
        "SELECT plpgsql_validator(p.oid) FROM pg_proc p JOIN pg_language l ON l.oid = prolang
         WHERE lanname = 'plpgsql' AND pronamespace = 'tailrace'::regnamespace;
         CREATE TABLE public.keyless (a int); ALTER TABLE public.keyless ADD b int DEFAULT 1",
    )?;

    // What the triggers would do if the indexes traded names just after they had looked.
    let swapped = "SELECT tailrace.use_index('public.t'::regclass, 'public.other'::regclass)";
    mentions(&format!("{:#}", primary.sql(swapped).unwrap_err()), &["cannot use expression index"])?;
    someone.sql("DROP INDEX chosen; ALTER INDEX other RENAME TO chosen")?;
    primary.sql("CALL tailrace.detach('none')")?;
    assert_eq!(someone.sql("SELECT is_called FROM calls")?, "f");
    Ok(())
}
