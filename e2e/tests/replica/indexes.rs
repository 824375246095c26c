//! Secondary indexes: when they are used, and that they give the primary's answers in the primary's order.

use anyhow::Result;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use tailrace_e2e::{Session, Tailrace};
use tailrace_testkit::{Need, in_dialect};

use crate::fixtures::primary_with;

const ORDERS: &str = r#"
    CREATE TABLE orders (id int PRIMARY KEY, customer int, placed date, total numeric, code text COLLATE "C",
                         city text COLLATE "en-x-icu", tags text[]);
    INSERT INTO orders SELECT g, g % 1000, date '2020-01-01' + g % 900, g % 777 / 10.0, 'c' || g, 'City ' || g % 500, '{a}'
    FROM generate_series(1, 40000) g;
    CREATE INDEX by_customer ON orders (customer, placed DESC);
    CREATE INDEX by_total ON orders (total);
    CREATE INDEX by_code ON orders (code);
    CREATE INDEX by_city ON orders (city, id);
    CREATE TABLE wanted (customer int);
    INSERT INTO wanted VALUES (1), (500), (999);
    ANALYZE;"#;

pub fn await_indexes(replica: &Tailrace) -> Result<()> {
    replica.sync()?;
    let building = "SELECT count(*) FROM tailrace.indexes WHERE state = 'not_ready'";
    replica.until("the indexes are built", || Ok(replica.sql(building)? == "0"))
}

#[test]
fn explain_shows_each_kind_of_use() -> Result<()> {
    if Need::Icu.is_unmet() {
        return Ok(());
    }
    let primary = primary_with(ORDERS)?;
    let replica = Tailrace::attach(&primary)?;
    primary.sql("UPDATE orders SET total = total + 100, placed = placed + 1 WHERE id % 97 = 0")?;
    replica.sync()?;
    let session = replica.session()?;
    for (query, index, bounded, backward) in [
        ("SELECT id FROM orders WHERE total = 7.70", "by_total", 1, false),
        ("SELECT id FROM orders WHERE total IN (1, 2.5, 3)", "by_total", 1, false),
        ("SELECT id FROM orders WHERE total BETWEEN 5 AND 5.2", "by_total", 1, false),
        ("SELECT id FROM orders WHERE id > 39990", "orders_pkey", 1, false),
        ("SELECT id FROM orders WHERE total IS NULL", "by_total", 1, false),
        ("SELECT id FROM orders WHERE customer = 7", "by_customer", 1, false),
        ("SELECT id FROM orders WHERE customer = 7 AND placed < '2020-06-01'", "by_customer", 2, false),
        ("SELECT code FROM orders ORDER BY code LIMIT 5", "by_code", 0, false),
        ("SELECT total FROM orders ORDER BY total DESC LIMIT 5", "by_total", 0, true),
        ("SELECT placed FROM orders WHERE customer = 7 ORDER BY placed LIMIT 5", "by_customer", 1, true),
        ("SELECT min(total) FROM orders", "by_total", 1, false),
        ("SELECT max(code) FROM orders", "by_code", 1, true),
        ("SELECT id FROM wanted JOIN orders USING (customer)", "by_customer", 1, false),
        ("SELECT id FROM orders WHERE city = 'City 7' ORDER BY id DESC LIMIT 3", "by_city", 1, true),
        (
            "SELECT id FROM orders WHERE (id, customer) > (39990, 0) ORDER BY id LIMIT 3",
            "orders_pkey",
            1,
            false,
        ),
    ] {
        let plan = session.sql(&format!("EXPLAIN ANALYZE {query}"))?;
        let wanted = [
            "Custom Scan (TailraceIndexScan)",
            &format!("Index: {index}"),
            &format!("Bounded Columns: {bounded}"),
        ];
        assert!(wanted.iter().all(|line| plan.contains(line)) && !plan.contains("Sort"), "{query}\n{plan}");
        assert_eq!(plan.contains("Scan Direction: Backward"), backward, "{query}\n{plan}");
        replica.same(query)?;
    }
    // This collation does not sort by bytes.
    for query in
        ["SELECT city FROM orders ORDER BY city LIMIT 3", "SELECT id FROM orders WHERE city > 'city 98'"]
    {
        let plan = session.sql(&format!("EXPLAIN {query}"))?;
        assert!(plan.contains("(TailraceScan)"), "{query}\n{plan}");
        replica.same(query)?;
    }
    replica.finish()
}

#[test]
fn an_index_is_used_from_when_it_is_ready_until_it_is_dropped() -> Result<()> {
    let primary = primary_with(&in_dialect(ORDERS))?;
    let replica = Tailrace::attach(&primary)?;
    let (session, earlier) = (replica.session()?, replica.session()?);
    let query = "SELECT count(*) FROM orders WHERE placed = '2020-02-02'";
    let count = primary.sql(query)?;
    session.sql(&format!("PREPARE dated AS {query}; EXECUTE dated"))?;
    earlier.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")?;

    primary
        .sql("CREATE INDEX CONCURRENTLY by_placed ON orders (placed); DELETE FROM orders WHERE id = 32")?;
    await_indexes(&replica)?;
    assert!(session.sql("EXPLAIN EXECUTE dated")?.contains("Index: by_placed"));
    assert_eq!(session.sql("EXECUTE dated")?, primary.sql(query)?);
    assert_eq!(earlier.sql(&format!("{query}; COMMIT"))?, count, "its version has no such index");

    primary.sql("DROP INDEX by_placed")?;
    replica.sync()?;
    assert!(!session.sql("EXPLAIN EXECUTE dated")?.contains("by_placed"));
    assert_eq!(session.sql("EXECUTE dated")?, primary.sql(query)?);
    replica.finish()
}

#[test]
fn a_view_says_why_an_index_cannot_be_used() -> Result<()> {
    let primary = primary_with(
        "CREATE EXTENSION citext;
         CREATE TABLE notes (id int PRIMARY KEY, tags text[], title citext, twice int GENERATED ALWAYS AS (id * 2) STORED);
         CREATE INDEX a_gin ON notes USING gin (tags);
         CREATE INDEX b_expression ON notes ((id + 1));
         CREATE INDEX c_citext ON notes (title);
         CREATE INDEX d_generated ON notes (twice);",
    )?;
    let replica = Tailrace::attach(&primary)?;
    let listed =
        replica.session()?.rows("SELECT index_name, state, detail FROM tailrace.indexes ORDER BY 1")?;
    let wanted = [
        ("a_gin|unusable", "gin"),
        ("b_expression|unusable", "expression"),
        ("c_citext|unusable", "title"),
        if Need::Version(18).is_met() {
            ("d_generated|ready", "<null>")
        } else {
            ("d_generated|unusable", "generated")
        },
        ("notes_pkey|ready", "<null>"),
    ];
    assert_eq!(listed.len(), wanted.len(), "{listed:?}");
    for (row, (start, reason)) in listed.iter().zip(wanted) {
        assert!(row.strip_prefix(start).is_some_and(|detail| detail.contains(reason)), "{row}");
    }
    replica.finish()
}

/// Each indexable type, with values that a naive comparison of bytes gets wrong.
const TYPES: &[(&str, &[&str])] = &[
    ("int2", &["-32768", "-1", "0", "1", "32767"]),
    ("int8", &["-9223372036854775808", "-1", "0", "4294967297", "9223372036854775807"]),
    ("bool", &["false", "true"]),
    ("float4", &["-inf", "-1.5", "-0", "0", "1e-45", "0.1", "inf", "nan"]),
    ("float8", &["-inf", "-5e-324", "-0", "0", "0.1", "inf", "nan"]),
    (
        "numeric",
        &[
            "-inf", "-10000", "-1.0001", "-1", "0.000", "0.00001", "1", "1.00", "1.0001", "9999", "1e4",
            "inf", "nan",
        ],
    ),
    ("date", &["-infinity", "0001-01-01 BC", "1999-12-31", "2000-01-01", "infinity"]),
    ("timestamptz", &["-infinity", "1970-01-01Z", "2000-01-01 01:00+01", "2000-01-01Z", "infinity"]),
    ("time", &["00:00", "12:00:00.000001", "24:00"]),
    ("interval", &["-1 day", "1 day -25 hours", "0", "1 mon", "30 days", "720 hours", "361 days", "1 year"]),
    ("money", &["-1", "0", "0.01"]),
    ("oid", &["0", "256", "4294967295"]),
    (
        "uuid",
        &[
            "00000000-0000-0000-0000-000000000000",
            "00ff0000-0000-0000-0000-000000000001",
            "ffffffff-ffff-ffff-ffff-ffffffffffff",
        ],
    ),
    ("bytea", &["\\x", "\\x00", "\\x0000", "\\x00ff", "\\x01", "\\xff"]),
    ("text", &["", " ", "a", "a ", "B", "é", "😀", "LONGa", "LONGb", "LONG"]),
    ("varchar COLLATE \"en-x-icu\"", &["", "a", "A", "b", "B", "é"]),
    ("char(3)", &["", "a", "a ", "a\t", "ab"]),
    ("mood", &["sad", "ok", "happy"]),
];

struct Generator(StdRng);

impl Generator {
    fn value(&mut self, column: usize) -> String {
        let (kind, values) = TYPES[column];
        let kind = kind.split(' ').next().unwrap_or(kind);
        match values.choose(&mut self.0).filter(|_| self.0.random_ratio(9, 10)) {
            // Longer than the part of a key that shared memory sorts by.
            Some(value) => format!("'{}'::{kind}", value.replace("LONG", &"x".repeat(300))),
            None => format!("NULL::{kind}"),
        }
    }

    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.0.random_range(0..choices.len())]
    }

    fn condition(&mut self, column: usize) -> String {
        let (a, b) = (self.value(column), self.value(column));
        match self.0.random_range(0..8) {
            0 => format!("c{column} IS {}NULL", self.pick(&["", "NOT "])),
            1 => format!("c{column} IN ({a}, {b}, {a})"),
            2 => format!("c{column} >= {a} AND c{column} < {b}"),
            3 => format!("{a} {} c{column}", self.pick(&["<", "<=", ">", ">="])),
            4 => format!("c{column} {} {a}", self.pick(&["<", "<=", ">", ">="])),
            _ => format!("c{column} = {a}"),
        }
    }

    fn changes(&mut self, first_id: usize) -> String {
        let mut script = String::from("BEGIN;");
        for id in first_id..first_id + 150 {
            let values: Vec<_> = (0..TYPES.len()).map(|column| self.value(column)).collect();
            let (column, victim) = (id % TYPES.len(), self.0.random_range(0..=id));
            script += &format!("INSERT INTO samples VALUES ({id}, {});", values.join(", "));
            script += &match id % 3 {
                0 => format!("UPDATE samples SET c{column} = {} WHERE id = {victim};", self.value(column)),
                1 => format!("DELETE FROM samples WHERE id = {victim} AND id % 2 = 0;"),
                _ => String::new(),
            };
        }
        script + "COMMIT;"
    }
}

#[test]
fn random_conditions_and_orders_give_the_primarys_answers() -> Result<()> {
    const DIRECTIONS: [(&str, &str); 4] = [
        ("ASC", "DESC"),
        ("DESC", "ASC"),
        ("ASC NULLS FIRST", "DESC NULLS LAST"),
        ("DESC NULLS LAST", "ASC NULLS FIRST"),
    ];
    let mut random = Generator(StdRng::seed_from_u64(7));
    let second = |column: usize| (column + 5) % TYPES.len();
    let direction = |column: usize| DIRECTIONS[column % 4];
    let columns: String = TYPES.iter().enumerate().map(|(at, (kind, _))| format!(", c{at} {kind}")).collect();
    let index = |at| {
        format!(
            "CREATE INDEX ON samples (c{at} {}, c{} {}, id);",
            direction(at).0,
            second(at),
            direction(at + 1).0
        )
    };
    let columns = in_dialect(&columns);
    let (before, after): (Vec<_>, Vec<_>) = (0..TYPES.len()).partition(|at| at % 2 == 0);
    let primary = primary_with(&format!(
        "CREATE TYPE mood AS ENUM ('sad', 'ok', 'happy'); CREATE TABLE samples (id int PRIMARY KEY{columns}); {} {}",
        random.changes(0),
        before.into_iter().map(index).collect::<String>()
    ))?;
    let replica = Tailrace::attach(&primary)?;
    primary.sql(&(random.changes(150) + &after.into_iter().map(index).collect::<String>()))?;
    await_indexes(&replica)?;

    let oracle = Session::connect(&primary.uri())?;
    let (mut by_index, mut in_order, mut with_rows) = (0, 0, 0);
    for round in 2..5 {
        primary.sql(&random.changes(round * 150))?;
        replica.sync()?;
        // One version for the whole round, which most likely has the last changes still pending.
        let node = replica.session()?;
        node.sql("SET enable_seqscan = off; SET enable_sort = off; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")?;
        for first in (0..TYPES.len()).cycle().take(400) {
            let mut filter = random.condition(first);
            if random.0.random() {
                filter += &format!(" AND {}", random.condition(second(first)));
            }
            let (a, b, ids) = match random.0.random() {
                true => (direction(first).0, direction(first + 1).0, "ASC"),
                false => (direction(first).1, direction(first + 1).1, "DESC"),
            };
            let query = format!(
                "SELECT id FROM samples WHERE {filter} ORDER BY c{first} {a}, c{} {b}, id {ids}",
                second(first)
            );
            let (wanted, plan) = (oracle.rows(&query)?, node.sql(&format!("EXPLAIN {query}"))?);
            assert_eq!(node.rows(&query)?, wanted, "{query}\n{plan}");
            by_index += usize::from(plan.contains("TailraceIndexScan"));
            in_order += usize::from(!plan.contains("Sort"));
            with_rows += usize::from(!wanted.is_empty());
        }
    }
    assert!(
        by_index > 1000 && in_order > 700 && with_rows > 600,
        "{by_index} {in_order} {with_rows} of 1200"
    );
    replica.finish()
}
