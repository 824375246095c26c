//! Values that the stream leaves out, or sends in a form that loses something, are exact or refused.

use anyhow::Result;
use tailrace_e2e::{Session, Tailrace};

use crate::fixtures::{Resync, copies_logged, logging_primary_with, mentions, primary_with};

fn refuses(replica: &Tailrace, query: &str, cause: &str) -> Result<()> {
    mentions(&replica.session()?.refusal(query)?, &["0A000", cause, "on the primary"])
}

#[test]
fn a_text_stream_costs_other_tables_nothing_and_ends_with_its_cause() -> Result<()> {
    let primary = logging_primary_with(
        "CREATE EXTENSION hstore;
         CREATE TYPE spot AS (x float8, seen date[]);
         CREATE TABLE readings (day date, level float8, price numeric, tags hstore, at spot, marks int[]);
         CREATE INDEX ON readings (day); CREATE INDEX ON readings (level); CREATE INDEX ON readings (price);
         CREATE PROCEDURE add(first int) LANGUAGE sql AS $$
             INSERT INTO readings SELECT date '2000-01-01' + g, g / 7.0, g / 4.0, hstore('k', g::text),
                 (g, '{infinity}')::spot, '{1,NULL}' FROM generate_series(first, first + 99) g;
             -- Their text does not tell the NaN's sign, or that the array once had a NULL.
             UPDATE readings SET level = 'Infinity'::float8 - 'Infinity', marks[2] = 2 WHERE price * 4 = first $$;
         CALL add(0);",
    )?;
    let replica = Tailrace::attach(&primary)?;
    let copies = copies_logged(&primary, "readings")?;
    primary.sql(
        "CREATE TABLE grants (list aclitem[]); INSERT INTO grants VALUES ('{=r/postgres}');
         CALL add(100); DELETE FROM readings WHERE price < 2;",
    )?;
    replica.same_tables()?;
    primary.sql("ALTER TABLE readings ADD more spot DEFAULT '(1,{})', ADD born date DEFAULT '1999-01-01'; CALL add(200)")?;
    replica.same_tables()?;
    mentions(&replica.log(), &["continues as text"])?;
    let ready = "SELECT count(*) FROM tailrace.indexes WHERE table_name = 'readings' AND state = 'ready'";
    replica.until("the indexes are ready", || Ok(replica.sql(ready)? == "3"))?;
    replica.same("SELECT * FROM readings WHERE day = '2000-05-01' OR price > 74 OR level < 2")?;
    mentions(&replica.sql("EXPLAIN SELECT * FROM readings WHERE day = '2000-05-01'")?, &["Index Cond"])?;

    primary.sql("ALTER TABLE grants DROP list")?;
    replica.until("the stream is binary again", || Ok(replica.log().contains("continues in binary")))?;
    primary.sql("CALL add(300); DELETE FROM readings WHERE price * 4 % 10 = 0")?;
    replica.same_tables()?;
    assert_eq!(copies_logged(&primary, "readings")?, copies);
    replica.finish()
}

#[test]
fn a_scan_reads_enums_and_composites_as_they_were_stored() -> Result<()> {
    let primary = primary_with(
        "CREATE TYPE level AS ENUM ('low', 'high');
         CREATE TYPE part AS (a int, l level, b text);
         CREATE TYPE granted AS (l level, list aclitem[]);
         CREATE TABLE t (id int PRIMARY KEY, l level, ls level[], p part, g granted);
         INSERT INTO t SELECT g, l, ARRAY[l], (g, l, 'b')::part, (l, '{}')::granted
         FROM generate_series(1, 2000) g, LATERAL (SELECT CASE WHEN g < 4 THEN 'low' ELSE 'high' END::level) it (l);
         CREATE INDEX ON t (l); ANALYZE t;",
    )?;
    let replica = Tailrace::attach(&primary)?;
    let ready = "SELECT bool_and(state = 'ready') FROM tailrace.indexes WHERE table_name = 't'";
    replica.until("the index is ready", || Ok(replica.sql(ready)? == "t"))?;
    let by_index = "SELECT id FROM t WHERE l = 'low'";
    mentions(&replica.sql(&format!("EXPLAIN {by_index}"))?, &["Index: t_l_idx"])?;
    let by_scan = "SELECT id, l, ls, (p).l, (p).b, (g).l FROM t WHERE id % 400 = 1 AND 'low' IN (l, ls[1], (p).l, 'low')";
    let sessions = [Session::connect(&primary.uri())?, replica.session()?];
    for session in &sessions {
        session.sql(&format!(
            "BEGIN; DECLARE begun CURSOR FOR {by_scan}; FETCH 1 begun;
             DECLARE unread CURSOR FOR {by_scan}; DECLARE keyed CURSOR FOR {by_index}"
        ))?;
    }
    primary.sql(
        "BEGIN; ALTER TYPE level RENAME VALUE 'low' TO 'x'; ALTER TYPE level RENAME VALUE 'high' TO 'low';
         ALTER TYPE level RENAME VALUE 'x' TO 'other'; ALTER TYPE part DROP ATTRIBUTE a, ADD ATTRIBUTE c int; COMMIT",
    )?;
    replica.same_tables()?;
    // Taking a lock makes a session notice the new labels.
    let rest = "SELECT FROM pg_am LIMIT 0; FETCH ALL begun; FETCH ALL unread; FETCH ALL keyed; COMMIT";
    assert_eq!(sessions[1].sql(rest)?, sessions[0].sql(rest)?);
    replica.finish()
}

#[test]
fn a_value_that_did_not_arrive_whole_is_only_printed() -> Result<()> {
    let primary = primary_with(
        r#"CREATE EXTENSION seg; CREATE EXTENSION isn; CREATE EXTENSION ltree;
           CREATE DOMAIN span AS seg; CREATE TYPE held AS (n int, s span, x xml);
           CREATE TABLE t (id int, s seg, list span[], h held, x xml, q tsquery, book isbn, path ltree, acl aclitem,
                           size int GENERATED ALWAYS AS (length(x::text)) STORED) PARTITION BY LIST (id);
           CREATE TABLE part PARTITION OF t DEFAULT;
           INSERT INTO t VALUES (1, '1.2345678', '{1.2345678}', '(1,1.2345678,<a/>)',
               E'<?xml version="1.0"?>\n\n\n<a>b</a>', 'a & (b & c)', '0-00-000000-0', 'a.b', '=r/postgres');
           CREATE VIEW shown AS SELECT id, s, x FROM t;
           CREATE FUNCTION inlined() RETURNS SETOF text LANGUAGE sql STABLE AS 'SELECT x::text FROM t';
           CREATE FUNCTION ids() RETURNS SETOF int LANGUAGE sql STABLE AS 'SELECT id FROM t';
           CREATE FUNCTION assigned() RETURNS text LANGUAGE plpgsql STABLE
           AS 'DECLARE v text; BEGIN SELECT x INTO v FROM t; RETURN v; END';"#,
    )?;
    let replica = Tailrace::attach(&primary)?;
    replica.same(
        "SELECT s::text, list[1], (h).s, (h).n + 1, h::text, x, x IS NULL, to_json(t), array_length(list, 1) FROM t;
         SELECT v::text FROM (SELECT unnest(xpath('/a/text()', x)) v FROM t) found;
         SELECT s, x FROM t JOIN ids() found ON found = id;
         SELECT v::text FROM t, XMLTABLE('/a' PASSING x COLUMNS v xml PATH '.' DEFAULT '<none/>');
         SELECT v FROM t, XMLTABLE('/a' PASSING x COLUMNS v xml PATH 'none' DEFAULT x);
         SELECT s, x FROM shown UNION ALL SELECT s, (SELECT x) FROM t;
         SELECT book = '0-00-000000-0', path <@ 'a', acl = '=r/postgres', seg_lower('1.2345678'), '<a/>'::xml::text FROM t",
    )?;
    for query in [
        "SELECT seg_lower(s) FROM t",
        "SELECT id FROM shown WHERE s = '1.2345678'",
        "SELECT DISTINCT s FROM t",
        "SELECT s FROM t UNION SELECT s FROM t",
        "SELECT list = '{1.2345678}' FROM t",
        "SELECT seg_lower((h).s) FROM part",
        "WITH kept AS MATERIALIZED (SELECT coalesce(s, '1') s FROM t) SELECT seg_lower(s) FROM kept",
        "SELECT '1.2345678'::seg IN (SELECT s FROM t)",
        "SELECT x::text FROM t",
        "SELECT (SELECT x)::varchar FROM shown",
        "SELECT xmlserialize(CONTENT (h).x AS text) FROM t",
        "SELECT ARRAY[x]::text[] FROM t",
        "SELECT q = 'a & (b & c)' FROM t",
        "SELECT * FROM inlined()",
        "SELECT x, shown FROM t, inlined() shown",
        "SELECT v::text FROM t, XMLTABLE('/a' PASSING x COLUMNS v xml PATH 'none' DEFAULT x)",
        "SELECT (SELECT (found.*).v::text) FROM t, XMLTABLE('/a' PASSING x COLUMNS v xml PATH 'none' DEFAULT x) found",
        "SELECT assigned()",
    ] {
        refuses(&replica, query, "can only print")?;
    }
    if primary.sql("SELECT current_setting('server_version_num')::int < 180000")? == "t" {
        primary.sql("INSERT INTO t (id, x) VALUES (2, '<a/>')")?;
        replica.sync()?;
        refuses(&replica, "SELECT size FROM t", "can only print")?;
    }
    replica.finish()
}

#[test]
fn a_generated_column_that_could_differ_is_refused() -> Result<()> {
    if tailrace_testkit::Need::Before(18).is_unmet() {
        return Ok(());
    }
    let primary = primary_with(
        "CREATE TABLE rates (rate int); INSERT INTO rates VALUES (2);
         CREATE SCHEMA hidden; CREATE FUNCTION hidden.one() RETURNS int RETURN 1;
         CREATE FUNCTION by_table(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN (TABLE rates); END';
         CREATE FUNCTION by_clock(int) RETURNS text LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN now(); END';
         CREATE FUNCTION by_path(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN one(); END';
         CREATE FUNCTION by_setting(int) RETURNS text LANGUAGE plpgsql IMMUTABLE
         AS $$ BEGIN RETURN current_setting('app.unit', true); END $$;
         CREATE TABLE t (id int PRIMARY KEY,
             a int GENERATED ALWAYS AS (by_table(id)) STORED, b text GENERATED ALWAYS AS (by_clock(id)) STORED,
             c int GENERATED ALWAYS AS (by_path(id)) STORED, d text GENERATED ALWAYS AS (by_setting(id)) STORED);
         CREATE FUNCTION tax(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN nullif($1 / 10, 0); END';
         CREATE TABLE large (id int PRIMARY KEY, net int, note int, tax int GENERATED ALWAYS AS (tax(net)) STORED);
         INSERT INTO large SELECT g, g FROM generate_series(1, 100001) g;
         CREATE OR REPLACE FUNCTION tax(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 / 5; END';
         CREATE TABLE small (LIKE large INCLUDING ALL);",
    )?;
    let replica = Tailrace::attach(&primary)?;
    primary.sql(
        "SET search_path = public, hidden; INSERT INTO t VALUES (1); INSERT INTO small VALUES (1, 10), (2, 20);
         UPDATE large SET net = net WHERE id = 100; UPDATE large SET note = 1 WHERE id = 7",
    )?;
    replica.sync()?;
    replica.same("SELECT id, d FROM t")?;
    refuses(&replica, "SELECT a FROM t", "reads a table")?;
    refuses(&replica, "SELECT b FROM t", "now()")?;
    refuses(&replica, "SELECT c FROM t", "does not exist")?;
    refuses(&replica, "SET app.unit = 'm'; SELECT d FROM t", "app.unit")?;
    for id in [7, 100] {
        refuses(&replica, &format!("SELECT tax FROM large WHERE id = {id}"), "tailrace resync")?;
    }
    Resync::request(&replica, "large")?.finish(&replica)?;
    replica.same("SELECT tax FROM large WHERE id IN (7, 100)")?;

    let reader = replica.session()?;
    reader.sql("BEGIN; DECLARE c CURSOR FOR SELECT tax FROM small; FETCH 1 c")?;
    primary.sql(
        "CREATE OR REPLACE FUNCTION tax(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN 0; END'",
    )?;
    replica.sync()?;
    mentions(&reader.refusal("FETCH 1 c")?, &["0A000", "changed while it was read"])?;
    replica.finish()
}

#[test]
fn a_generated_column_keeps_what_text_search_gave_when_its_row_was_written() -> Result<()> {
    let expressions = [
        "to_tsvector('own', body)",
        "to_tsvector(config, body)",
        "by_name(body)",
        "by_parts(body)",
        "array_to_tsvector(ts_lexize('stems', body))",
        "to_tsvector('simple', body)",
    ];
    let primary = primary_with(
        "CREATE TEXT SEARCH DICTIONARY stems (TEMPLATE = snowball, language = english);
         CREATE TEXT SEARCH CONFIGURATION own (COPY = english);
         ALTER TEXT SEARCH CONFIGURATION own ALTER MAPPING FOR asciiword WITH stems;
         CREATE FUNCTION by_name(text) RETURNS tsvector LANGUAGE sql IMMUTABLE AS $$SELECT to_tsvector('own', $1)$$;
         CREATE FUNCTION by_parts(text) RETURNS tsvector LANGUAGE plpgsql IMMUTABLE
         AS $$BEGIN RETURN to_tsvector(('o' || 'wn')::regconfig, $1); END$$;",
    )?;
    for (at, expression) in expressions.iter().enumerate() {
        primary.sql(&format!(
            "CREATE TABLE t{at} (body text, config regconfig, words tsvector GENERATED ALWAYS AS ({expression}) STORED)"
        ))?;
    }
    let replica = Tailrace::attach(&primary)?;
    for change in [
        "DICTIONARY stems (language = german)",
        "CONFIGURATION own ALTER MAPPING FOR asciiword WITH english_stem",
        "CONFIGURATION own DROP MAPPING FOR asciiword",
        "CONFIGURATION simple ALTER MAPPING FOR asciiword WITH english_stem",
    ] {
        for at in 0..expressions.len() {
            primary.sql(&format!("INSERT INTO t{at} VALUES ('running', 'own')"))?;
        }
        replica.same_tables()?;
        primary.sql(&format!("ALTER TEXT SEARCH {change}"))?;
        replica.same_tables()?;
    }
    replica.finish()
}
