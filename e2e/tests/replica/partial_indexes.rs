//! Partial indexes: that a scan finds all of their rows, and reads no others.

use anyhow::Result;
use tailrace_e2e::{Session, Tailrace};
use tailrace_testkit::Need;

use crate::{fixtures::primary_with, indexes::await_indexes};

const JOBS: &str = "
    CREATE TYPE stage AS ENUM ('new', 'retry', 'done', 'prêt'); CREATE TYPE pair AS (a int, b int);
    CREATE DOMAIN flag AS bool;
    CREATE TABLE jobs (id int PRIMARY KEY, run_at int, done bool, held flag, stage stage, status text, kind varchar(9),
                       code char(3), tries int2, owner int8, amount numeric, due date, deleted_at timestamptz,
                       tenant uuid, pair pair, doc jsonb, twice int GENERATED ALWAYS AS (tries * 2) STORED);
    CREATE FUNCTION pick(anyarray, int, int) RETURNS anyelement LANGUAGE sql
    AS 'SELECT $1[abs(hashint4($2 * 31 + $3) % (cardinality($1) + 1))]';
    CREATE PROCEDURE add_jobs(first int) LANGUAGE sql AS $$
        INSERT INTO jobs SELECT g, g * 37 % 1009, pick('{t,f}'::bool[], g, 1), pick('{t,f}'::bool[], g, 2),
            pick(enum_range(NULL::stage), g, 3), pick(ARRAY['pending', 'Pending', 'é', '', 'a) {b'], g, 4),
            pick(ARRAY['a', 'a ', 'b'], g, 5), pick(ARRAY['a', 'ab'], g, 6), pick(ARRAY[-1, 0, 1, 3, 300], g, 7),
            pick(ARRAY[-2, 1, 5000000000], g, 8), pick(ARRAY[-1, 0.00, 0.5, 10000, 'NaN'], g, 9),
            pick('{1999-12-31,2020-01-01,infinity}'::date[], g, 10),
            pick('{1999-12-31Z,2020-01-01Z}'::timestamptz[], g, 11), pick(ARRAY[md5('a'), md5('b')], g, 12)::uuid,
            pick(ARRAY[(1, 2), (NULL, NULL)]::pair[], g, 13), pick(ARRAY['null', '1']::jsonb[], g, 14)
        FROM generate_series(first, first + 199) g $$;
    CALL add_jobs(0);";

/// Predicates that ingest tests in full.
const KNOWN: &[&str] = &[
    "done",
    "NOT done",
    "done = false",
    "done IS TRUE",
    "done IS NOT TRUE",
    "done IS FALSE",
    "NOT (done IS NOT FALSE)",
    "done IS NOT FALSE AND held IS UNKNOWN",
    "NOT held",
    "stage = 'new'",
    "stage <> 'done'",
    "stage IN ('new', 'retry')",
    "stage = ANY ('{new,done}')",
    "status = 'pending'",
    "status IN ('é', '', 'a) {b')",
    "status <> ALL ('{é,pending,\"\"}')",
    "status IS DISTINCT FROM 'pending'",
    "status IS NOT DISTINCT FROM 'pending'",
    "kind = 'a'",
    "kind NOT IN ('a', 'b')",
    "NOT (kind IN ('a', 'b'))",
    "code = 'a '",
    "tries < 3",
    "0 >= tries",
    "NOT (tries > 0 AND 300 > tries)",
    "tries = ANY ('{-1,300}') OR tries = 1::int2",
    "owner IN (-2, 5000000000)",
    "owner NOT BETWEEN -1 AND 1",
    "amount > 0",
    "amount IN (0, -1, 10000)",
    "due >= '2020-01-01'",
    "deleted_at < '2000-01-01Z'",
    "deleted_at IS NULL",
    "deleted_at IS NOT NULL",
    "doc IS NULL",
    "tenant = '0cc175b9-c0f1-b6a8-31c3-99e269772661'",
    "NOT done AND (deleted_at IS NULL OR stage = 'retry')",
    "NOT (done OR tries = 0)",
];

/// Predicates with a part that only PostgreSQL can test.
const PARTLY_KNOWN: &[&str] = &[
    "NOT done AND lower(status) = 'pending'",
    "done OR lower(status) = 'pending'",
    "NOT (done AND tries < owner)",
    "(tries > 0) IS NOT TRUE",
    "stage = 'prêt'",
    "stage < 'done'",
    "status > 'a'",
    "status IN ('pending', NULL)",
    "kind::bpchar = 'a'",
    "code::text = 'a'",
    "tries = ANY ('{1,NULL,3}')",
    "tries = ANY (ARRAY['{1,3}'::int2[]])",
    "amount = 0.5",
    "due < timestamp '2020-01-01 12:00'",
    "pair IS NULL",
    "twice = 2",
];

/// Runs a query through an index, and returns whether the scan read a row that it then rejected.
fn steps_over_rows(oracle: &Session, node: &Session, query: &str, index: &str) -> Result<bool> {
    let (wanted, plan) = (oracle.rows(query)?, node.sql(&format!("EXPLAIN ANALYZE {query}"))?);
    assert!(!wanted.is_empty(), "{query}");
    assert_eq!(node.rows(query)?, wanted, "{query}\n{plan}");
    assert!(plan.contains(&format!("Index: {index}\n")) && !plan.contains("Sort"), "{query}\n{plan}");
    Ok(plan.contains("Rows Removed by Filter"))
}

#[test]
fn a_scan_reads_the_rows_of_the_predicate() -> Result<()> {
    let mut predicates = [KNOWN, PARTLY_KNOWN].concat();
    let mut script = JOBS.to_owned();
    if Need::Icu.is_met() {
        script +=
            "CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
                   ALTER TABLE jobs ADD folded text COLLATE loose DEFAULT 'PENDING';";
        predicates.push("folded = 'pending'");
    }
    // A table for each, since one predicate can imply another.
    let tables = predicates.iter().enumerate().map(|(at, predicate)| {
        format!("CREATE TABLE t{at} (LIKE jobs INCLUDING GENERATED); CREATE INDEX i{at} ON t{at} (run_at DESC) WHERE {predicate};")
    });
    let columns = "id, run_at, done, held, stage, status, kind, code, tries, owner, amount, due, deleted_at, tenant, pair, doc";
    let columns = format!("{columns}{}", if Need::Icu.is_met() { ", folded" } else { "" });
    let fill = |first: usize| {
        String::from_iter((0..predicates.len()).map(|at| {
            format!("INSERT INTO t{at} ({columns}) SELECT {columns} FROM jobs WHERE id >= {first};")
        }))
    };
    let primary = primary_with(&(script + &String::from_iter(tables) + &fill(0)))?;
    let replica = Tailrace::attach(&primary)?;
    await_indexes(&replica)?;
    primary.sql(&format!("CALL add_jobs(200); {}", fill(200)))?;
    replica.sync()?;

    let (oracle, node) = (Session::connect(&primary.uri())?, replica.session()?);
    // Its version most likely has the last rows still pending.
    node.sql(
        "SET enable_seqscan = off; SET enable_sort = off; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1",
    )?;
    for (at, predicate) in predicates.iter().enumerate() {
        for rest in ["ORDER BY run_at", "AND run_at > 300 ORDER BY run_at DESC"] {
            let query = format!("SELECT id FROM t{at} WHERE ({predicate}) {rest}");
            let steps_over = steps_over_rows(&oracle, &node, &query, &format!("i{at}"))?;
            assert!(!(steps_over && KNOWN.contains(predicate)), "{query}");
        }
    }
    node.sql("COMMIT")?;
    replica.finish()
}

#[test]
fn a_poll_steps_over_no_finished_job() -> Result<()> {
    let primary = primary_with(
        "CREATE TYPE stage AS ENUM ('new', 'done');
         CREATE TABLE jobs (id int, stage stage, run_at int, name text, deleted_at date);
         CREATE UNIQUE INDEX like_the_key ON jobs (id) WHERE deleted_at IS NULL;
         ALTER TABLE jobs ADD PRIMARY KEY (id);
         INSERT INTO jobs SELECT g, CASE WHEN g > 19900 THEN 'new' ELSE 'done' END::stage, g, 'job ' || g % 100,
                                 CASE WHEN g > 100 THEN date '2020-01-01' END FROM generate_series(1, 20000) g;
         ANALYZE jobs",
    )?;
    let replica = Tailrace::attach(&primary)?;
    primary.sql(
        "CREATE INDEX due ON jobs (run_at) WHERE stage = 'new';
         CREATE UNIQUE INDEX live ON jobs (name) WHERE deleted_at IS NULL",
    )?;
    let (oracle, node) = (Session::connect(&primary.uri())?, replica.session()?);
    for (change, label) in [
        ("UPDATE jobs SET stage = 'done' WHERE id BETWEEN 19901 AND 19950", "new"),
        ("UPDATE jobs SET stage = 'new' WHERE id = 500; DELETE FROM jobs WHERE id = 19951", "new"),
        (
            "ALTER TYPE stage RENAME VALUE 'new' TO 'due'; ALTER TYPE stage RENAME VALUE 'done' TO 'new'",
            "due",
        ),
    ] {
        primary.sql(change)?;
        await_indexes(&replica)?;
        for (query, index) in [
            (format!("SELECT id FROM jobs WHERE stage = '{label}' ORDER BY run_at LIMIT 1"), "due"),
            (format!("SELECT count(*), sum(id) FROM jobs WHERE stage = '{label}' AND run_at > 0"), "due"),
            ("SELECT id FROM jobs WHERE name = 'job 7' AND deleted_at IS NULL".to_owned(), "live"),
        ] {
            assert!(!steps_over_rows(&oracle, &node, &query, index)?, "{query}");
        }
        // These do not imply a predicate.
        replica.same("SELECT id FROM jobs ORDER BY run_at LIMIT 3")?;
        replica.same("SELECT count(*) FROM jobs WHERE name = 'job 7'")?;
    }
    replica.finish()
}
