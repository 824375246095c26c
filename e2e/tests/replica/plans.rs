//! Equality on the key is planned as a lookup. `cases/key-lookups.sql` checks what lookups return.

use anyhow::Result;
use tailrace_e2e::Tailrace;

use crate::fixtures::primary_with;

const LOOKUP: &str = "Custom Scan (TailraceKeyLookup)";

const SCHEMA: &str = "
    CREATE TABLE parts (id int PRIMARY KEY, name text);
    INSERT INTO parts SELECT g, 'part ' || g FROM generate_series(1, 50000) g;
    CREATE TABLE shelves (room text, slot int, part int, PRIMARY KEY (room, slot));
    INSERT INTO shelves SELECT 'room ' || g / 100, g % 100, g FROM generate_series(1, 20000) g;
    CREATE TABLE wanted (part int);
    INSERT INTO wanted VALUES (1), (25000), (50000);
    ANALYZE;";

#[test]
fn explain_shows_a_key_lookup() -> Result<()> {
    let primary = primary_with(SCHEMA)?;
    let replica = Tailrace::attach(&primary)?;
    let session = replica.session()?;
    session.sql(
        "SET plan_cache_mode = force_generic_plan;
         PREPARE one (int) AS SELECT * FROM parts WHERE id = $1;
         PREPARE many (int[]) AS SELECT * FROM parts WHERE id = ANY ($1);",
    )?;
    for (query, table) in [
        ("SELECT * FROM parts WHERE id = 7", "parts"),
        ("SELECT * FROM parts WHERE id = 7::bigint AND name LIKE 'p%'", "parts"),
        ("SELECT * FROM parts WHERE id IN (7, 8, 9)", "parts"),
        ("SELECT * FROM shelves WHERE slot = 3 AND room = 'room 5'", "shelves"),
        ("EXECUTE one (7)", "parts"),
        ("EXECUTE many ('{7,8}')", "parts"),
        ("SELECT * FROM wanted JOIN parts ON id = part", "parts"),
        ("SELECT * FROM shelves JOIN parts ON id = part WHERE room = 'room 5' AND slot = 3", "parts"),
    ] {
        let plan = session.sql(&format!("EXPLAIN ANALYZE {query}"))?;
        assert!(plan.contains(&format!("{LOOKUP} on {table}")), "{query}\n{plan}");
    }
    let plan = session.sql("EXPLAIN SELECT * FROM parts WHERE name = 'part 7'")?;
    assert!(!plan.contains(LOOKUP), "{plan}");
    replica.finish()
}

#[test]
fn a_drivers_prepared_statement_follows_the_primary() -> Result<()> {
    let primary = primary_with(SCHEMA)?;
    let replica = Tailrace::attach(&primary)?;
    let session = replica.session()?;
    let statement =
        session.call(async |client| client.prepare("SELECT name FROM parts WHERE id = $1").await)?;
    let name_of = |id: i32| -> Result<Option<String>> {
        Ok(session.call(async |client| client.query_opt(&statement, &[&id]).await)?.map(|row| row.get(0)))
    };
    // From the sixth run on, PostgreSQL keeps one plan. The version must not be kept with it.
    for id in 1..=8 {
        assert_eq!(name_of(id)?, Some(format!("part {id}")));
        primary.sql(&format!(
            "BEGIN; DELETE FROM parts WHERE id = {id}; INSERT INTO parts VALUES (-{id}, 'moved'); COMMIT;"
        ))?;
        replica.sync()?;
        assert_eq!((name_of(id)?, name_of(-id)?), (None, Some("moved".into())));
    }
    primary.sql("TRUNCATE parts; INSERT INTO parts VALUES (9, 'after truncate');")?;
    replica.sync()?;
    assert_eq!((name_of(9)?, name_of(10)?), (Some("after truncate".into()), None));
    replica.finish()
}
