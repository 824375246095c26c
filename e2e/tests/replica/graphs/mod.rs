//! Graphs: their answers, their upkeep, and who may see what.

mod access;
mod changes;
mod damage;
mod language;
mod manual;
mod oracle;
mod random;

use anyhow::Result;
use tailrace_e2e::{TOKEN, Tailrace, run_to_end, tailrace};
use tailrace_testkit::Postgres;

/// A ring of 300, in which each also follows the one ten further on.
const PEOPLE: &str = "
    CREATE TABLE people (id int PRIMARY KEY, name text, age int, team text);
    INSERT INTO people SELECT g, 'person ' || g, g % 50, 'team ' || g % 2 FROM generate_series(0, 299) g;
    CREATE TABLE follows (a int, b int, cost numeric);
    INSERT INTO follows SELECT g, (g + step) % 300, step FROM generate_series(0, 299) g, unnest('{1,10}'::int[]) step;";

const SOCIAL: &str = "
graphs:
- name: social
  nodes: [{table: public.people, filterColumns: [age], tenantColumn: team}]
  edges:
  - {table: public.follows, label: follows, weightColumn: cost, from: {column: a, table: public.people}, to: {column: b, table: public.people}}
";

const REACHED: &str =
    "SELECT node_id::int, depth FROM tailrace_graph.traverse('social', 'people', '0', 6) ORDER BY 1";
const REACHED_BY_SQL: &str = "
    WITH RECURSIVE reached (id, depth) AS (
        SELECT id, 0 FROM people WHERE id = 0
        UNION SELECT people.id, depth + 1 FROM reached JOIN follows ON a = reached.id JOIN people ON people.id = b WHERE depth < 6)
    SELECT id, min(depth) FROM reached GROUP BY 1 ORDER BY 1";

fn agrees(primary: &Postgres, node: &Tailrace) -> Result<()> {
    node.sync()?;
    assert_eq!(node.sql(REACHED)?, primary.sql(REACHED_BY_SQL)?);
    Ok(())
}

fn await_status(node: &Tailrace, view: &str, condition: &str) -> Result<()> {
    let query = format!("SELECT count(*) > 0 FROM tailrace_graph.{view} WHERE {condition}");
    node.until(&query, || Ok(node.sql(&query)? == "t"))
}

fn await_projection(node: &Tailrace) -> Result<()> {
    await_status(node, "sync_health", "generation IS NOT NULL AND unprojected_rows = 0")
}

fn social(primary: &Postgres) -> Result<Tailrace> {
    let replica = Tailrace::run(primary)?.with_config(SOCIAL)?.synced()?;
    await_projection(&replica)?;
    Ok(replica)
}

fn rebuild(ingest: &Tailrace, graph: &str) -> Result<tailrace_e2e::Outcome> {
    run_to_end(tailrace(&["rebuild", "--api", ingest.api(), graph])?.env("TAILRACE_TOKEN", TOKEN))
}
