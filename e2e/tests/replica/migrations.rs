//! What a schema change costs, and when it shows.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicU32, Ordering},
    thread,
};

use anyhow::{Result, ensure};
use tailrace_e2e::{Session, Tailrace, dump};
use tailrace_testkit::Postgres;

use crate::fixtures::{NOTES, copies_logged, joined, logging_primary_with, primary_with};

const TABLES: [&str; 2] = ["with_key", "without_key"];

const SCHEMA: &str = "
    CREATE TYPE mood AS ENUM ('low', 'high');
    CREATE TYPE pair AS (n int, m mood);
    CREATE DOMAIN label AS text;
    CREATE TABLE with_key (spare text, id int PRIMARY KEY, n int, m mood);
    INSERT INTO with_key SELECT 's' || g, g, g % 7, 'low' FROM generate_series(1, 300) g;
    CREATE TABLE without_key AS TABLE with_key;";

const DEFAULTS: [&str; 26] = [
    "int",
    "int DEFAULT NULL",
    "bool NOT NULL DEFAULT true",
    "smallint DEFAULT -3",
    "bigint DEFAULT 9007199254740993",
    "real DEFAULT '-0'",
    "float8 DEFAULT 0.1::float8 + 0.2",
    "numeric DEFAULT 1.500",
    "numeric(15, 2) DEFAULT 'NaN'",
    "text DEFAULT 'größe \"{a,b}\" \\ NULL'",
    "text DEFAULT ''",
    "text DEFAULT repeat('long ', 3000)",
    "char(5) DEFAULT 'é'",
    "bytea DEFAULT '\\x00ff'",
    "date DEFAULT '2001-02-03'",
    "timestamptz DEFAULT now()",
    "interval DEFAULT '-1 day +2 hours'",
    "uuid DEFAULT md5('x')::uuid",
    "json DEFAULT '{\"ü\":  1}'",
    "jsonb DEFAULT '{\"ü\": [1.0, null]}'",
    "text[] DEFAULT '[0:1]={ä,NULL}'",
    "int4range DEFAULT '[1,5)'",
    "mood DEFAULT 'high'",
    "mood[] DEFAULT '{high,low}'",
    "pair DEFAULT '(1,low)'",
    "label DEFAULT 'ß'",
];

/// Runs each script for both tables, which `$t` stands for, and then changes rows that were there from the start.
fn assert_nothing_is_copied(scripts: &[&str]) -> Result<()> {
    let primary = logging_primary_with(SCHEMA)?;
    let mut replica = Tailrace::attach(&primary)?;
    let copies = |primary: &Postgres| TABLES.map(|table| copies_logged(primary, table).ok());
    assert_eq!(copies(&primary), [Some(1); 2]);
    let mut turn = 0;
    let mut follow = |replica: &Tailrace, script: &str| {
        turn += 1;
        for table in TABLES {
            let changes = format!(
                "UPDATE $t SET n = n + 1 WHERE id % 30 = {turn};
                 DELETE FROM $t WHERE id IN ({turn} + 100, {turn} + 29);
                 INSERT INTO $t (id, n) VALUES (1000 + {turn}, 0);"
            );
            primary.sql(&format!("{script};\n{changes}").replace("$t", table))?;
        }
        replica.same_tables()?;
        replica.same("SELECT * FROM with_key WHERE id IN (1, 2, 101, 299, 1001)")?;
        ensure!(copies(&primary) == [Some(1); 2], "a table was copied for {script:?} in turn {turn}");
        Ok(())
    };
    for script in scripts {
        follow(&replica, script)?;
    }
    // The first start replays the log, and the second finds all in segments.
    for end in [Tailrace::kill, Tailrace::stop] {
        end(&mut replica)?;
        replica.start()?;
        follow(&replica, "")?;
    }
    dump::same_schema(&primary.uri(), &replica.uri())?;
    replica.finish()
}

fn add_columns(prefix: &str) -> String {
    let columns = DEFAULTS.iter().enumerate().map(|(at, column)| format!("ADD {prefix}{at} {column}"));
    format!("ALTER TABLE $t {}", Vec::from_iter(columns).join(", "))
}

#[test]
fn adding_columns_copies_nothing() -> Result<()> {
    assert_nothing_is_copied(&[
        &add_columns("plain"),
        // The script's UTF-8 bytes are read as LATIN1 here, which gives other letters, but not ASCII.
        &format!(
            "SET client_encoding = LATIN1; SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard;
             SET extra_float_digits = -5; SET bytea_output = escape; SET TimeZone = 'Asia/Kolkata'; {}",
            add_columns("latin_é")
        ),
        "BEGIN; ALTER TABLE $t ADD first int DEFAULT 1; UPDATE $t SET n = 0 WHERE id = 200;
         ALTER TABLE $t ALTER first SET DEFAULT 2; INSERT INTO $t (id) VALUES (2000); COMMIT",
        // The row's WAL record follows the trigger's at once.
        "BEGIN; ALTER TABLE $t ADD near int DEFAULT 1; INSERT INTO $t (id) VALUES (2001);
         ALTER TABLE $t ADD nearer int DEFAULT 2; INSERT INTO $t (id) VALUES (2002); COMMIT",
        "BEGIN; SAVEPOINT s; ALTER TABLE $t ADD second int DEFAULT 1; ROLLBACK TO s;
         ALTER TABLE $t ADD second text DEFAULT 'two'; COMMIT",
    ])
}

/// After its first few dozen commands, a transaction's triggers take short cuts.
#[test]
fn a_long_transaction_copies_nothing_and_keeps_its_tables_writable() -> Result<()> {
    assert_nothing_is_copied(&[&format!(
        "BEGIN; {}
         ALTER TABLE $t ADD late int DEFAULT 1; UPDATE $t SET n = 0 WHERE id = 200;
         SAVEPOINT s; ALTER TABLE $t ADD undone int DEFAULT 2; ROLLBACK TO s;
         DROP TABLE IF EXISTS fresh; CREATE TABLE fresh (id int);
         ALTER TABLE fresh ADD PRIMARY KEY (id), ADD extra text DEFAULT 'new';
         ALTER TABLE $t REPLICA IDENTITY NOTHING; UPDATE $t SET late = 3 WHERE id = 201;
         ALTER TABLE $t ADD last text DEFAULT 'x'; INSERT INTO $t (id) VALUES (2000); COMMIT",
        "COMMENT ON TABLE $t IS 'again';".repeat(40)
    )])
}

#[test]
fn dropping_and_renaming_columns_copies_nothing() -> Result<()> {
    assert_nothing_is_copied(&[
        "ALTER TABLE $t RENAME spare TO other",
        "BEGIN; ALTER TABLE $t RENAME other TO x; ALTER TABLE $t RENAME m TO other;
         UPDATE $t SET x = 'between' WHERE id = 200; ALTER TABLE $t RENAME x TO m; COMMIT",
        "ALTER TABLE $t DROP m",
        "ALTER TABLE $t DROP other, ADD other int DEFAULT 4",
    ])
}

#[test]
fn adding_and_dropping_a_primary_key_copies_nothing() -> Result<()> {
    assert_nothing_is_copied(&[
        "ALTER TABLE $t DROP CONSTRAINT IF EXISTS $t_pkey",
        "ALTER TABLE $t ADD PRIMARY KEY (id)",
        "ALTER TABLE $t DROP CONSTRAINT $t_pkey, ADD PRIMARY KEY (n, id)",
        "BEGIN; UPDATE $t SET n = 50 WHERE id = 200; ALTER TABLE $t DROP CONSTRAINT $t_pkey;
         INSERT INTO $t SELECT * FROM $t WHERE id = 200; UPDATE $t SET n = 51 WHERE id = 200; COMMIT",
    ])
}

#[test]
fn adding_an_enum_label_copies_nothing() -> Result<()> {
    assert_nothing_is_copied(&[
        "ALTER TYPE mood ADD VALUE 'after $t'; UPDATE $t SET m = 'after $t' WHERE id > 250",
        "ALTER TYPE mood ADD VALUE 'before $t' BEFORE 'low'; UPDATE $t SET m = 'before $t' WHERE id > 280",
    ])
}

/// ALTER TYPE waits for no writer, and the stream prints each row as its type was when the row was written.
#[test]
fn rows_written_before_their_type_changed_and_committed_after() -> Result<()> {
    let primary = primary_with(&format!("{SCHEMA} ALTER TABLE with_key ADD p pair"))?;
    let replica = Tailrace::attach(&primary)?;
    let writer = Session::connect(&primary.uri())?;
    for change in [
        "BEGIN; ALTER TYPE mood RENAME VALUE 'low' TO 'x'; ALTER TYPE mood RENAME VALUE 'high' TO 'low';
         ALTER TYPE mood RENAME VALUE 'x' TO 'high'; COMMIT",
        "ALTER TYPE pair DROP ATTRIBUTE n, ADD ATTRIBUTE note text",
    ] {
        writer.sql("BEGIN; UPDATE with_key SET m = 'high', p = '(1,low)' WHERE id = 1")?;
        writer.sql("INSERT INTO without_key VALUES ('', 0, 0, 'high')")?;
        primary.sql(change)?;
        replica.same_tables()?;
        writer.sql("COMMIT")?;
        replica.same_tables()?;
    }
    replica.finish()
}

#[test]
fn a_reader_sees_a_schema_change_and_its_rows_together() -> Result<()> {
    const STEPS: u32 = 25;
    let primary = primary_with(
        "CREATE TABLE steps (n int, step0 int DEFAULT 0);
         INSERT INTO steps VALUES (0);
         CREATE VIEW declared AS SELECT 0 AS n;",
    )?;
    let replica = Tailrace::attach(&primary)?;
    let seen = AtomicU32::new(0);
    let read = || {
        let (session, mut steps) = (replica.session()?, BTreeSet::new());
        let query = "SELECT s.n, row_to_json(s), d.n FROM steps s, declared d";
        replica.until("the last step shows", || {
            // A burst, because `until` pauses.
            for _ in 0..50 {
                steps.insert(session.sql(query).unwrap_or_else(|error| format!("{error:#}")));
            }
            let newest = steps.iter().filter_map(|answer| answer.split('|').next()?.parse().ok()).max();
            seen.store(newest.unwrap_or(0), Ordering::Relaxed);
            Ok(newest == Some(STEPS))
        })?;
        anyhow::Ok(steps)
    };
    let answers = thread::scope(|scope| {
        let (reader, writer) = (scope.spawn(read), Session::connect(&primary.uri())?);
        for n in 1..=STEPS {
            writer.sql(&format!(
                "BEGIN; ALTER TABLE steps DROP step{}, ADD step{n} int DEFAULT -1;
                 UPDATE steps SET n = {n}, step{n} = {n}; CREATE OR REPLACE VIEW declared AS SELECT {n} AS n; COMMIT",
                n - 1
            ))?;
            // Every other change follows on the heels of the last.
            if n % 2 == 0 {
                replica.until("the reader sees the step", || Ok(seen.load(Ordering::Relaxed) == n))?;
            }
        }
        joined(reader)
    })?;
    let true_pasts =
        BTreeSet::from_iter((0..=STEPS).map(|n| format!(r#"{n}|{{"n":{n},"step{n}":{n}}}|{n}"#)));
    assert_eq!(Vec::from_iter(answers.difference(&true_pasts)), [""; 0]);
    replica.finish()
}

#[test]
fn a_role_change_is_in_force_once_wait_for_lsn_returns() -> Result<()> {
    let primary = primary_with(&format!("{NOTES} CREATE ROLE readers; GRANT SELECT ON notes TO readers;"))?;
    let replica = Tailrace::attach(&primary)?;
    let (writer, waiter) = (Session::connect(&primary.uri())?, replica.session()?);
    let change = |sql: &str| {
        writer.sql(sql)?;
        let lsn = writer.sql("SELECT pg_current_wal_lsn()")?;
        ensure!(waiter.sql(&format!("SELECT tailrace.wait_for_lsn('{lsn}', 60000)"))? == "t", "timed out");
        Ok(())
    };
    let log_in = |password| Session::connect(&replica.uri_of("ann", password));
    change("CREATE ROLE ann LOGIN PASSWORD 'first'")?;
    assert!(log_in("first")?.refusal("TABLE notes")?.starts_with("42501"));
    change("GRANT readers TO ann")?;
    assert_eq!(log_in("first")?.sql("SELECT count(*) FROM notes")?, "100");
    change("ALTER ROLE ann PASSWORD 'second'")?;
    assert!(log_in("first").is_err());
    let session = log_in("second")?;
    change("REVOKE readers FROM ann")?;
    assert!(session.refusal("TABLE notes")?.starts_with("42501"));
    change("ALTER DATABASE app SET shop.tenant = 'north'")?;
    assert_eq!(log_in("second")?.sql("SHOW shop.tenant")?, "north");
    change("ALTER ROLE ann NOLOGIN")?;
    assert!(log_in("second").is_err());
    replica.finish()
}

#[test]
fn a_table_that_a_broken_trigger_left_without_an_identity_is_repaired_at_once() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let started = std::time::Instant::now();
    let replica = Tailrace::attach(&primary)?;
    primary.sql("ALTER FUNCTION tailrace.keep_trying RENAME TO broken")?;
    let refusal = Session::connect(&primary.uri())?
        .refusal("ALTER TABLE notes DROP CONSTRAINT notes_pkey; DELETE FROM notes")?;
    assert!(refusal.starts_with("55000"), "{refusal}");
    primary.sql("ALTER TABLE notes DROP CONSTRAINT notes_pkey")?;
    replica.until("the table is writable", || Ok(primary.sql("DELETE FROM notes WHERE id = 1").is_ok()))?;
    assert!(started.elapsed().as_secs() < 60, "this was the repair that runs every minute");
    replica.same_tables()?;
    replica.finish()
}
