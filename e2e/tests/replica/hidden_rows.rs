//! EXPLAIN ANALYZE tells nothing of the values in rows that a user may not see.

use anyhow::Result;
use tailrace_e2e::{Session, Tailrace};

use crate::fixtures::{mentions, primary_with};

/// Each table has several extents, and one hidden row. Only its values differ between two schemas.
fn schema(name: &str, secret: &str) -> String {
    format!(
        "CREATE SCHEMA {name}; GRANT USAGE ON SCHEMA {name} TO bob; SET search_path = {name};
         CREATE TABLE pay (who text, salary int, bonus numeric, grade int, padding text);
         INSERT INTO pay SELECT 'bob', n, n, n, repeat('.', 200) FROM generate_series(1, 6000) n;
         INSERT INTO pay VALUES ('boss', {secret});
         CREATE INDEX ON pay (bonus); CREATE INDEX ON pay (grade) WHERE who = 'nobody';
         CREATE TABLE staff AS SELECT 'bob' AS who;
         CREATE TABLE parts (LIKE pay) PARTITION BY LIST (who); CREATE TABLE part PARTITION OF parts DEFAULT;
         INSERT INTO parts TABLE pay;
         CREATE VIEW own WITH (security_barrier) AS SELECT * FROM part WHERE who = current_user;
         CREATE VIEW joined WITH (security_barrier) AS SELECT * FROM part JOIN staff USING (who);
         ALTER TABLE pay ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON pay USING (who = current_user);
         ALTER TABLE parts ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON parts USING (EXISTS (SELECT FROM staff WHERE staff.who = parts.who OFFSET 0));
         GRANT SELECT ON pay, staff, parts, own, joined TO bob; ANALYZE pay, staff, parts;"
    )
}

const QUERIES: [&str; 7] = [
    "SELECT * FROM # JOIN unnest('{250000}'::int[]) salary USING (salary)",
    "SELECT * FROM # WHERE salary = 250000",
    "SELECT * FROM # WHERE salary > 200000 LIMIT 1",
    "SELECT * FROM # WHERE bonus = 250000",
    "SELECT * FROM # WHERE grade = 250000",
    "SELECT count(*), sum(bonus) FROM #",
    "SELECT sum(salary::int8 * 100000000000000) FROM #",
];

#[test]
fn plans_differ_by_a_hidden_value_only_where_the_primarys_do() -> Result<()> {
    let (one, two) = (schema("one", "250000, 250000, 250000"), schema("two", "7, 'NaN', 7"));
    let primary = primary_with(&format!("CREATE ROLE bob; {one} {two}"))?;
    let replica = Tailrace::run(&primary)?.with_config("{copyWorkers: 1, extentSize: 64Ki}")?.synced()?;
    let building = "SELECT count(*) FROM tailrace.indexes WHERE state = 'not_ready'";
    replica.until("the indexes are built", || Ok(replica.sql(building)? == "0"))?;
    let sessions = [Session::connect(&primary.uri())?, replica.session()?];
    for session in &sessions {
        session.sql("SET ROLE bob; SET enable_nestloop = off; SET enable_mergejoin = off; SET jit = off")?;
    }
    for relation in ["pay", "parts", "own", "joined"] {
        for query in QUERIES.map(|query| query.replace('#', relation)) {
            let explain = |server: usize, schema| {
                let options = "ANALYZE, BUFFERS off, COSTS off, TIMING off, SUMMARY off";
                sessions[server].sql(&format!("SET search_path = {schema}; EXPLAIN ({options}) {query}"))
            };
            if explain(0, "one")? == explain(0, "two")? {
                assert_eq!(explain(1, "one")?, explain(1, "two")?, "{query}");
            }
            assert_eq!(sessions[1].sql(&query)?, sessions[0].sql(&query)?, "{query}");
        }
    }
    // Whoever may see all rows still gets the counts.
    let owners = replica.sql("EXPLAIN ANALYZE SELECT * FROM one.pay WHERE salary = 250000")?;
    mentions(&owners, &["Extents Skipped", "Rows Removed by Pushed Filter"])?;
    replica.finish()
}
