//! The binary form that ingest computes from a value's text is the one that PostgreSQL sends.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_model::{Encoding, TableSchema, WireFormat, row};
use tailrace_source::{CopyProgress, CopyWorkers, copy_table};

use crate::{copy::Keep, support::Primary};

const SCHEMA: &str = r#"
    CREATE EXTENSION citext; CREATE EXTENSION cube; CREATE EXTENSION hstore; CREATE EXTENSION ltree;
    CREATE TYPE mood AS ENUM ('', 'NULL', 'a "b", \c');
    CREATE DOMAIN day AS date;
    CREATE DOMAIN days AS day[];
    CREATE TYPE words AS RANGE (subtype = text, collation = "C");
    CREATE TYPE empty AS ();
    CREATE TYPE pair AS (gone int, a text, b days, c words, d mood);
    ALTER TYPE pair DROP ATTRIBUTE gone;
    CREATE FUNCTION n(low numeric, high numeric) RETURNS numeric
        RETURN floor(low + (random()::numeric + random()::numeric / 1e14) * (high - low) * 0.999999);
    CREATE FUNCTION s() RETURNS text RETURN (
        SELECT coalesce(string_agg(substr('aé "\,;(){}[]''=>N', n(1, 18)::int, 1), ''), '') FROM generate_series(1, n(0, 5)));
    CREATE FUNCTION f() RETURNS float8 RETURN (random() - 0.5) * 10 ^ n(-300, 300)::int;
    CREATE FUNCTION d() RETURNS date RETURN date '2000-01-01' + (n(-2451000, 106000000) / 10 ^ n(0, 5))::int;
    CREATE FUNCTION t() RETURNS time RETURN time '0:00' + trunc(n(0, 864e8), -n(0, 9)::int) * interval '1 us';"#;

/// Each type with an expression for a random value, and its extremes between bars.
const TYPES: &[(&str, &str, &str)] = &[
    ("bool", "random() < 0.5", "t|f"),
    (r#""char""#, "n(-128, 128)::int", r"|\"),
    ("name", "s()", ""),
    ("text", "s()", "NULL|null| "),
    ("char(6)", "s()", ""),
    ("citext", "s()", ""),
    ("int2", "n(-32768, 32767)", "-32768|32767"),
    ("int4", "n(-2e9, 2e9)", "-2147483648|2147483647"),
    ("int8", "n(-9e18, 9e18)", "-9223372036854775808|9223372036854775807"),
    ("oid", "n(0, 4e9)::int8", "4294967295"),
    ("xid", "n(0, 4e9)::text", "4294967295"),
    ("xid8", "n(0, 18e18)::text", "0"),
    ("float4", "(random() - 0.5) * 10 ^ n(-30, 38)::int", "NaN|Infinity|-Infinity|-0|1e-45|3.4028235e38"),
    ("float8", "f()", "NaN|Infinity|-Infinity|-0|5e-324|1.7976931348623157e308"),
    (
        "numeric",
        "round(n(-1e20, 1e20) * ('1e' || n(-40, 20))::numeric, n(-10, 40)::int)",
        "NaN|Infinity|-Infinity|0|0.000|10000|-0.0001|1e131071|1e-16383",
    ),
    ("money", "n(-1e15, 1e15) / 100", "-92233720368547758.08|92233720368547758.07|0|-0.01"),
    ("bytea", "convert_to(s(), 'UTF8')", r"|\x00ff"),
    ("varbit", "substring(n(0, 2e9)::int::bit(32), n(1, 33)::int)", "|0"),
    ("uuid", "md5(random()::text)", "00000000-0000-0000-0000-000000000000"),
    ("macaddr", "left(md5(random()::text), 12)", "ff:ff:ff:ff:ff:ff"),
    ("macaddr8", "left(md5(random()::text), 16)", "ff:ff:ff:ff:ff:ff"),
    ("date", "d()", "infinity|-infinity|4714-11-24 BC|5874897-12-31|0001-02-29 BC|0001-01-01|1900-03-01"),
    ("time", "t()", "24:00|00:00|00:00:00.000001"),
    (
        "timetz",
        "t()::text || '-' || (n(0, 57600) * interval '1 s')",
        "24:00+15:59:59|00:00+00|00:00-00:00:01",
    ),
    ("timestamp", "d() + t()", "infinity|-infinity|4714-11-24 BC|294276-12-31 23:59:59.999999"),
    ("timestamptz", "d() + t()", "infinity|-infinity|4714-11-24 00:00+00 BC|1883-11-18 12:03:57.5-04:56:02"),
    (
        "interval",
        "make_interval(months => n(-30, 30)::int, days => n(-3, 3)::int, secs => n(-1e15, 1e15) / 10 ^ n(0, 16) / 1e3)",
        "0|-0.000001 s|178000000 years|-2147483647 days|2147483647 mons|2147483647 hours",
    ),
    (
        "inet",
        "'0.0.0.0/9'::inet + n(0, 4e9)::int8",
        "::|::1/3|::ffff:192.0.2.1|::192.0.2.1|2001:db8::|192.0.2.1",
    ),
    ("cidr", "set_masklen('2001:db8::'::inet + n(0, 9e18)::int8, n(0, 129)::int)", "0/0|192.0.2.1|10/8"),
    ("json", "json_build_object(s(), f())", " 1 "),
    ("jsonb", "jsonb_build_array(s(), f())", "null"),
    ("jsonpath", "'$.' || to_json(s())", "strict $"),
    (
        "xml",
        "xmlelement(NAME a, s())",
        "\n\n<a/>|<?xml version=\"1.1\"?><a/>|<?xml version=\"1.0\" standalone=\"no\"?>",
    ),
    ("pg_lsn", "'0/0'::pg_lsn + n(0, 18e18)", "FFFFFFFF/FFFFFFFF"),
    ("tid", "format('(%s,%s)', n(0, 4e9), n(0, 65536))", "(0,0)"),
    ("pg_snapshot", "format('1:99:%s', n(1, 99))", "1:1:|10:20:12,15"),
    ("point", "point(f(), f())", "(NaN,-Infinity)"),
    ("lseg", "lseg(point(f(), f()), point(f(), f()))", "((0,0),(0,0))"),
    ("box", "box(point(f(), f()), point(f(), f()))", "((0,0),(0,0))"),
    ("line", "format('{1,%s,%s}', f(), f())", "{0,1,0}"),
    ("circle", "circle(point(f(), f()), abs(f()))", "<(0,0),0>"),
    ("path", "format('[(%s,1),(2,%s)]', f(), f())", "((0,0))"),
    ("polygon", "format('((%s,1),(2,%s))', f(), f())", "((0,0))"),
    ("cube", "cube(ARRAY[f(), f()], ARRAY[f(), f()])", "()|1|(1,2,3)|(1),(1)"),
    ("int2vector", "n(0, 99) || ' ' || n(-99, 0)", "|1"),
    ("oidvector", "n(0, 4e9) || ' 0'", "|1"),
    ("tsvector", "array_to_tsvector(ARRAY[s() || 'x', 'y' || s()])", "|a:1A,2B,3C,16383 b"),
    ("hstore", "hstore(ARRAY[s(), s(), s(), NULL])", "|NULL=>\"NULL\""),
    ("ltree", "'a.' || n(0, 99)", ""),
    ("lquery", "'a.*{' || n(0, 99) || '}'", "*"),
    ("mood", "(enum_range(NULL::mood))[n(1, 4)]", ""),
    ("days", "ARRAY[d(), NULL]", "{}|[-3:-2][0:0]={{2000-01-01},{infinity}}"),
    ("int4[]", "ARRAY[[[n(0, 9), 1, 2]], [[3, NULL, 4]]]", "{{{{{{1}}}}}}|[0:0]={1}"),
    ("numrange", "numrange(n(-9, 0), n(0, 9), '(]')", "empty|(,)|[1.0,)|(,2]"),
    ("tstzmultirange", "multirange(tstzrange(d(), NULL))", "{}|{(,2000-01-01],[2001-01-01,infinity)}"),
    ("words_multirange", "words_multirange(words(s(), NULL), words('', '', '[]'))", "{}"),
    ("empty", "ROW()", "()"),
    ("pair", "ROW(s(), ARRAY[d()], words(NULL, s()), 'NULL')", "(,,,)|(\"\",{},empty,\"\")"),
];

async fn rows_of(primary: &Primary, table: &TableSchema) -> Vec<Vec<u8>> {
    let (workers, progress) = (CopyWorkers::new(1), CopyProgress::default());
    let copied = copy_table(&primary.source, table, &workers, &progress, Keep::default).await;
    copied.unwrap().parts.concat()
}

#[tokio::test]
async fn text_converts_to_what_postgresql_sends() {
    let seed = std::env::var("TAILRACE_SEED").map_or(1, |seed| seed.parse().unwrap());
    let primary = Primary::start(&[]);
    let mut script = format!("{SCHEMA} SELECT setseed({});", StdRng::seed_from_u64(seed).random::<f64>());
    for (number, (name, random, extremes)) in TYPES.iter().enumerate() {
        let nested = if name.ends_with("[]") { "v".into() } else { format!("ARRAY[v, NULL::{name}]") };
        script += &format!(
            "CREATE TABLE t{number} AS SELECT v, {nested} AS nested FROM (
                 SELECT ({random})::{name} FROM generate_series(1, 200)
                 UNION ALL SELECT e::{name} FROM regexp_split_to_table($e${extremes}$e$, '\\|') e) sample (v);"
        );
    }
    primary.run(&script);
    let mut tables = primary.read(WireFormat::Text).await.tables;
    for (number, (name, ..)) in TYPES.iter().enumerate() {
        let table = tables.remove(&primary.table(&format!("t{number}"))).flatten().unwrap();
        let mut as_text = table.clone();
        for column in &mut as_text.columns {
            assert_ne!(std::mem::replace(&mut column.encoding, Encoding::Text), Encoding::Text, "{name}");
        }
        let (sent, printed) = (rows_of(&primary, &table).await, rows_of(&primary, &as_text).await);
        assert!(sent.len() > 200 && sent.len() == printed.len());
        for (sent, printed) in sent.iter().zip(&printed) {
            let cells = row::decode(sent).unwrap().into_iter().zip(row::decode(printed).unwrap());
            for (column, (sent, printed)) in table.columns.iter().zip(cells) {
                let (text, mut scratch) = (printed.unwrap(), Vec::new());
                let shown = String::from_utf8_lossy(text);
                assert_eq!(column.convert_text(text, &mut scratch), sent, "seed {seed}: {name} {shown}");
                // Text that is cut short may be refused, but must not panic.
                (0..text.len().min(40)).for_each(|end| _ = column.convert_text(&text[..end], &mut scratch));
            }
        }
    }
}
