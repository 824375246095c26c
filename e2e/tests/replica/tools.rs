//! `psql`, `pg_dump` and an ORM get from a node what they get from the primary.

use std::process::Command;

use anyhow::Result;
use tailrace_e2e::{Order, Tailrace, dump, same_rows};
use tailrace_testkit::{Postgres, output, psql};

use crate::fixtures::{mentions, primary_with};

const BEFORE: &str = "
    CREATE SCHEMA shop;
    CREATE TYPE shop.state AS ENUM ('open', 'paid');
    CREATE TABLE shop.customers (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, email text UNIQUE, gone int);
    CREATE TABLE shop.orders (
      id serial PRIMARY KEY,
      customer int NOT NULL REFERENCES shop.customers ON DELETE CASCADE,
      state shop.state DEFAULT 'open',
      total numeric(10, 2) CHECK (total >= 0),
      doubled numeric GENERATED ALWAYS AS (total * 2) STORED);
    CREATE TABLE shop.visits (day date, page text) PARTITION BY RANGE (day);
    CREATE TABLE shop.old_visits PARTITION OF shop.visits DEFAULT;
    INSERT INTO shop.customers (email) SELECT g || E'\\t@example.com' FROM generate_series(1, 50) g;
    INSERT INTO shop.orders (customer, total) SELECT g % 50 + 1, g * 1.5 FROM generate_series(1, 200) g;";

const AFTER: &str = "
    ALTER TABLE shop.customers DROP gone, ADD tags text[] DEFAULT '{new}';
    ALTER TYPE shop.state ADD VALUE 'sent';
    UPDATE shop.orders SET state = 'sent', total = total + 1 WHERE id % 3 = 0;
    DELETE FROM shop.customers WHERE id % 10 = 0;
    INSERT INTO shop.visits VALUES ('2030-01-01', NULL), ('2030-01-02', E'a\\\\b\\n');
    CREATE INDEX by_customer ON shop.orders (customer, total DESC);
    CREATE INDEX unpaid ON shop.orders (id) WHERE state = 'open';
    CREATE INDEX tagged ON shop.customers USING gin (tags);
    CREATE VIEW shop.big AS SELECT id, total FROM shop.orders WHERE total > 100;
    CREATE MATERIALIZED VIEW shop.totals AS SELECT customer, sum(total) FROM shop.orders GROUP BY 1;
    CREATE POLICY own ON shop.orders USING (customer = 1);
    CREATE TRIGGER quiet BEFORE UPDATE ON shop.customers
      FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
    COMMENT ON TABLE shop.orders IS 'What was bought';
    COMMENT ON COLUMN shop.orders.total IS 'With tax';";

fn shop() -> Result<(Postgres, Tailrace)> {
    let primary = primary_with(BEFORE)?;
    let replica = Tailrace::attach(&primary)?;
    primary.sql(AFTER)?;
    replica.sync()?;
    Ok((primary, replica))
}

#[test]
fn psql_describes_objects_as_on_the_primary() -> Result<()> {
    let (primary, replica) = shop()?;
    let script = r"\pset tuples_only off
        \set HIDE_TABLEAM on
        \d shop.*
        \d+ shop.*
        \di shop.*
        \dt shop.*
        \dT+ shop.*
        \dp shop.*";
    let describe = |uri: &str| {
        let differs = ["Publications:", "    \"tailrace\"", "Replica Identity:"];
        let text = psql(uri, script)?;
        let lines = text.lines().filter(|line| !differs.iter().any(|start| line.starts_with(start)));
        anyhow::Ok(Vec::from_iter(lines.map(str::to_owned)))
    };
    let described = describe(&replica.uri())?;
    mentions(&described.join("\n"), &["by_customer", "Foreign-key", "With tax", "Partition of", "quiet"])?;
    same_rows(script, Order::Same, describe(&primary.uri())?, described)?;
    // These ask for sizes, which are the node's own.
    mentions(&psql(&replica.uri(), "\\d+\n\\dt+ shop.*\n\\di+ shop.*")?, &["orders", "tagged"])?;
    replica.finish()
}

#[test]
fn a_dump_of_a_node_restores_to_the_primary_s_rows() -> Result<()> {
    let (primary, replica) = shop()?;
    let rows = "TABLE shop.customers ORDER BY 1; TABLE shop.orders ORDER BY 1; TABLE shop.visits ORDER BY 1;
                TABLE shop.big ORDER BY 1; TABLE shop.totals ORDER BY 1;";
    let restored = Postgres::start(&[])?;
    for style in [&[][..], &["--inserts"]] {
        restored.sql("DROP SCHEMA IF EXISTS shop CASCADE")?;
        restored.sql(&dump::dump(&replica.uri(), style)?)?;
        assert_eq!(restored.sql(rows)?, primary.sql(rows)?);
        dump::same_schema(&primary.uri(), &restored.uri())?;
    }
    replica.finish()
}

#[test]
fn sqlalchemy_reflects_and_queries_as_on_the_primary() -> Result<()> {
    let (primary, replica) = shop()?;
    let reflect = |uri: String| {
        // Debian's packages are for Debian's interpreter.
        let mut python = Command::new("/usr/bin/python3");
        output(python.arg("tests/replica/reflect.py").env("URI", uri.replace("postgres://", "postgresql://")))
    };
    let (want, got) = (reflect(primary.uri())?, reflect(replica.uri())?);
    mentions(&got, &["by_customer", "ON DELETE CASCADE", "With tax", "'sent'", "@example.com"])?;
    same_rows("the reflection", Order::Same, want.lines().collect(), got.lines().collect())?;
    replica.finish()
}

#[test]
fn a_dump_has_the_options_of_toast_tables() -> Result<()> {
    let primary = primary_with(
        "CREATE TABLE t (a text) WITH (toast.autovacuum_enabled = off); CREATE TABLE u (a text)",
    )?;
    let replica = Tailrace::attach(&primary)?;
    for change in [
        "",
        "ALTER TABLE u SET (toast.autovacuum_enabled = off)",
        "VACUUM FULL t; ALTER TABLE u ALTER a TYPE bytea USING a::bytea",
        "ALTER TABLE t RESET (toast.autovacuum_enabled); CREATE TABLE v (a text) WITH (toast.vacuum_truncate = off)",
        "DROP TABLE u",
    ] {
        primary.sql(change)?;
        replica.sync()?;
        dump::same_schema(&primary.uri(), &replica.uri())?;
        assert_eq!(replica.sql("SELECT bool_and(pg_total_relation_size(oid) >= 0) FROM pg_class")?, "t");
    }
    replica.finish()
}
