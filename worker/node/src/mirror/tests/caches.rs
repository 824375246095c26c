use super::{ObjectDelta, ask, connect, pair};

#[tokio::test]
async fn a_session_learns_of_each_small_change() {
    let (primary, mut node) = pair(
        "CREATE VIEW v AS SELECT 1 AS n;
         CREATE TABLE t (id int, n int);
         CREATE INDEX first ON t (n);
         CREATE ROLE staff;
         GRANT SELECT ON t TO staff;
         CREATE POLICY p ON t USING (true);
         ALTER TABLE t ENABLE ROW LEVEL SECURITY;
         CREATE TABLE parent (id int) PARTITION BY LIST (id);
         CREATE TABLE child PARTITION OF parent FOR VALUES IN (1)",
    )
    .await;
    let (on_primary, on_node) = (connect(&primary.uri()).await.unwrap(), connect(&node.uri()).await.unwrap());
    // The node has no rows, so each of these is answered from its descriptions of relations alone.
    let joined = "EXPLAIN (COSTS off) SELECT 1 FROM generate_series(1, 2) g LEFT JOIN t ON id = g";
    let child = "SELECT pg_get_partition_constraintdef('child'::regclass)";
    for (change, question) in [
        ("CREATE OR REPLACE VIEW v AS SELECT 2 AS n", "TABLE v"),
        ("CREATE UNIQUE INDEX second ON t (id)", joined),
        (
            "ALTER POLICY p ON t USING (false)",
            "BEGIN; SET LOCAL ROLE staff; EXPLAIN (COSTS off) TABLE t; END",
        ),
        (
            "ALTER TABLE t ADD CHECK (n > 0)",
            "SET constraint_exclusion = on; EXPLAIN (COSTS off) SELECT FROM t WHERE n < 0",
        ),
        (
            "ALTER TABLE parent DETACH PARTITION child; ALTER TABLE parent ATTACH PARTITION child FOR VALUES IN (2)",
            &format!("{child}; EXPLAIN (COSTS off) SELECT FROM parent WHERE id = 1"),
        ),
    ] {
        let before = ask(&on_node, question).await;
        primary.sql(change).unwrap();
        node.follow(&primary).await;
        let want = ask(&on_primary, question).await;
        assert!(want != before && !want.starts_with("error"), "{question}: {want}");
        assert_eq!(ask(&on_node, question).await, want, "{change}");
    }
}

#[tokio::test]
async fn even_no_change_has_statements_planned_again() {
    let (_primary, mut node) = pair(
        "CREATE FUNCTION planned_at() RETURNS timestamptz IMMUTABLE LANGUAGE plpgsql
         AS 'BEGIN RETURN clock_timestamp(); END'",
    )
    .await;
    let client = connect(&node.uri()).await.unwrap();
    let first = ask(&client, "PREPARE p AS SELECT planned_at(); EXECUTE p").await;
    assert_eq!(ask(&client, "EXECUTE p").await, first);
    node.mirror.apply(ObjectDelta::new(), false, || {}).await.unwrap();
    assert_ne!(ask(&client, "EXECUTE p").await, first);
}
