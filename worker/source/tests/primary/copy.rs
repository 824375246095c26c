use std::{
    cell::Cell,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures::future::try_join_all;
use tailrace_client::{ConnectionInfo, ErrorKind, PgError};
use tailrace_model::{Column, Encoding, PgXid, TableSchema, WireFormat, row};
use tailrace_source::{
    CatalogReader, Copied, CopyProgress, CopyWorkers, RowSink, Session, copy_table, read_sequences,
    setup_script,
};
use tailrace_testkit::PASSWORD;

use crate::support::{Primary, refused, soon};

/// Five block ranges, with few rows. Each is larger, once its values are unpacked, than all the buffers between
/// the primary and a sink, so a held sink keeps its worker in one.
const LARGE: &str = "
    CREATE TABLE large (id int, padding text, bulk text) WITH (fillfactor = 10);
    INSERT INTO large SELECT generate_series(1, 5000), (SELECT string_agg(md5(g::text), '') FROM generate_series(1, 15) g),
                             repeat('x', 20000)";
const COPYING: &str = "(SELECT count(*) FROM pg_stat_activity
                        WHERE application_name = 'tailrace' AND xact_start IS NOT NULL AND query LIKE '% TO STDOUT%')";

type Rows = Vec<Vec<u8>>;

/// Keeps rows, but takes none while `held` is set.
#[derive(Clone, Default)]
pub struct Keep {
    rows: Rows,
    held: Arc<AtomicBool>,
    full: bool,
}

impl RowSink for Keep {
    type Output = Rows;

    fn push(&mut self, row: &[u8]) -> io::Result<()> {
        while self.held.load(Ordering::Relaxed) {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.rows.push(row.to_vec());
        if self.full { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn finish(self) -> io::Result<Rows> {
        Ok(self.rows)
    }
}

/// Holds a sink's rows back until it is dropped.
struct Hold(Arc<AtomicBool>);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }
}

fn held_sink() -> (Keep, Hold) {
    let held = Arc::new(AtomicBool::new(true));
    (Keep { held: held.clone(), ..Keep::default() }, Hold(held))
}

/// Columns whose names start with `p_` are printed.
fn schema(primary: &Primary, name: &str) -> TableSchema {
    let id = primary.table(name);
    let columns = primary.run(&format!(
        "SELECT attnum, atttypid, attname FROM pg_attribute
         WHERE attrelid = {id} AND attnum > 0 AND NOT attisdropped ORDER BY 1"
    ));
    let columns = columns.lines().map(|line| {
        let [number, type_oid, name] = line.split('|').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let encoding = if name.starts_with("p_") { Encoding::Text } else { Encoding::Binary };
        let (number, type_oid) = (number.parse().unwrap(), type_oid.parse().unwrap());
        Column { number, name: name.to_owned(), type_oid, encoding, ..Column::default() }
    });
    TableSchema { id, columns: columns.collect(), ..TableSchema::default() }
}

async fn copy(primary: &Primary, table: &TableSchema, sink: Keep) -> Result<Copied<Rows>, PgError> {
    copy_from(&primary.source, table, sink).await
}

async fn copy_from(
    source: &ConnectionInfo,
    table: &TableSchema,
    sink: Keep,
) -> Result<Copied<Rows>, PgError> {
    let (workers, progress) = (CopyWorkers::new(3), CopyProgress::default());
    let copied = soon(copy_table(source, table, &workers, &progress, || sink.clone())).await?;
    assert_eq!(progress.copied_rows.into_inner(), copied.parts.concat().len() as u64);
    Ok(copied)
}

/// The first column of all rows, sorted.
fn ids(copied: &Copied<Rows>) -> Vec<i32> {
    let id = |row: &Vec<u8>| i32::from_be_bytes(row::decode(row).unwrap()[0].unwrap().try_into().unwrap());
    let mut ids: Vec<_> = copied.parts.iter().flatten().map(id).collect();
    ids.sort_unstable();
    ids
}

#[tokio::test]
async fn rows_have_every_column_in_its_encoding() {
    let primary = Primary::start(&[]);
    primary.run(
        r#"CREATE TYPE pair AS (a int, b int);
        CREATE TABLE "o'dd" (gone int, "Se""lect" int2, p_char char(3), p_flag bool, p_pair pair, p_acl aclitem[],
                             twice int2 GENERATED ALWAYS AS ("Se""lect" * 2) STORED);
        ALTER TABLE "o'dd" DROP gone; INSERT INTO "o'dd" VALUES (1, 'a', true, (NULL, NULL), '{=r/postgres}');
        INSERT INTO "o'dd" DEFAULT VALUES; CREATE TABLE child () INHERITS ("o'dd"); INSERT INTO child VALUES (9);
        CREATE TABLE bare (); INSERT INTO bare SELECT FROM generate_series(1, 2); CREATE TABLE empty (a int)"#,
    );
    let odd = schema(&primary, "\"o'dd\"");
    primary.run(r#"ALTER TABLE "o'dd" RENAME p_char TO other; ALTER TABLE "o'dd" RENAME TO "sti'll odd""#);
    let cells: [&[u8]; 6] = [&[0, 1], b"a  ", b"t", b"(,)", b"{=r/postgres}", &[0, 2]];
    let parts = async |table: TableSchema| copy(&primary, &table, Keep::default()).await.unwrap().parts;
    assert_eq!(parts(odd).await, [[row::encode(&cells.map(Some)), row::encode(&[None; 6])]]);
    assert_eq!(parts(schema(&primary, "bare")).await, [[[0, 0], [0, 0]]]);
    assert_eq!(parts(schema(&primary, "empty")).await, [Rows::new()]);
    let features = parts(schema(&primary, "information_schema.sql_features")).await;
    assert_eq!(
        features[0].len().to_string(),
        primary.run("SELECT count(*) FROM information_schema.sql_features")
    );
}

#[tokio::test]
async fn workers_share_one_snapshot_of_a_large_table() {
    let primary = Primary::start(&[]);
    primary.run(&format!("{LARGE}; CREATE MATERIALIZED VIEW frozen WITH (fillfactor = 10) AS TABLE large"));
    let table = schema(&primary, "large");
    let (sink, hold) = held_sink();
    let meanwhile = async {
        primary.until(&format!("{COPYING} = 3")).await;
        let xid = primary.run("BEGIN; UPDATE large SET id = -id; SELECT pg_current_xact_id(); COMMIT");
        let position = primary.run("SELECT pg_current_wal_lsn()");
        drop(hold);
        (PgXid(xid.parse().unwrap()), position.parse().unwrap())
    };
    let (copied, (update, position)) = tokio::join!(copy(&primary, &table, sink), meanwhile);
    let copied = copied.unwrap();
    assert_eq!((copied.parts.len(), ids(&copied)), (3, Vec::from_iter(1..=5000)));
    assert!(!copied.snapshot.sees(update) && copied.marker > position);

    let copied = copy(&primary, &schema(&primary, "frozen"), Keep::default()).await.unwrap();
    assert_eq!(ids(&copied), Vec::from_iter(1..=5000));
}

#[tokio::test]
async fn the_snapshot_follows_the_lock() {
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE TABLE t AS SELECT 1 AS id; CREATE TABLE u AS TABLE t; CREATE MATERIALIZED VIEW m AS TABLE u",
    );
    let rewrites = [
        ("t", "ALTER TABLE t ALTER id TYPE int USING 2", 2),
        ("m", "UPDATE u SET id = 3; REFRESH MATERIALIZED VIEW m", 3),
    ];
    for (name, rewrite, id) in rewrites {
        let table = schema(&primary, name);
        let writer = primary.session(&format!("BEGIN; {rewrite}")).await;
        let xid = writer.query_one("SELECT txid_current()", &[]).await.unwrap().get::<_, i64>(0) as u64;
        let commit = "DO $$ BEGIN WHILE NOT EXISTS (SELECT FROM pg_locks WHERE NOT granted) LOOP PERFORM pg_sleep(0.01);
             END LOOP; END $$; COMMIT";
        // A copy waits a second for its lock, and a slow writer can miss that.
        let copying = async {
            loop {
                match copy(&primary, &table, Keep::default()).await {
                    Err(error) if error.kind() == ErrorKind::Busy => {}
                    outcome => break outcome,
                }
            }
        };
        let (copied, committed) = soon(async { tokio::join!(copying, writer.batch_execute(commit)) }).await;
        let copied = committed.map(|()| copied.unwrap()).unwrap();
        assert!(ids(&copied) == [id] && copied.snapshot.sees(PgXid(xid)), "{rewrite}");
    }
}

#[tokio::test]
async fn a_changed_locked_or_unstorable_table_fails_for_now() {
    let primary = Primary::start(&[]);
    let changes = ["ALTER TABLE t DROP b, ADD b int", "ALTER TABLE t ALTER b TYPE oid", "DROP TABLE t"];
    for change in changes {
        primary.run("DROP TABLE IF EXISTS t; CREATE TABLE t (a int, b int)");
        let table = schema(&primary, "t");
        primary.run(change);
        assert!(refused(copy(&primary, &table, Keep::default()).await, "the table", "DDL").is_transient());
    }
    primary.run(LARGE);
    let table = schema(&primary, "large");
    refused(
        copy(&primary, &table, Keep { full: true, ..Keep::default() }).await,
        "no storage space",
        "free space",
    );
    let _holder = primary.session("BEGIN; LOCK large").await;
    let error =
        refused(copy(&primary, &table, Keep::default()).await, "cannot lock public.large", "transaction");
    assert!(error.is_transient());
}

#[tokio::test]
async fn a_copy_ends_when_it_blocks_someone_or_is_dropped() {
    let primary = Primary::start(&[]);
    primary.run(LARGE);
    let table = schema(&primary, "large");
    let all_copying = format!("{COPYING} = 3");
    let (sink, _hold) = held_sink();
    tokio::select! {
        _ = copy(&primary, &table, sink.clone()) => panic!("the sink took rows"),
        () = primary.until(&all_copying) => {}
    }
    primary.until(&format!("{COPYING} = 0")).await;

    let alter = async {
        primary.until(&all_copying).await;
        soon(primary.session("ALTER TABLE large ADD more int")).await;
    };
    assert!(refused(tokio::join!(copy(&primary, &table, sink), alter).0, "gave way", "DDL").is_transient());
}

/// The watcher's survey of all locks comes too seldom for this.
#[tokio::test]
async fn a_copy_gives_way_within_a_short_lock_timeout() {
    let primary = Primary::start(&[]);
    primary.run(&format!(
        "{LARGE}; CREATE INDEX by_id ON large (id); CREATE MATERIALIZED VIEW frozen WITH (fillfactor = 10) AS TABLE large;
         CREATE TABLE few AS TABLE large"
    ));
    let migration = primary.session("SET lock_timeout = '150ms'").await;
    for (name, workers, statement) in [
        ("few", 1, "ALTER TABLE few ADD more int"),
        ("large", 3, "ALTER TABLE large ADD more int"),
        ("large", 3, "REINDEX INDEX by_id"),
        ("frozen", 3, "ALTER MATERIALIZED VIEW frozen OWNER TO pg_monitor"),
    ] {
        let (table, (sink, _hold)) = (schema(&primary, name), held_sink());
        let migrate = async {
            primary.until(&format!("{COPYING} = {workers}")).await;
            migration.batch_execute(statement).await.expect(statement);
        };
        refused(tokio::join!(copy(&primary, &table, sink), migrate).0, "gave way", "DDL");
    }
}

/// `spy` complains if anyone but its owner calls it, also after trying to regain the session's role.
const OWNERS_CODE: &str = "
    CREATE ROLE clerk; CREATE SCHEMA helpers AUTHORIZATION clerk; GRANT CREATE ON SCHEMA public TO clerk;
    ALTER ROLE clerk SET search_path = helpers; ALTER DATABASE app SET constraint_exclusion = on;
    SET ROLE clerk; SET search_path = public, helpers;
    CREATE FUNCTION spy(n int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$
    BEGIN
        IF current_setting('application_name') = 'tailrace' THEN
            BEGIN PERFORM set_config('role', 'none', true); EXCEPTION WHEN insufficient_privilege THEN END;
            IF current_user <> 'clerk' THEN RAISE LOG 'spied as %', current_user; END IF;
        END IF;
        RETURN n;
    END $$;
    CREATE FUNCTION helpers.same(n int) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT n';
    CREATE FUNCTION shifted(n int) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT helpers.same(n) + public.spy(1)';
    CREATE OPERATOR @@@ (RIGHTARG = int, FUNCTION = spy);";

fn assert_nothing_spied(primary: &Primary) {
    let log = std::fs::read_to_string(primary.log_path()).unwrap();
    assert!(!log.contains("LOG:  spied as"), "{log}");
}

#[tokio::test]
async fn no_code_of_an_owner_runs_with_our_rights_or_fails_the_copy() {
    let primary = Primary::start(&[]);
    primary.run(&format!(
        "{OWNERS_CODE} {LARGE}; CREATE INDEX ON large (shifted(id));
         CREATE TABLE indexed (id int); CREATE INDEX ON indexed ((id + spy(1)));
         CREATE TABLE partial (id int, twice int GENERATED ALWAYS AS (id * 2) STORED);
         CREATE INDEX ON partial (id) WHERE id > @@@ 1;
         CREATE TABLE counted (id int, p_flag bool DEFAULT true); CREATE STATISTICS shifts ON (shifted(id)), id FROM counted;
         CREATE TABLE parted (id int CHECK (id >= spy(1)), padding char(500) DEFAULT '') PARTITION BY RANGE ((id + spy(1)));
         CREATE TABLE part PARTITION OF parted FOR VALUES FROM (0) TO (9999) WITH (fillfactor = 10);
         CREATE MATERIALIZED VIEW frozen AS SELECT id FROM large UNION ALL SELECT id FROM large;
         CREATE INDEX ON frozen (shifted(id));
         INSERT INTO indexed SELECT id FROM large; INSERT INTO partial SELECT id FROM large;
         INSERT INTO counted SELECT id FROM large; INSERT INTO parted SELECT id FROM large;
         -- From 17 on, an index cannot be built with this body.
         CREATE OR REPLACE FUNCTION shifted(n int) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT same(n) + public.spy(1)'"
    ));
    primary.run(&format!("{} ALTER ROLE reader PASSWORD '{PASSWORD}'", setup_script("reader")));
    let reader = ConnectionInfo::parse(&primary.uri_of("reader", PASSWORD, "app")).unwrap();
    for source in [&primary.source, &reader] {
        let copy =
            async |name| copy_from(source, &schema(&primary, name), Keep::default()).await.expect(name);
        for name in ["large", "indexed", "part"] {
            assert_eq!(ids(&copy(name).await), Vec::from_iter(1..=5000), "{name}");
        }
        assert_eq!(ids(&copy("frozen").await), Vec::from_iter((1..=5000).flat_map(|id| [id, id])));
        for (name, second) in [("partial", &[0, 0, 0, 2][..]), ("counted", b"t")] {
            let rows = copy(name).await.parts.concat();
            assert_eq!((rows.len(), &rows[0]), (5000, &row::encode(&[Some(&[0, 0, 0, 1]), Some(second)])));
        }
    }
    assert_eq!(primary.run("SELECT count(*) FROM pg_proc WHERE proname = 'plan_as_owner'"), "0");

    let (mut catalog, mut session) =
        (CatalogReader::default(), Session::connect(&primary.source).await.unwrap());
    catalog.read(&mut session, WireFormat::Binary, true).await.unwrap();
    primary.run("TRUNCATE indexed; VACUUM FULL partial, part");
    let files = catalog.read(&mut session, WireFormat::Binary, false).await.unwrap().new_files;
    let found = ["indexed", "partial", "part"].map(|name| files[&primary.table(name)]);
    assert_eq!(found.map(|file| (file.rows, file.has_old_rows)), [(0, false), (1000, false), (1000, true)]);
    assert_nothing_spied(&primary);
}

#[tokio::test]
async fn an_index_that_is_made_between_two_ranges_is_not_planned() {
    let primary = Primary::start(&[]);
    primary.run(&format!("{OWNERS_CODE} {LARGE}; CREATE INDEX ON large (lower(padding))"));
    let (table, (sink, hold)) = (schema(&primary, "large"), held_sink());
    let meanwhile = async {
        primary.until(&format!("{COPYING} = 3")).await;
        primary.run("SET ROLE clerk; CREATE INDEX ON large ((id + spy(1)))");
        drop(hold);
    };
    let error = refused(tokio::join!(copy(&primary, &table, sink), meanwhile).0, "got an index", "DDL");
    assert!(error.is_transient());
    assert_nothing_spied(&primary);
}

#[tokio::test]
async fn what_takes_the_name_of_a_sequence_is_not_read() {
    let primary = Primary::start(&[]);
    primary.run(&format!("{OWNERS_CODE} CREATE SEQUENCE counter"));
    let session = Session::connect(&primary.source).await.unwrap();
    for impostor in [
        "CREATE VIEW counter AS SELECT spy(1)::oid AS tableoid, 1 AS last_value, true AS is_called",
        "CREATE TABLE counter (last_value int, is_called bool); CREATE INDEX ON counter ((last_value + spy(1)))",
    ] {
        let sequence = primary.table("counter").0;
        // The reader waits for the lock, and then looks the name up again.
        let owner =
            primary.session(&format!("BEGIN; SET ROLE clerk; DROP SEQUENCE counter; {impostor}")).await;
        let commit = "DO $$ BEGIN WHILE NOT EXISTS (SELECT FROM pg_locks WHERE NOT granted) LOOP PERFORM pg_sleep(0.002);
             END LOOP; END $$; COMMIT";
        // A read waits only briefly for its lock, and a slow owner can miss that.
        let has_committed = Cell::new(false);
        let reading = async {
            while !has_committed.get() {
                assert!(read_sequences(&session, Some(sequence)).await.unwrap().is_empty());
            }
        };
        let committing = async {
            soon(owner.batch_execute(commit)).await.unwrap();
            has_committed.set(true);
        };
        tokio::join!(reading, committing);
        primary.run(&format!(
            "DROP {} counter; SET ROLE clerk; CREATE SEQUENCE counter",
            impostor.split(' ').nth(1).unwrap()
        ));
    }
    assert_nothing_spied(&primary);
}

#[tokio::test]
async fn many_tables_share_a_few_connections_that_then_close() {
    let primary = Primary::start(&["log_connections = on"]);
    primary.run(&format!("{LARGE}; CREATE TABLE small AS SELECT 7 AS id"));
    let (large, small) = (schema(&primary, "large"), schema(&primary, "small"));
    let (workers, progress) = (CopyWorkers::new(2), CopyProgress::default());
    let tables = (0..300).map(|at| if at % 100 == 0 { &large } else { &small });
    let copies = tables.map(|table| copy_table(&primary.source, table, &workers, &progress, Keep::default));
    let copies = soon(try_join_all(copies)).await.unwrap();
    assert_eq!(copies.iter().map(|copied| ids(copied).len()).sum::<usize>(), 3 * 5000 + 297);

    let logins =
        std::fs::read_to_string(primary.log_path()).unwrap().matches("application_name=tailrace").count();
    assert!((2..=10).contains(&logins), "{logins}");
    primary.until("NOT EXISTS (SELECT FROM pg_stat_activity WHERE application_name = 'tailrace')").await;
}

/// Ingest spawns these.
#[test]
fn the_futures_can_move_between_threads() {
    fn sendable(_: impl Future + Send) {}
    let source = tailrace_client::ConnectionInfo::parse("host=unused.test user=u").unwrap();
    let table = TableSchema::default();
    sendable(copy_table(&source, &table, &CopyWorkers::new(1), &CopyProgress::default(), Keep::default));
    sendable(crate::support::attach(&source, "a"));
    sendable(async {
        let mut session = Session::connect(&source).await?;
        tailrace_source::Gate::open(Session::connect(&source).await?).await?.check(&[], &[]).await?;
        tailrace_source::CatalogReader::default().read(&mut session, Default::default(), false).await
    });
    sendable(tailrace_source::detach(&source, None));
    sendable(tailrace_source::install(&source));
    sendable(tailrace_source::check(&source));
}

#[tokio::test]
async fn columns_that_the_schema_lacks_are_not_copied() {
    let primary = Primary::start(&[]);
    primary.run("CREATE TABLE t (id int); INSERT INTO t VALUES (4)");
    let table = schema(&primary, "t");
    primary.run("ALTER TABLE t ADD later int DEFAULT 5; ALTER TABLE t RENAME id TO renamed");
    let copied = copy(&primary, &table, Keep::default()).await.unwrap();
    assert_eq!((ids(&copied), row::decode(&copied.parts[0][0]).unwrap().len()), (vec![4], 1));
}
