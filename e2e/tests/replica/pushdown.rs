//! What a scan reads, skips and hands to PostgreSQL, as EXPLAIN ANALYZE tells it. `queries/` checks the answers.

use anyhow::{Context, Result};
use serde_json::Value;
use tailrace_e2e::{Session, Tailrace};
use tailrace_testkit::Postgres;

use crate::fixtures::{mentions, primary_with};

const ROWS: u64 = 200_000;
/// An extent of such narrow rows has 32,768.
const EXTENTS: u64 = 7;

fn primary() -> Result<Postgres> {
    primary_with(&format!(
        "CREATE TABLE sales (id int, shop int, price numeric(15,2), large numeric, note text);
         INSERT INTO sales SELECT g, g % 100, g % 1000 / 4.0, 900000000000000000 + g, 'note ' || g
         FROM generate_series(1, {ROWS}) g;
         CREATE TABLE shops (id int, name text);
         INSERT INTO shops SELECT g, 'shop ' || g FROM generate_series(0, 99) g;
         ANALYZE;"
    ))
}

/// In one piece, so that its extents are the same each time.
fn attach(primary: &Postgres) -> Result<Tailrace> {
    Tailrace::run(primary)?.with_config("copyWorkers: 1")?.synced()
}

/// The plan's scan of `sales`.
struct Scan(Value);

impl Scan {
    fn of(session: &Session, query: &str) -> Result<Self> {
        let plan: Value =
            serde_json::from_str(&session.sql(&format!("EXPLAIN (ANALYZE, FORMAT JSON) {query}"))?)?;
        let mut nodes = vec![&plan[0]["Plan"]];
        loop {
            let node = nodes.pop().with_context(|| format!("nothing reads sales in {plan:#}"))?;
            if node["Relation Name"] == "sales" {
                return Ok(Self(node.clone()));
            }
            nodes.extend(node["Plans"].as_array().into_iter().flatten());
        }
    }

    fn counts<const N: usize>(&self, names: [&str; N]) -> [u64; N] {
        // From 18 on, a number of rows has decimals.
        names.map(|name| self.0[name].as_f64().unwrap_or(0.0) as u64)
    }
}

fn serial_session(replica: &Tailrace) -> Result<Session> {
    let session = replica.session()?;
    session.sql("SET max_parallel_workers_per_gather = 0")?;
    Ok(session)
}

#[test]
fn a_scan_fetches_only_the_columns_and_extents_that_it_needs() -> Result<()> {
    let primary = primary()?;
    let replica = attach(&primary)?;
    let session = serial_session(&replica)?;
    let reading = |query| {
        Scan::of(&session, query)
            .map(|scan| scan.counts(["Batches Read", "Extents Skipped", "Items Fetched"]))
    };
    assert_eq!(reading("SELECT shop FROM sales LIMIT 3")?, [1, 0, 1]);
    assert_eq!(reading("SELECT shop FROM sales")?, [EXTENTS, 0, EXTENTS - 1]);
    // The statistics of `id`, and one extent of it.
    assert_eq!(reading("SELECT shop FROM sales WHERE id BETWEEN 40000 AND 40010")?, [1, EXTENTS - 1, 2]);
    // No statistics help here. `note` is fetched only where a row passes.
    let [read, _, fetched] = reading("SELECT note FROM sales WHERE id + shop = 1")?;
    assert_eq!((read, fetched), (EXTENTS, EXTENTS - 1));
    assert_eq!(reading("SELECT note FROM sales WHERE id + shop = 2")?, [EXTENTS, 0, 1]);
    replica.finish()
}

#[test]
fn filters_aggregates_and_join_keys_keep_rows_from_postgresql() -> Result<()> {
    let primary = primary()?;
    let replica = attach(&primary)?;
    let session = serial_session(&replica)?;
    let scan = |query| replica.same(query).and_then(|_| Scan::of(&session, query));

    let grouped = "SELECT shop, sum(price * 2), count(*) FROM sales WHERE shop < 10 GROUP BY 1 ORDER BY 1";
    let counts = ["Rows Removed by Pushed Filter", "Rows Aggregated", "Actual Rows"];
    assert_eq!(scan(grouped)?.counts(counts), [ROWS / 10 * 9, ROWS / 10, 0]);

    let joined = "SELECT max(note) FROM sales JOIN shops ON shops.id = shop WHERE name = 'shop 7'";
    assert_eq!(
        scan(joined)?.counts(["Rows Removed by Join Keys", "Actual Rows"]),
        [ROWS / 100 * 99, ROWS / 100]
    );

    let overflowing = "SELECT count(*), sum(large * large) FROM sales WHERE large * large > 0";
    assert_eq!(scan(overflowing)?.counts(["Rows Left to PostgreSQL", "Actual Rows"]), [ROWS, ROWS]);

    session.sql("SET tailrace.pushdown = off")?;
    assert_eq!(Scan::of(&session, grouped)?.0["Node Type"], "Seq Scan");
    replica.finish()
}

#[test]
fn parallel_workers_share_a_scan_and_their_counts_add_up() -> Result<()> {
    let primary = primary()?;
    let replica = attach(&primary)?;
    let session = replica.session()?;
    session.sql(
        "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0",
    )?;
    let query = "SELECT sum(price) FROM sales";
    let scan = Scan::of(&session, query)?;
    assert_eq!(scan.0["Parallel Aware"], true);
    assert_eq!(scan.counts(["Batches Read", "Rows Aggregated"]), [EXTENTS, ROWS]);
    assert_eq!(session.sql(query)?, primary.sql(query)?);
    replica.finish()
}

/// The leader knows that the join may run again, and its workers do not.
#[test]
fn workers_in_a_subquery_gather_the_same_join_keys_as_their_leader() -> Result<()> {
    let primary = primary()?;
    primary.sql(
        "CREATE TABLE items AS SELECT g AS id, g % 40000 AS maker FROM generate_series(1, 90000) g;
         CREATE TABLE makers AS SELECT g AS id FROM generate_series(1, 80000, 2) g; ANALYZE",
    )?;
    let replica = attach(&primary)?;
    let settings =
        "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
                    SET join_collapse_limit = 1; SET enable_nestloop = off; SET enable_mergejoin = off;";
    let query = "SELECT count(*) FROM generate_series(1, 90000) n WHERE n NOT IN (
                     SELECT sales.id FROM sales JOIN items ON items.id = sales.id JOIN makers ON makers.id = maker)";
    let plan = replica.sql(&format!("{settings} EXPLAIN {query}"))?;
    let below = plan.split_once("SubPlan 1").context("there is no subquery")?.1;
    assert_eq!(below.matches("Parallel Hash Join").count(), 2, "{plan}");
    replica.same(&format!("{settings} {query}"))?;
    replica.finish()
}

/// Pruning calls the function while the outer query starts, after the last of its scans that use no index.
#[test]
fn a_nested_query_leaves_the_join_keys_of_leader_and_workers_alone() -> Result<()> {
    let primary = primary()?;
    primary.sql(
        "CREATE FUNCTION first_shop() RETURNS int LANGUAGE sql STABLE PARALLEL SAFE AS 'SELECT min(id) FROM shops';
         CREATE TABLE items AS SELECT g AS id FROM generate_series(1, 90000) g;
         CREATE TABLE stock (shop int PRIMARY KEY) PARTITION BY LIST (shop);
         CREATE TABLE stock_none PARTITION OF stock FOR VALUES IN (-1);
         CREATE TABLE stock_rest PARTITION OF stock DEFAULT;
         INSERT INTO stock SELECT generate_series(0, 9999); ANALYZE",
    )?;
    let replica = attach(&primary)?;
    let building = "SELECT count(*) FROM tailrace.indexes WHERE state = 'not_ready'";
    replica.until("the indexes are built", || Ok(replica.sql(building)? == "0"))?;
    let settings = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
                    SET join_collapse_limit = 1; SET enable_parallel_append = off; SET enable_mergejoin = off;";
    let joined = "SELECT count(*) FROM sales JOIN items USING (id)";
    for query in [
        format!("{joined}, stock WHERE stock.shop = first_shop() UNION ALL SELECT count(*) FROM shops"),
        format!("{joined} UNION ALL SELECT count(*) FROM stock WHERE shop = first_shop()"),
    ] {
        let plan = replica.sql(&format!("{settings} EXPLAIN {query}"))?;
        mentions(&plan, &["Parallel Hash Join", "Join Filter Keys", "Subplans Removed"])?;
        replica.same(&format!("{settings} {query}"))?;
    }
    replica.finish()
}

#[test]
fn a_correlated_aggregate_can_spill_to_disk() -> Result<()> {
    let primary = primary()?;
    primary.sql("ALTER TABLE sales ALTER id SET (n_distinct = 10); ANALYZE sales")?;
    let replica = attach(&primary)?;
    let settings = "SET work_mem = '64kB'; SET max_parallel_workers_per_gather = 0;";
    let query = "SELECT count(*), sum(rows) FROM generate_series(0, 1) lowest,
                 LATERAL (SELECT id, count(*) AS rows FROM sales WHERE shop >= lowest GROUP BY id) groups";
    let plan = replica.sql(&format!("{settings} EXPLAIN ANALYZE {query}"))?;
    assert!(plan.contains("TailraceAggregate") && plan.contains("Disk Usage"), "{plan}");
    replica.same(&format!("{settings} {query}"))?;
    replica.finish()
}

#[test]
fn an_operand_that_fails_is_evaluated_only_for_rows_that_reach_it() -> Result<()> {
    let primary = primary()?;
    primary.sql(
        "CREATE ROLE clerk; GRANT SELECT ON sales TO clerk; ALTER TABLE sales ENABLE ROW LEVEL SECURITY;
         ALTER TABLE sales ADD is_public bool; CREATE POLICY public ON sales USING (is_public IS TRUE)",
    )?;
    let replica = attach(&primary)?;
    for query in [
        // An error would tell the clerk of a hidden row.
        "SET ROLE clerk; SET max_parallel_workers_per_gather = 0;
         SELECT count(*) FROM sales WHERE id = 7 AND shop > (SELECT generate_series(1, 2))",
        "SELECT (SELECT count(*) FROM sales WHERE shop = 200 AND id = 100 / shops.id) FROM shops WHERE id = 0",
        r"SELECT count(*) FROM sales WHERE note ~ 'none' AND note LIKE 'note\'",
    ] {
        assert_eq!([primary.sql(query)?, replica.sql(query)?], ["0", "0"], "{query}");
    }
    let recent = "SELECT id FROM sales WHERE id > (SELECT 199990)";
    let scan = Scan::of(&serial_session(&replica)?, recent)?;
    assert_eq!(scan.counts(["Batches Read", "Extents Skipped"]), [2, EXTENTS - 2]);
    replica.finish()
}
