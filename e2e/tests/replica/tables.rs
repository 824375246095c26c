//! A table is right or refused, and `tailrace.tables` says which.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use tailrace_e2e::{Session, Tailrace};

use crate::{
    fixtures::{CHANGE_NOTES, NOTES, joined, mentions, primary_with},
    gate::Gate,
};

pub fn await_state(replica: &Tailrace, table: &str, state: &str) -> Result<()> {
    let query = format!("SELECT state FROM tailrace.tables WHERE table_name = '{table}'");
    replica.until(&format!("{table} is {state}"), || {
        let found = replica.sql(&query)?;
        ensure!(found == state, "it is {found:?}");
        Ok(true)
    })
}

/// Neither a scan nor a key lookup passes the table off as empty.
fn assert_unreadable(replica: &Tailrace, table: &str, cause: &str) -> Result<()> {
    let session = replica.session()?;
    for query in [format!("SELECT count(*) FROM {table}"), format!("SELECT * FROM {table} WHERE id = 1")] {
        mentions(&session.refusal(&query)?, &[table, cause])?;
    }
    Ok(())
}

#[test]
fn each_table_is_listed_with_its_state_and_rows() -> Result<()> {
    let primary = primary_with(&format!(r#"{NOTES} CREATE SCHEMA "a b"; CREATE TABLE "a b"."c.d" ();"#))?;
    let replica = Tailrace::attach(&primary)?;
    let list = "SELECT schema_name, table_name, state, coalesce(detail, ''), rows FROM tailrace.tables ORDER BY 1, 2";
    assert_eq!(replica.sql(list)?, "a b|c.d|ready||0\npublic|marks|ready||3\npublic|notes|ready||100");
    primary.sql("DELETE FROM notes WHERE id > 40; DROP TABLE marks;")?;
    replica
        .until("the list follows", || Ok(replica.sql(list)? == "a b|c.d|ready||0\npublic|notes|ready||40"))?;
    replica.finish()
}

#[test]
fn an_excluded_table_is_refused_until_it_is_included() -> Result<()> {
    let primary = primary_with(&format!(
        "{NOTES}
         CREATE TABLE audit_log (id int PRIMARY KEY);
         CREATE VIEW over_both AS SELECT id FROM notes UNION ALL SELECT id FROM audit_log;
         CREATE SCHEMA other;
         CREATE TABLE other.keyless (id int);
         INSERT INTO audit_log VALUES (1);
         INSERT INTO other.keyless VALUES (1);"
    ))?;
    let selection = r#"tables: {include: ["public.*"], exclude: ["public.audit_*"]}"#;
    let mut replica = Tailrace::run(&primary)?.with_config(selection)?.synced()?;
    primary
        .sql(&format!("{CHANGE_NOTES} INSERT INTO audit_log VALUES (2); UPDATE other.keyless SET id = 2;"))?;
    replica.sync()?;
    replica.same("TABLE notes")?;
    assert_eq!(
        replica.sql("SELECT table_name, state FROM tailrace.tables ORDER BY 1")?,
        "audit_log|excluded\nkeyless|excluded\nmarks|ready\nnotes|ready"
    );
    assert_unreadable(&replica, "audit_log", "exclu")?;
    mentions(&replica.session()?.refusal("TABLE over_both")?, &["audit_log", "exclu"])?;

    replica.stop()?;
    let mut replica = replica.with_config("{}")?.synced()?;
    replica.same_tables()?;

    // A table that was followed must not come back with the rows it had then.
    replica.stop()?;
    let mut replica = replica.with_config(r#"tables: {exclude: ["public.notes"]}"#)?.synced()?;
    primary.sql(&format!("{CHANGE_NOTES} ALTER TABLE notes ADD extra int DEFAULT 1; {CHANGE_NOTES}"))?;
    replica.sync()?;
    assert_unreadable(&replica, "notes", "exclu")?;
    replica.same("TABLE marks")?;
    replica.stop()?;
    let replica = replica.with_config("{}")?.synced()?;
    primary.sql(CHANGE_NOTES)?;
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn an_unlogged_table_fails_as_on_a_standby() -> Result<()> {
    let primary = primary_with(
        "CREATE UNLOGGED TABLE jottings (id int PRIMARY KEY); INSERT INTO jottings VALUES (1);",
    )?;
    let replica = Tailrace::attach(&primary)?;
    primary.sql("UPDATE jottings SET id = 2")?;
    for query in ["TABLE jottings", "SELECT * FROM jottings WHERE id = 1"] {
        mentions(&replica.session()?.refusal(query)?, &["0A000", "unlogged"])?;
    }
    replica.finish()
}

#[test]
fn a_rewritten_table_is_refused_until_its_copy_is_in() -> Result<()> {
    let primary = primary_with(NOTES)?;
    // A lock would hold the copy only until the table counts as failed.
    let (gate, replica) = Gate::with_replica(&primary)?;
    let replica = replica.synced()?;
    gate.close("marks");
    primary.sql("ALTER TABLE marks ALTER n TYPE bigint USING n * 10")?;

    await_state(&replica, "marks", "copying")?;
    let start = Instant::now();
    mentions(&replica.session()?.refusal("TABLE marks")?, &["marks", "cop"])?;
    assert!(start.elapsed() >= Duration::from_millis(4900), "the read did not wait for the copy");
    primary.sql("DELETE FROM notes WHERE id > 40")?;
    replica.until("other tables move on", || Ok(replica.sql("SELECT count(*) FROM notes")? == "40"))?;

    // A read that is waiting when the copy comes in gets its rows.
    let reader = replica.session()?;
    let answer = thread::scope(|scope| {
        let read = scope.spawn(|| reader.sql("SELECT sum(n) FROM marks"));
        let waiting =
            "SELECT count(*) FROM pg_stat_activity WHERE state = 'active' AND query ~ '^SELECT sum'";
        replica.until("the read waits", || Ok(replica.sql(waiting)? == "1"))?;
        gate.open();
        joined(read)
    })?;
    assert_eq!(answer, "40");
    replica.same_tables()?;
    await_state(&replica, "marks", "ready")?;
    replica.finish()
}

#[test]
fn a_table_that_cannot_be_copied_fails_alone_and_is_retried() -> Result<()> {
    let primary = primary_with(&format!(
        "{NOTES}
         CREATE TABLE damaged (id int PRIMARY KEY) WITH (autovacuum_enabled = off);
         INSERT INTO damaged VALUES (1), (2);
         CHECKPOINT;"
    ))?;
    let file = primary.data_dir().join(primary.sql("SELECT pg_relation_filepath('damaged')")?);
    let aside = primary.data_dir().join("aside");
    fs::rename(&file, &aside)?;

    let replica = Tailrace::run(&primary)?.expecting(&["cannot copy"]).started()?;
    await_state(&replica, "damaged", "failed")?;
    mentions(
        &replica.sql("SELECT detail FROM tailrace.tables WHERE state = 'failed'")?,
        &["could not open file"],
    )?;
    assert_unreadable(&replica, "damaged", "could not open file")?;
    primary.sql("DELETE FROM notes WHERE id > 40")?;
    replica.until("other tables move on", || Ok(replica.sql("SELECT count(*) FROM notes")? == "40"))?;

    fs::rename(&aside, &file)?;
    await_state(&replica, "damaged", "ready")?;
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn tampering_with_the_triggers_or_the_publication_causes_a_copy_and_no_wrong_rows() -> Result<()> {
    let primary = primary_with(
        "CREATE TABLE dials (id int PRIMARY KEY, level int); INSERT INTO dials VALUES (1, 1), (2, 2)",
    )?;
    let replica = Tailrace::attach(&primary)?
        .expecting(&["triggers or publication were altered", "no longer follow from those"]);
    let triggers = |state| {
        ["ddl", "drop", "rewrite"]
            .map(|name| format!("ALTER EVENT TRIGGER tailrace_{name} {state};"))
            .concat()
    };
    let rewrite = "ALTER TABLE dials ALTER level TYPE int USING level * 10;";
    for script in [
        format!("BEGIN; {} {rewrite} {} COMMIT", triggers("DISABLE"), triggers("ENABLE ALWAYS")),
        "BEGIN; ALTER PUBLICATION tailrace SET (publish = 'insert'); DELETE FROM dials WHERE id = 1; COMMIT"
            .into(),
        "UPDATE dials SET level = 0".into(),
    ] {
        primary.sql(&script)?;
        replica.same_tables()?;
    }
    replica.finish()
}

#[test]
fn a_table_that_stays_locked_does_not_hold_up_the_others() -> Result<()> {
    let primary =
        primary_with("CREATE TABLE free (id int); CREATE TABLE held (id int); INSERT INTO held VALUES (1)")?;
    let mut replica = Tailrace::run(&primary)?.with_config("tables: {exclude: [public.held]}")?.synced()?;
    replica.stop()?;
    let holder = Session::connect(&primary.uri())?;
    holder.sql("BEGIN; LOCK held")?;
    primary.sql("INSERT INTO free VALUES (1)")?;
    let replica = replica.with_config("")?.expecting(&["cannot copy public.held"]).synced()?;
    assert_eq!(replica.sql("TABLE free")?, "1");
    assert!(replica.session()?.refusal("TABLE held")?.contains("could not be copied"));

    holder.sql("COMMIT")?;
    replica.until("the copy is in", || Ok(replica.sql("TABLE held")? == "1"))?;
    replica.finish()
}

#[test]
fn physical_columns_are_refused_because_they_would_not_be_the_primarys() -> Result<()> {
    let primary = primary_with("CREATE TABLE dots (id int PRIMARY KEY); INSERT INTO dots VALUES (1)")?;
    let replica = Tailrace::attach(&primary)?;
    let session = replica.session()?;
    for query in [
        "SELECT count(DISTINCT ctid) FROM dots",
        "SELECT xmin FROM dots WHERE id = 1",
        "SELECT id FROM dots WHERE ctid = '(0,1)'",
        "SELECT 1 FROM dots a JOIN dots b ON a.ctid = b.ctid",
    ] {
        let refusal = session.refusal(query)?;
        assert!(refusal.starts_with("0A000") && refusal.contains("ctid"), "{query}: {refusal}");
    }
    replica.finish()
}

#[test]
fn dropping_a_key_under_an_open_grant_leaves_the_table_writable() -> Result<()> {
    let primary = primary_with("CREATE TABLE bolts (id int PRIMARY KEY); INSERT INTO bolts VALUES (1)")?;
    let replica = Tailrace::attach(&primary)?;
    let granter = Session::connect(&primary.uri())?;
    granter.sql("BEGIN; GRANT SELECT ON bolts TO PUBLIC")?;
    std::thread::scope(|scope| {
        let drop = scope
            .spawn(|| primary.sql("ALTER TABLE bolts DROP CONSTRAINT bolts_pkey; UPDATE bolts SET id = 2"));
        let waits = "SELECT count(*) FROM pg_stat_activity
                     WHERE wait_event_type = 'Lock' AND clock_timestamp() > query_start + interval '0.6 s'";
        let waited = replica
            .until("the trigger has tried twice", || Ok(drop.is_finished() || primary.sql(waits)? == "1"));
        granter.sql("COMMIT")?;
        waited?;
        crate::fixtures::joined(drop)
    })?;
    replica.same_tables()?;
    replica.finish()
}
