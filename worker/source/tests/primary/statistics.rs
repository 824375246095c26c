use std::collections::BTreeSet;

use tailrace_model::{
    WireFormat::Binary,
    mirror::{SUMMARY_COLUMNS, StatisticsEntry, StatisticsKey},
};
use tailrace_source::{CatalogReader, CatalogSnapshot, Session};

use crate::support::{Primary, soon};

/// For each entry, its column and whether it has values. None if it is removed.
fn statistics(catalog: &CatalogSnapshot) -> Vec<(i16, Option<bool>)> {
    let has_values = |value| StatisticsEntry::parse(value).unwrap().fields.len() > SUMMARY_COLUMNS.len();
    let entries = catalog.objects.iter().filter_map(|(key, value)| Some((StatisticsKey::parse(key)?, value)));
    entries.map(|(key, value)| (key.column, value.as_deref().map(has_values))).collect()
}

#[tokio::test]
async fn statistics_wait_for_no_lock_and_go_with_their_columns_type() {
    let primary = Primary::start(&["autovacuum = off"]);
    primary.run(
        "CREATE TABLE shape (n int);
         CREATE TABLE t AS SELECT g AS plain, ROW(g)::shape FROM generate_series(1, 9) g; ANALYZE t",
    );
    let holder = primary.session("BEGIN; LOCK shape").await;
    let (mut reader, mut session) =
        (CatalogReader::default(), Session::connect(&primary.source).await.unwrap());
    let first = soon(reader.read(&mut session, Binary, true)).await.unwrap();
    assert_eq!(statistics(&first), [(1, Some(true)), (2, Some(false))]);

    holder.batch_execute("COMMIT").await.unwrap();
    reader.read(&mut session, Binary, true).await.unwrap();
    let retried = reader.read_statistics(&mut session, Binary).await.unwrap().unwrap();
    assert_eq!(statistics(&retried), [(2, Some(true))]);
    assert!(reader.read_statistics(&mut session, Binary).await.unwrap().is_none());

    primary.run("ALTER TABLE t ALTER plain TYPE text; ANALYZE t");
    let scope = BTreeSet::from([primary.table("t").0]);
    let altered = reader.read_within(&mut session, Binary, Some(scope)).await.unwrap();
    assert_eq!(statistics(&altered), [(1, None)]);
}

#[tokio::test]
async fn many_statistics_come_a_share_at_a_time() {
    let primary = Primary::start(&["autovacuum = off"]);
    let columns = Vec::from_iter((1..=40).map(|n| format!("g || repeat('x', 900) AS c{n}"))).join(", ");
    primary.run(&format!(
        "CREATE TABLE t AS SELECT {columns} FROM generate_series(1, 30) g; CREATE TABLE u AS TABLE t"
    ));
    let (mut reader, mut session) =
        (CatalogReader::default(), Session::connect(&primary.source).await.unwrap());
    reader.read(&mut session, Binary, true).await.unwrap();
    primary.run("ANALYZE t, u");
    let mut shares = Vec::new();
    while let Some(catalog) = reader.read_statistics(&mut session, Binary).await.unwrap() {
        shares.push(statistics(&catalog).len());
    }
    assert!(shares.len() > 1, "{shares:?}");
    assert_eq!(shares.iter().sum::<usize>(), 80);
}
