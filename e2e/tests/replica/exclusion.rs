//! `tables.exclude` keeps off a replica what a person means by its patterns, and goes on doing so.

use anyhow::Result;
use tailrace_e2e::{Tailrace, run_to_end};

use crate::fixtures::{command, mentions, one_problem, primary_with};

const READY: &str =
    "SELECT string_agg(table_name, ' ' ORDER BY table_name) FROM tailrace.tables WHERE state <> 'excluded'";
const ANALYZED: &str =
    "SELECT string_agg(DISTINCT starelid::regclass::text, ' ') FROM pg_statistic WHERE starelid >= 16384";

fn tables(names: &[&str]) -> String {
    names.iter().map(|name| format!("CREATE TABLE {name} AS SELECT 'hush' AS v; ANALYZE {name};")).collect()
}

#[test]
fn an_excluded_table_stays_out_until_its_pattern_is_removed() -> Result<()> {
    let primary = primary_with(&format!(
        "CREATE SCHEMA vault; CREATE SCHEMA other; {}
         CREATE TABLE audit (v text) PARTITION BY LIST (v); CREATE TABLE part PARTITION OF audit FOR VALUES IN ('hush');
         CREATE TABLE child () INHERITS (keys); INSERT INTO audit VALUES ('hush'); ANALYZE audit",
        tables(&["open", "secrets", "other.secrets", r#""Card""#, r#""Pin""#, "keys", "vault.gold", "adopted"])
    ))?;
    let config =
        r#"tables: {exclude: [SECRETS, 'public."Card"', public.pin, audit, public.keys, 'vault.*', typo]}"#;
    let mut replica = Tailrace::run(&primary)?.with_config(config)?.synced()?;
    assert_eq!([replica.sql(READY)?, replica.sql(ANALYZED)?], ["adopted open"; 2]);
    let status = command(&["status", "--api", replica.api()])?.success()?;
    let checked =
        command(&["check", "--source", &primary.uri(), "--config", replica.flag("--config")])?.success()?;
    for said in [status, checked] {
        mentions(&said, &["typo in tables.exclude matches no table"])?;
        assert_eq!(said.matches("matches no table").count(), 1, "{said}");
    }

    primary.sql(&format!(
        "ALTER TABLE keys RENAME TO old; ALTER TABLE audit RENAME TO log; ALTER SCHEMA vault RENAME TO cellar;
         ALTER TABLE log DETACH PARTITION part; ALTER TABLE adopted INHERIT old; CREATE SCHEMA repack; {}",
        tables(&["cellar.silver", &primary.sql("SELECT 'repack.table_' || 'secrets'::regclass::oid")?])
    ))?;
    replica.sync()?;
    assert_eq!([replica.sql(READY)?, replica.sql(ANALYZED)?], ["open"; 2]);

    replica.stop()?;
    primary.sql(&format!(
        r#"ALTER TABLE cellar.gold SET SCHEMA public; ALTER TABLE "Card" RENAME TO deck;
           CREATE TABLE late PARTITION OF log DEFAULT; INSERT INTO log VALUES ('hush'); ANALYZE log; {}"#,
        tables(&["cellar.bronze"])
    ))?;
    replica.start()?;
    replica.sync()?;
    assert_eq!([replica.sql(READY)?, replica.sql(ANALYZED)?], ["open"; 2]);
    mentions(&replica.session()?.refusal("TABLE log")?, &["excluded"])?;

    replica.stop()?;
    let replica = replica.with_config(&config.replace("audit, ", ""))?.synced()?;
    assert_eq!(replica.sql(READY)?, "late open part");
    replica.finish()
}

#[test]
fn a_parent_includes_its_partitions_and_a_pattern_that_can_match_nothing_is_refused() -> Result<()> {
    let primary = primary_with(&format!(
        "CREATE SCHEMA other; {} CREATE TABLE whole (v text) PARTITION BY LIST (v)",
        tables(&["open", "other.open", "unlisted"])
    ))?;
    let replica = Tailrace::run(&primary)?.with_config("tables: {exclude: [app.public.open]}")?;
    one_problem(&run_to_end(&mut replica.command())?.failure()?, &["can match no table"], &["schema.table"])?;
    let replica = replica.with_config("tables: {include: [Open, whole]}")?.synced()?;
    primary.sql("CREATE TABLE other.part PARTITION OF whole DEFAULT; INSERT INTO whole VALUES ('a')")?;
    replica.sync()?;
    assert_eq!(replica.sql(READY)?, "open part");
    replica.same("TABLE whole")?;
    replica.finish()
}
