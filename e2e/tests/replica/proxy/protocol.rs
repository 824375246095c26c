//! Whatever a client sends, the proxy answers as the primary does.

use anyhow::{Context, Result};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_testkit::{PASSWORD, psql};

use super::{
    PATIENT, Rig,
    raw::{Raw, bind, execute, message, parse, query, sync},
};
use crate::fixtures::{NOTES, seeds};

const STATEMENTS: &[&str] = &[
    "SELECT id FROM notes WHERE id < 4 ORDER BY id",
    "SELECT count(*), sum(n) FROM marks",
    "SELECT count(*) FROM marks WHERE random() < 2",
    "SELECT 1 / (g - 2) FROM generate_series(1, 3) g",
    "SELECT * FROM notes WHERE id = 3",
    "SELECT * FROM notes WHERE id = '4' LIMIT 1",
    "SELECT * FROM notes WHERE id = 'four' LIMIT 1",
    "SELECT nothing",
    "SELEC",
    "",
    "INSERT INTO marks VALUES (1) RETURNING n",
    "BEGIN",
    "BEGIN READ ONLY",
    "COMMIT",
    "COMMIT",
    "ROLLBACK",
    "SET IntervalStyle = iso_8601",
    "SET LOCAL IntervalStyle = sql_standard",
    "RESET ALL",
    "SELECT interval '1 day'",
    "DEALLOCATE a",
    "DEALLOCATE ALL",
    "COPY (SELECT 1) TO STDOUT",
    "DO $$ BEGIN RAISE NOTICE 'hello'; END $$",
    "TABLE styler",
    "SELECT sign_in('ada')",
    "SELECT put('who', 'computed')",
    "INSERT INTO signed DEFAULT VALUES",
    "SET app.who = 'bob'",
    "SET LOCAL app.who = 'briefly'",
    "SELECT current_setting('app.who', true), current_user",
    "SELECT current_setting('app.who', true), current_user",
    "SHOW IntervalStyle",
    "UPDATE pg_settings SET setting = 'postgres_verbose' WHERE name = 'IntervalStyle'",
    "SELECT 9 AS n INTO TEMP marks UNION SELECT 8",
    "DROP TABLE IF EXISTS pg_temp.marks",
    "SELECT remember()",
    "EXECUTE recall",
    "DISCARD ALL",
];

/// Changes a session's state in ways that the calling statement does not show.
const CODE: &str = "
    CREATE VIEW styler AS SELECT set_config('IntervalStyle', 'iso_8601', false);
    CREATE FUNCTION sign_in(who text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.who', who, false) $$;
    CREATE FUNCTION put(k text, v text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.' || k, v, false) $$;
    CREATE FUNCTION remember() RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'PREPARE recall AS SELECT 1'; END $$;
    CREATE TABLE signed (who text DEFAULT sign_in('default'));";

fn pick(choices: &[&'static str], rng: &mut StdRng) -> &'static str {
    choices[rng.random_range(0..choices.len())]
}

/// Messages that end in one that the server answers with ReadyForQuery.
fn draw(rng: &mut StdRng, may_resume: bool) -> Vec<Vec<u8>> {
    let sql = |rng: &mut StdRng| pick(STATEMENTS, rng);
    if rng.random_ratio(1, 4) {
        return vec![query(sql(rng))];
    }
    let mut messages = Vec::new();
    for _ in 0..rng.random_range(0..4) {
        let (name, portal) = (pick(&["", "", "a", "b"], rng), pick(&["", "", "p"], rng));
        messages.extend(match rng.random_range(0..10) {
            0..3 => vec![parse(name, sql(rng)), bind(portal, name), execute(portal, 0)],
            3 => vec![parse(name, sql(rng)), message(b'D', format!("S{name}\0").as_bytes())],
            4 | 5 => vec![
                bind(portal, name),
                message(b'D', format!("P{portal}\0").as_bytes()),
                execute(portal, rng.random_range(0..3)),
            ],
            6 if may_resume => vec![execute(portal, 1)],
            7 => vec![message(b'C', format!("S{name}\0").as_bytes())],
            8 => vec![message(b'C', format!("P{portal}\0").as_bytes())],
            _ => vec![message(b'H', b"")],
        });
    }
    messages.push(sync());
    messages
}

/// A session through the proxy, and its twin on another database of the primary.
fn twins(rig: &Rig) -> Result<[Raw; 2]> {
    Ok([
        Raw::log_in(rig.proxy.flag("--listen"), "app")?,
        Raw::log_in(&format!("127.0.0.1:{}", rig.primary.port), "twin")?,
    ])
}

fn rig_with_twin() -> Result<Rig> {
    let rig = Rig::with(&format!("{CODE} CREATE DATABASE twin;"), "", &format!("{PATIENT}, poolSize: 2"))?;
    psql(&rig.primary.uri_of("postgres", PASSWORD, "twin"), &format!("{NOTES}{CODE}"))?;
    Ok(rig)
}

#[test]
fn random_messages_get_the_primarys_answers() -> Result<()> {
    let rig = rig_with_twin()?;
    let seeds = seeds("TAILRACE_PROTOCOL_SEEDS", 0..10)?;
    let has_assertions = rig.primary.sql("SHOW debug_assertions")? == "on";
    for &seed in &seeds {
        let (mut rng, mut history) = (StdRng::seed_from_u64(seed), Vec::new());
        let mut sessions = [twins(&rig)?, twins(&rig)?];
        let (mut exceptions, mut is_open, mut has_failed) = (0, [false; 2], [false; 2]);
        for _ in 0..300 {
            let which = rng.random_range(0..2);
            // PostgreSQL reads freed memory if a portal is run after its transaction has failed, and a server with
            // assertions crashes on that, also on a direct connection.
            let messages = draw(&mut rng, !(has_assertions && has_failed[which]));
            history.push(format!("{which}: {}", messages.concat().escape_ascii()));
            // Some state pins a session for good, and the rest of the run would then reach no node.
            if !is_open[which] && rng.random_ratio(1, 15) {
                history.insert(history.len() - 1, format!("{which}: a new session"));
                sessions[which] = twins(&rig)?;
            }
            let [got, want] = sessions[which].each_mut().map(|it| it.ask(&messages));
            let recent =
                || format!("seed {seed}, after\n{}", history[history.len().saturating_sub(25)..].join("\n"));
            let (got, want) = (got.with_context(recent)?, want.with_context(recent)?);
            has_failed[which] = want.last().is_some_and(|it| it == "Z E");
            // A read-only transaction loses its finished portals when it moves, and is refused once it cannot.
            let is_known =
                got.iter().chain(&want).any(|it| ["E 0A000", "E 34000", "E 42P03"].contains(&it.as_str()));
            let was_open = std::mem::replace(&mut is_open[which], want.last().is_some_and(|it| it != "Z I"));
            if got != want && is_known && was_open {
                exceptions += 1;
                sessions[which] = twins(&rig)?;
                for session in &mut sessions[which] {
                    session.ask(&[query("DELETE FROM marks")])?;
                }
                continue;
            }
            assert_eq!(got, want, "{}", recent());
        }
        assert!(exceptions <= 5, "seed {seed} has {exceptions} exceptions");
    }
    assert!(rig.proxy.routes()?["node/read"] > 10 * seeds.len() as u64, "{:?}", rig.proxy.routes()?);
    rig.finish()
}

#[test]
fn flushes_pipelines_and_copies_get_the_primarys_answers() -> Result<()> {
    let rig = rig_with_twin()?;
    let (flush, data, done) =
        (|| message(b'H', b""), |row: &str| message(b'd', row.as_bytes()), || message(b'c', b""));
    let copy = || vec![parse("", "COPY marks FROM STDIN"), bind("", ""), execute("", 0), sync()];
    let many = (0..3000).flat_map(|_| [bind("", "count"), execute("", 0)]);
    let large = format!("SELECT length('{}'), repeat('y', 3000000)", "x".repeat(2 << 20));
    // What is sent, and the tags that end each wait for an answer.
    let script: Vec<(_, &[&[u8]])> = vec![
        (vec![parse("count", "SELECT count(*) FROM marks"), flush()], &[b"1"]),
        (vec![bind("", "count"), execute("", 0), flush()], &[b"C"]),
        (
            vec![parse("", "DELETE FROM marks"), bind("", ""), execute("", 0), parse("", "SELEC"), flush()],
            &[b"E"],
        ),
        (vec![query("SELECT 'dropped'"), sync()], &[b"Z"]),
        (vec![parse("", "SELECT nothing"), flush()], &[b"E"]),
        (
            vec![bind("", ""), sync(), bind("", "count"), execute("", 0), sync(), query("DELETE FROM marks")],
            &[b"Z", b"Z", b"Z"],
        ),
        (vec![query("COPY marks FROM STDIN")], &[b"G"]),
        (vec![data("1\n2"), sync(), data("\n"), done()], &[b"Z"]),
        (copy(), &[b"G"]),
        (vec![data(&"3\n".repeat(200_000)), done(), sync()], &[b"Z"]),
        (copy(), &[b"G"]),
        (vec![data("bad\n")], &[b"E"]),
        (vec![data("4\n"), done(), sync()], &[b"Z"]),
        (vec![query("COPY marks FROM STDIN"), message(b'f', b"no\0")], &[b"Z"]),
        (vec![query("DELETE FROM marks WHERE n = 3; COPY marks TO STDOUT")], &[b"Z"]),
        (many.chain([sync()]).collect(), &[b"Z"]),
        (vec![query(&large)], &[b"Z"]),
        (vec![parse("all", "TABLE marks"), sync(), query("ALTER TABLE marks ADD m int")], &[b"Z", b"Z"]),
        (vec![bind("", "all"), execute("", 0), sync()], &[b"Z"]),
        (
            vec![query("BEGIN READ ONLY"), parse("", "COMMIT"), bind("", ""), execute("", 0), flush()],
            &[b"Z", b"C"],
        ),
        (vec![parse("", "DELETE FROM marks"), bind("", ""), execute("", 0), sync()], &[b"Z"]),
        (vec![query("LISTEN news"), query("NOTIFY other")], &[b"Z", b"Z"]),
    ];
    let mut sessions = twins(&rig)?;
    for (step, (messages, ends)) in script.into_iter().enumerate() {
        let [got, want] = sessions.each_mut().map(|session| {
            session.send(&messages.concat())?;
            ends.iter().map(|tags| session.until(tags)).collect::<Result<Vec<_>>>()
        });
        assert!(got? == want?, "step {step} differs");
    }
    assert!(rig.proxy.routes()?.contains_key("primary/pipeline"));
    rig.primary.sql("NOTIFY news, 'extra'")?;
    assert!(sessions[0].until(b"A")?[0].ends_with(r"news\x00extra\x00"));
    rig.finish()
}

#[test]
fn lookups_by_key_are_prepared_and_answer_as_before() -> Result<()> {
    let table = "CREATE TABLE keyed (a int8, b varchar(5), c date DEFAULT '2030-01-02', PRIMARY KEY (a, b));
                 INSERT INTO keyed VALUES (1, 'x'), (2, 'it''s'), (3000000000, 'é'), (-1, 'x')";
    let rig = rig_with_twin()?;
    let mut sessions = twins(&rig)?;
    let mut same = |messages: &[Vec<u8>]| {
        let [got, want] = sessions.each_mut().map(|session| session.ask(messages));
        assert_eq!(got?, want?, "{}", messages.concat().escape_ascii());
        anyhow::Ok(())
    };
    let keys = [
        ("1", "'x'"),
        ("01", "'X'"),
        ("2", "'it''s'"),
        ("3000000000", "'é'"),
        ("-1", "'x'"),
        ("'1'", "E'x'"),
        ("'z'", "'x'"),
    ];
    let changes = [
        table,
        "ALTER TABLE notes ALTER id TYPE int8",
        "SET DateStyle = German; ALTER TABLE notes ADD extra int",
        "ALTER TABLE keyed ADD d int DEFAULT 4",
        "ALTER TABLE keyed ALTER c TYPE text",
        "CREATE EXTENSION citext; ALTER TABLE keyed ALTER b TYPE citext",
        "ALTER TABLE notes ALTER id TYPE real; UPDATE notes SET id = 3000000000 WHERE id = 2",
    ];
    for change in changes {
        same(&[query(change)])?;
        rig.replica.sync()?;
        for (a, b) in keys.repeat(7) {
            let sql = format!("SELECT *, 1 FROM keyed WHERE a={a} AND b={b}ORDER BY 1");
            same(&[query(&sql)])?;
            same(&[query(&format!("SELECT a FROM keyed WHERE a = {a} AND b = {b}"))])?;
            same(&[query(&format!("SELECT * FROM notes WHERE id = {a}"))])?;
            same(&[query("SELECT body FROM notes WHERE id = '3000000001'")])?;
            same(&[parse("", &sql), bind("", ""), message(b'D', b"P\0"), execute("", 0), sync()])?;
        }
    }
    let (session, node) = (rig.proxy.session()?, rig.replica.session()?);
    for (column, last) in [("id", "$1"), ("body", "'3'")] {
        for key in 1..=3 {
            session.sql(&format!("SELECT body FROM notes WHERE {column} = '{key}'"))?;
        }
        let seen = format!(
            "SELECT trim(split_part(query, '=', 2)) FROM pg_stat_activity WHERE query ~ '^SELECT body FROM notes WHERE {column}'"
        );
        assert_eq!(node.sql(&seen)?, last);
    }
    rig.finish()
}
