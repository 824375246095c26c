//! A node plans with the primary's column statistics.

use anyhow::{Context, Result};
use tailrace_e2e::{Session, Tailrace};
use tailrace_testkit::Postgres;

use crate::fixtures::{mentions, primary_with};

const STATISTICS: &str = "SELECT * FROM pg_stats WHERE schemaname = 'public'";
const ANALYZED: &str = "SELECT tablename, attname FROM pg_stats WHERE schemaname = 'public' ORDER BY 1, 2";

const MANY_TYPES: &str = "
    CREATE EXTENSION citext; CREATE EXTENSION hstore;
    CREATE TYPE mood AS ENUM ('low', 'fair', 'high');
    CREATE DOMAIN positive AS int CHECK (VALUE > 0);
    CREATE TYPE pair AS (n positive, m mood);
    CREATE TABLE samples AS SELECT
        g AS id, g % 3 = 0 AS flag, (g % 5)::int2 AS small, g::int8 << 33 AS big, g / 7.0::float8 AS ratio,
        (g / 3.0)::numeric(9, 2) AS price, (g % 9)::money AS cash, nullif('größe ' || g % 40, 'größe 1') AS label,
        (g % 4)::text::char(3) AS code, ('n' || g)::name AS name, int4send(g) AS bytes, g::bit(9) AS bits,
        date '2020-01-01' + g AS day, to_timestamp(g * 1e6) AS moment, g * interval '1 hour' AS span,
        md5(g::text)::uuid AS uuid, inet '10.0.0.0' + g AS address, jsonb_build_array(g % 6) AS document,
        to_json(g) AS unordered, point(g, g) AS place, ARRAY[g % 7, g % 11] AS numbers, int4range(g, 2 * g) AS range,
        int4multirange(int4range(g, 2 * g)) AS ranges, to_tsvector('simple', 'word w' || g % 9) AS words,
        (g % 3 + 1259)::regclass AS relation, ('Ab' || g % 8)::citext AS any_case, hstore('k', (g % 4)::text) AS map,
        (enum_range(NULL::mood))[g % 7 / 3 + 1] AS mood, ARRAY['low'::mood] AS moods, g::positive AS positive,
        (g % 4 + 1, 'high')::pair AS pair
    FROM generate_series(1, 300) g;
    CREATE INDEX by_expression ON samples (lower(label), (id % 10));
    CREATE MATERIALIZED VIEW digest AS SELECT id, mood FROM samples;
    CREATE TABLE visits (day int) PARTITION BY RANGE (day);
    CREATE TABLE early_visits PARTITION OF visits DEFAULT;
    INSERT INTO visits SELECT g % 20 FROM generate_series(1, 100) g;
    ANALYZE samples, digest, visits;";

/// Autovacuum could change the statistics between a sync and a comparison.
fn primary_with_many_types() -> Result<Postgres> {
    let primary = Postgres::start(&["autovacuum = off"])?;
    primary.sql(MANY_TYPES)?;
    Ok(primary)
}

#[test]
fn statistics_are_the_primarys_from_the_first_version_and_after_changes() -> Result<()> {
    let primary = primary_with_many_types()?;
    let mut replica = Tailrace::attach(&primary)?;
    assert_eq!(replica.session()?.rows(ANALYZED)?.len(), 31 + 2 + 2 + 2);
    replica.same(STATISTICS)?;

    primary.sql(
        "DELETE FROM samples WHERE id % 3 = 1; INSERT INTO visits VALUES (77); ANALYZE samples, visits",
    )?;
    replica.sync()?;
    replica.same(STATISTICS)?;
    assert_eq!(replica.sql("SELECT count(*) FROM tailrace.schema_history")?, "0");

    for change in [
        "ALTER TYPE mood RENAME VALUE 'low' TO 'was'; ALTER TYPE mood RENAME VALUE 'high' TO 'low'",
        "ALTER TYPE pair ADD ATTRIBUTE extra text; ALTER DOMAIN positive ADD CHECK (VALUE > 1000) NOT VALID",
        "ALTER TABLE samples ALTER small TYPE text, ALTER label TYPE varchar(30), DROP big",
        "BEGIN; ALTER TABLE samples ALTER ratio TYPE text; ANALYZE samples; COMMIT",
        "DROP MATERIALIZED VIEW digest; DROP INDEX by_expression; ALTER TABLE visits RENAME day TO night",
    ] {
        primary.sql(change)?;
        replica.sync()?;
        replica.same(STATISTICS).context(change)?;
        replica.same("SELECT count(*) FROM samples WHERE small > '2' AND ratio > '2'").context(change)?;
    }
    let orphans = "SELECT starelid FROM pg_statistic LEFT JOIN pg_attribute ON (attrelid, attnum) = (starelid, staattnum)
                   WHERE attisdropped IS NOT FALSE";
    assert_eq!(replica.sql(orphans)?, "");

    replica.stop()?;
    replica.start()?;
    replica.sync()?;
    replica.same(STATISTICS)?;
    replica.finish()
}

#[test]
fn a_new_node_reads_values_whose_type_changed_after_analyze() -> Result<()> {
    let primary = primary_with_many_types()?;
    let ingest = Tailrace::ingest(&primary)?.started()?;
    let first = Tailrace::serve(&ingest)?.synced()?;
    primary.sql("ALTER TYPE mood RENAME VALUE 'low' TO 'poor'; ALTER TYPE pair DROP ATTRIBUTE n")?;
    first.sync()?;
    let second = Tailrace::serve(&ingest)?.synced()?;
    second.same(STATISTICS)?;
    [first, second, ingest].into_iter().try_for_each(Tailrace::finish)
}

fn estimate(session: &Session, query: &str) -> Result<u32> {
    let plan = session.sql(&format!("EXPLAIN {query}"))?;
    let rows = plan.split("rows=").nth(1).and_then(|rest| rest.split(' ').next());
    Ok(rows.context("the plan has no estimate")?.parse()?)
}

#[test]
fn estimates_follow_skew_and_analyze_waits_for_no_query() -> Result<()> {
    let primary = primary_with(
        "CREATE TABLE orders (id int PRIMARY KEY, state text) WITH (autovacuum_enabled = off);
         INSERT INTO orders SELECT g, CASE WHEN g <= 100 THEN 'open' ELSE 'done' END FROM generate_series(1, 10000) g;",
    )?;
    let replica = Tailrace::attach(&primary)?;
    let (session, reader) = (replica.session()?, replica.session()?);
    session.sql("PREPARE done AS SELECT * FROM orders WHERE state = 'done'")?;
    assert!(estimate(&session, "EXECUTE done")? < 100);
    reader.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; DECLARE held CURSOR FOR TABLE orders; FETCH held")?;

    primary.sql("ANALYZE orders")?;
    replica.sync()?;
    assert_eq!(estimate(&session, "EXECUTE done")?, 9900);
    assert_eq!(estimate(&session, "SELECT * FROM orders WHERE state = 'open'")?, 100);
    // At the ends of a histogram, PostgreSQL would look into the index, which is empty here.
    assert!((40..60).contains(&estimate(&session, "SELECT * FROM orders WHERE id > 9950")?));
    assert_eq!(reader.sql("FETCH held; SELECT count(*) FROM orders")?, "2|open\n10000");
    replica.finish()
}

#[test]
fn values_reach_only_those_who_may_read_them() -> Result<()> {
    let primary = primary_with(
        "CREATE TABLE open (word text, pin text);
         CREATE TABLE guarded (word text);
         CREATE TABLE secret (word text);
         CREATE INDEX by_case ON secret (upper(word));
         CREATE TABLE whole (word text) PARTITION BY LIST (word);
         CREATE TABLE secret_part PARTITION OF whole DEFAULT;
         INSERT INTO open VALUES ('plain', '1'), ('plain', '1');
         INSERT INTO guarded SELECT word FROM open;
         INSERT INTO secret VALUES ('hush'), ('hush');
         INSERT INTO whole TABLE secret;
         ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
         CREATE ROLE reader LOGIN PASSWORD 'readable';
         GRANT SELECT (word) ON open, guarded TO reader;
         ANALYZE open, guarded, secret, whole;",
    )?;
    let replica = Tailrace::run(&primary)?.with_config(r#"tables: {exclude: ["*.secret*"]}"#)?.synced()?;
    assert_eq!(replica.sql(ANALYZED)?, "guarded|word\nopen|pin\nopen|word\nwhole|word");
    assert_eq!(replica.sql("SELECT count(*) FROM pg_statistic s WHERE s::text ~* 'hush'")?, "0");

    let reader = Session::connect(&replica.uri_of("reader", "readable"))?;
    assert_eq!(reader.sql(ANALYZED)?, "open|word");
    mentions(&reader.refusal("TABLE pg_statistic")?, &["42501"])?;
    mentions(&replica.session()?.refusal("SELECT tailrace.mirror_add_statistics('')")?, &["42501"])?;

    primary.sql("ALTER TABLE open RENAME TO secret_too; ALTER TABLE secret RENAME TO told")?;
    replica.sync()?;
    assert_eq!(replica.sql(ANALYZED)?, "guarded|word\nwhole|word");
    replica.finish()
}

#[test]
fn a_column_whose_values_cannot_be_carried_keeps_its_summary() -> Result<()> {
    let primary = primary_with(
        "CREATE EXTENSION isn;
         CREATE FUNCTION compare(int, int) RETURNS int IMMUTABLE LANGUAGE sql RETURN btint4cmp($1, $2);
         CREATE OPERATOR CLASS by_function FOR TYPE int USING btree AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 compare;
         CREATE TYPE custom AS RANGE (subtype = int, subtype_opclass = by_function);
         CREATE TABLE odd AS SELECT g AS plain, '978-0-393-04002-9'::isbn13 AS no_binary_form,
             custom(g, g + 1) AS runs_code, g || repeat('x', 900) AS too_large
         FROM generate_series(1, 1000) g;
         ALTER TABLE odd ALTER too_large SET STATISTICS 1000;
         CREATE EXTENSION hstore;
         CREATE TABLE lacking AS SELECT hstore('k', 'v') AS map FROM odd;
         UPDATE pg_proc SET probin = '$libdir/absent' WHERE proname = 'hstore_recv';
         ANALYZE odd, lacking;",
    )?;
    let replica = Tailrace::attach(&primary)?;
    replica
        .same("SELECT attname, null_frac, avg_width, n_distinct FROM pg_stats WHERE schemaname = 'public'")?;
    let with_values = "SELECT starelid::regclass, staattnum FROM pg_statistic WHERE starelid >= 16384 AND stavalues1 IS NOT NULL";
    assert_eq!(Session::connect(&primary.uri())?.rows(with_values)?.len(), 5);
    assert_eq!(replica.sql(with_values)?, "odd|1");
    replica
        .same("SELECT count(*) FROM odd WHERE runs_code @> 5 OR too_large < '2' OR no_binary_form IS NULL")?;
    replica.finish()
}
