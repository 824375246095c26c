//! A node has the primary's custom variables and extensions' settings, however the server got them.

use anyhow::Result;
use tailrace_e2e::{READER, Tailrace, eventually, set_up};
use tailrace_testkit::{PASSWORD, Postgres, psql};

use crate::fixtures::{command, mentions};

const SCHEMA: &str = "
    CREATE EXTENSION pg_trgm;
    CREATE TABLE cases AS SELECT unnest('{file,included,argument,deep,own,open}'::text[]) AS region;
    GRANT SELECT ON cases TO PUBLIC;
    ALTER TABLE cases ENABLE ROW LEVEL SECURITY;
    CREATE FUNCTION setting(name text) RETURNS text LANGUAGE sql STABLE RETURN current_setting(name, true);
    CREATE FUNCTION deep() RETURNS text LANGUAGE plpgsql AS $$BEGIN RETURN current_setting('app.very.deep', true); END$$;
    CREATE POLICY closed ON cases USING (array_position(ARRAY[
        current_setting('app.file', true), setting('App.Included'), current_setting('app.argument', true), deep(),
        current_setting('app.unset', true)], region) IS NULL);";
const ANSWERS: &str = "SELECT region FROM cases ORDER BY 1; SELECT 'postgres' % 'poster child'";
const SECRET: &str = "hunter2";

fn primary() -> Result<Postgres> {
    let primary = Postgres::start(&[
        "app.file = 'file'",
        "include_if_exists = 'more.conf'",
        "app.own = 'server''s'",
        "client_encoding = 'LATIN1'",
    ])?;
    primary.write_file("more.conf", &format!("app.included = included\napp.token = '{SECRET}'"))?;
    primary.sql(&format!("{SCHEMA} CREATE USER bob PASSWORD '{PASSWORD}'"))?;
    set_up(&primary)?;
    primary
        .sql(&format!("ALTER ROLE postgres SET app.own = 'own'; ALTER ROLE {READER} SET app.own = 'own'"))?;
    let arguments = "-c app.argument=argument --app.very.deep=deep -c pg_trgm.similarity_threshold=0.1";
    primary.control(&["restart", "-o", arguments])?;
    Ok(primary)
}

fn as_bob(replica: &Tailrace, script: &str) -> Result<String> {
    psql(&replica.uri_of("bob", PASSWORD), script)
}

#[test]
fn a_node_has_them_from_the_files_and_the_command_line() -> Result<()> {
    let primary = primary()?;
    let script = format!(
        "{ANSWERS}; SHOW app.own; SHOW app.token; SELECT setting('app.' || 'none') IS NULL;
         SELECT reset_val FROM pg_settings WHERE name = 'client_encoding'"
    );
    let on_primary = || psql(&primary.uri_of("bob", PASSWORD, "app"), &script);
    let logging = || anyhow::Ok(Tailrace::run(&primary)?.with_env("RUST_LOG", "info,postgres=debug"));
    let replicas = [logging()?.synced()?, logging()?.as_reader(&primary).synced()?];
    assert!(on_primary()?.starts_with("open\nown\nt\nserver's\n"));
    for replica in &replicas {
        assert_eq!(as_bob(replica, &script)?, on_primary()?);
    }

    primary.write_file("more.conf", &format!("app.included = open\napp.token = 'new\\n{SECRET}'"))?;
    primary.control(&["reload"])?;
    for replica in replicas {
        replica.until("it follows the reload", || {
            let answers = as_bob(&replica, &script)?;
            Ok(answers.starts_with("included\nown\n") && answers == on_primary()?)
        })?;
        assert!(!replica.log().contains(SECRET));
        replica.finish()?;
    }
    Ok(())
}

#[test]
fn a_line_that_was_removed_counts_until_the_reload() -> Result<()> {
    let primary = primary()?;
    eventually("the file is newer than its last load", || {
        primary.write_file("more.conf", "app.other = 1")?;
        Ok(primary.sql("SELECT (pg_stat_file('more.conf')).modification > pg_conf_load_time()")? == "t")
    })?;
    let replica = Tailrace::attach(&primary)?;
    assert_eq!(as_bob(&replica, ANSWERS)?, "open\nown\nt");
    mentions(&replica.session()?.refusal("SELECT current_setting('app.token', true)")?, &["on the primary"])?;
    replica.finish()
}

#[test]
fn where_the_files_cannot_be_read_it_has_those_that_the_catalog_names() -> Result<()> {
    let primary = primary()?;
    primary.sql(&format!(
        "REVOKE EXECUTE ON FUNCTION tailrace.login_rules, tailrace.file_settings, tailrace.command_line_settings FROM {READER}"
    ))?;
    let replica = Tailrace::run(&primary)?.as_reader(&primary).synced()?;
    let checked = command(&["check", "--source", replica.flag("--source")])?.stdout;
    mentions(&checked, &["pg_hba.conf cannot be read", "arguments cannot be read"])?;
    assert_eq!(as_bob(&replica, ANSWERS)?, "open\nown\nt");
    for unknown in
        ["current_setting('app.token', true)", "setting('app.' || 'token')", "current_setting('app.token')"]
    {
        mentions(
            &replica.session()?.refusal(&format!("SELECT {unknown}"))?,
            &["0A000", "app.token", "on the primary"],
        )?;
    }
    assert_eq!(
        as_bob(&replica, "SET app.token = mine; SELECT setting('app.token'), setting('TimeZone') > ''")?,
        "mine|t"
    );
    primary.sql(
        "CREATE VIEW token AS SELECT current_setting('app.token', true); GRANT SELECT ON token TO bob",
    )?;
    replica.sync()?;
    assert_eq!(as_bob(&replica, "TABLE token")?, SECRET);
    replica.finish()
}
