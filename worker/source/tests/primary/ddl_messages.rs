use tailrace_model::{Column, Encoding, TypeForm, WireFormat, row};
use tailrace_source::{
    CopyProgress, CopyWorkers, DdlMessage, SigningKey, Stream, copy_table, pgoutput::Message,
};
use tailrace_testkit::Need;

use crate::{
    copy::Keep,
    support::{Primary, parse_all},
};

pub struct Listener {
    pub primary: Primary,
    stream: Stream,
    key: SigningKey,
}

impl Listener {
    pub async fn start(settings: &[&str], script: &str) -> Self {
        let primary = Primary::start(settings);
        primary.run(script);
        let stream = primary.follow(WireFormat::Binary).await;
        Self { key: primary.key().await, primary, stream }
    }

    /// The DDL messages since the last call, but for those of aborted subtransactions.
    pub async fn ddl_messages(&mut self) -> Vec<DdlMessage> {
        let (mut ddl_messages, mut top) = (Vec::new(), 0);
        for parsed in parse_all(&self.primary.drain(&mut self.stream).await) {
            match parsed.message {
                Message::Begin { xid } | Message::StreamStart { xid, .. } => top = xid,
                Message::Logical { prefix, content, .. } => {
                    ddl_messages.extend(DdlMessage::parse(prefix, content, &self.key, top));
                }
                Message::StreamAbort { subtransaction, .. } => {
                    ddl_messages.retain(|it| it.subtransaction != subtransaction)
                }
                _ => {}
            }
        }
        ddl_messages
    }

    /// Each DDL message in a few words.
    async fn heard(&mut self) -> Vec<String> {
        let ddl_messages = self.ddl_messages().await;
        let name = |oid: u32, kind: &str| self.primary.run(&format!("SELECT {oid}::{kind}"));
        let words = ddl_messages.iter().map(|ddl_message| {
            let mut words = Vec::from_iter(ddl_message.lost_track.then(|| "lost".to_owned()));
            words.extend(ddl_message.rewritten.iter().map(|table| format!("{}!", name(table.0, "regclass"))));
            for shape in &ddl_message.shapes {
                let live = shape.columns.iter().map(|column| format!("+{}", column.number));
                let columns: String =
                    live.chain(shape.dropped.iter().map(|number| format!("-{number}"))).collect();
                words.push(name(shape.table.0, "regclass") + &columns);
            }
            for (oid, form) in &ddl_message.types {
                let parts: Vec<&str> = match form {
                    TypeForm::Enum(labels) => labels.iter().map(|label| label.1.as_str()).collect(),
                    TypeForm::Composite(fields) => fields.iter().map(|field| field.1.as_str()).collect(),
                    other => panic!("{other:?}"),
                };
                words.push(format!("{}({})", name(*oid, "regtype"), parts.join(",")));
            }
            words.join(" ")
        });
        words.collect()
    }

    async fn expect(&mut self, cases: &[(&str, &[&str])]) {
        for (script, expected) in cases {
            self.primary.run(script);
            assert_eq!(self.heard().await, *expected, "{script}");
        }
    }
}

#[tokio::test]
async fn ddl_is_announced_with_what_it_rewrote() {
    let mut listener =
        Listener::start(&[], "CREATE USER someone; GRANT CREATE ON SCHEMA public TO someone").await;
    let cases: &[(&str, &[&str])] = &[
        ("CREATE TABLE t (a int)", &[""]),
        ("CREATE TABLE IF NOT EXISTS t (); DROP TABLE IF EXISTS absent; VACUUM FULL t", &[]),
        (
            "CREATE TEMP TABLE x (a serial PRIMARY KEY, b int); ALTER TABLE x ALTER b TYPE text, DROP a; DROP TABLE x",
            // 14 does not report the column's default as temporary.
            if Need::Version(15).is_met() { &[] } else { &[""] },
        ),
        ("BEGIN; ALTER TABLE t ADD b int; ROLLBACK", &[]),
        ("ALTER TABLE t ALTER a TYPE int USING a + 1", &["t!", "t+1"]),
        ("CREATE MATERIALIZED VIEW m AS SELECT 1 AS a", &["m!"]),
        ("CREATE UNIQUE INDEX CONCURRENTLY ON m (a)", &[""]),
        ("REFRESH MATERIALIZED VIEW m; REFRESH MATERIALIZED VIEW CONCURRENTLY m", &["m!", "m!"]),
        ("SET session_replication_role = replica; GRANT SELECT ON t TO someone", &[""]),
        ("SET ROLE someone; SET tailrace.quiet = on; CREATE TYPE e AS ENUM ()", &["e()"]),
        ("DROP TYPE e", &[""]),
        ("DROP OWNED BY someone", &[""]),
        ("BEGIN; ALTER TABLE t ADD b int; PREPARE TRANSACTION 'p'; COMMIT PREPARED 'p'", &["t+2"]),
    ];
    listener.expect(cases).await;
    listener.primary.run("DO $$ BEGIN FOR n IN 1..100 LOOP COMMENT ON TABLE t IS ''; END LOOP; END $$");
    assert_eq!(listener.primary.run("SELECT count(*) BETWEEN 1 AND 32 FROM tailrace.scratch"), "t");
}

#[tokio::test]
async fn columns_and_forms_are_announced_wherever_a_command_reaches() {
    let schema = "
        CREATE TABLE parent (a int); CREATE TABLE child (own int) INHERITS (parent);
        CREATE UNLOGGED TABLE loose () INHERITS (parent); CREATE TABLE grandchild () INHERITS (loose);
        CREATE TABLE whole (a int) PARTITION BY LIST (a); CREATE TABLE leaf PARTITION OF whole DEFAULT;
        CREATE TYPE mood AS ENUM ('a'); CREATE DOMAIN d AS int; CREATE TYPE pair AS (x d);
        CREATE TABLE typed OF pair; CREATE VIEW v AS SELECT 1 AS a; CREATE TABLE nesting (v v, c child[], d d)";
    let cases: &[(&str, &[&str])] = &[
        ("ALTER TABLE parent ADD b int", &["parent+2 child+3 grandchild+2 child(a,own,b)"]),
        ("ALTER TABLE whole ADD b int", &["leaf+2"]),
        ("ALTER TABLE whole DROP b", &["leaf-2", "leaf-2"]),
        ("ALTER TYPE pair ADD ATTRIBUTE y int CASCADE", &["typed+2 pair(x,y)"]),
        ("DROP DOMAIN d CASCADE", &["typed-1 nesting-3 pair(y)"]),
        ("ALTER TYPE mood ADD VALUE 'z' BEFORE 'a'", &["mood(z,a)"]),
        ("ALTER TYPE mood RENAME VALUE 'a' TO 'b'", &["mood(z,b)"]),
        ("CREATE TYPE fresh AS (a int)", &["fresh(a)"]),
        ("CREATE OR REPLACE VIEW v AS SELECT 1 AS a, 2 AS b", &["v(a,b)"]),
    ];
    Listener::start(&[], schema).await.expect(cases).await;
}

#[tokio::test]
async fn an_old_snapshot_misses_no_child_and_admits_what_it_cannot_see() {
    let mut listener =
        Listener::start(&[], "CREATE TABLE t (a int, b int); CREATE TABLE u (); CREATE TABLE w ()").await;
    let begin = "BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT 1";
    let (first, second) = (listener.primary.session(begin).await, listener.primary.session(begin).await);
    listener
        .primary
        .run("ALTER TABLE t DROP b; CREATE TABLE child () INHERITS (t); CREATE TYPE late AS ENUM ()");
    listener.ddl_messages().await;
    first.batch_execute("ALTER TABLE t ADD c int").await.unwrap();
    second.batch_execute("ALTER TABLE u ADD c int").await.unwrap();
    first.batch_execute("ALTER TABLE w ADD c late; COMMIT").await.unwrap();
    second.batch_execute("COMMIT").await.unwrap();
    let ddl_messages = listener.ddl_messages().await;
    let [family, unseen, unrelated] = &ddl_messages[..] else { panic!("{ddl_messages:?}") };
    let added = family.shapes.iter().map(|it| Vec::from_iter(it.columns.iter().map(|column| column.number)));
    assert_eq!(Vec::from_iter(added), [[3], [2]]);
    assert_eq!([family, unseen, unrelated].map(|ddl_message| ddl_message.lost_track), [false, true, false]);
}

#[tokio::test]
async fn a_missing_value_has_the_bytes_that_a_copy_gives() {
    let schema =
        "CREATE TYPE mood AS ENUM ('é'); CREATE DOMAIN day AS date; CREATE TYPE pair AS (a text, b float8);
                  CREATE TABLE t (); INSERT INTO t DEFAULT VALUES";
    let mut listener = Listener::start(&[], schema).await;
    listener.primary.run(
        r"SET client_encoding = LATIN1; SET DateStyle = German; SET TimeZone = 'Asia/Tokyo'; SET bytea_output = escape;
          SET IntervalStyle = sql_standard; SET extra_float_digits = -9; SET quote_all_identifiers = on;
          ALTER TABLE t ADD a text DEFAULT U&'\00e9 \20ac', ADD b mood DEFAULT U&'\00e9', ADD c day DEFAULT '2020-01-02',
              ADD d timestamptz DEFAULT now(), ADD e interval DEFAULT '1 day', ADD f float8 DEFAULT 1 / 3::float8,
              ADD g bytea DEFAULT 'a', ADD h text[] DEFAULT ARRAY['a b', NULL], ADD i pair DEFAULT (U&'\00e9', 0.1),
              ADD j aclitem DEFAULT '=r/postgres', ADD k regclass DEFAULT 'pg_class', ADD l bool NOT NULL DEFAULT true,
              ADD m jsonb DEFAULT '{}', ADD n text DEFAULT '', ADD o char(3) DEFAULT 'x', ADD p int",
    );
    let shape = listener.ddl_messages().await.remove(0).shapes.remove(0);
    for format in [WireFormat::Binary, WireFormat::Text] {
        let table = listener.primary.read(format).await.tables.remove(&shape.table).flatten().unwrap();
        let (workers, progress) = (CopyWorkers::new(1), CopyProgress::default());
        let copied = copy_table(&listener.primary.source, &table, &workers, &progress, Keep::default).await;
        let copied = copied.unwrap().parts.concat();
        let declared = table.columns.clone();
        let expected =
            table.columns.into_iter().zip(row::decode(&copied[0]).unwrap()).map(|(column, value)| {
                let missing = value.map(<[u8]>::to_vec);
                Column { missing, nested_types: Vec::new(), fingerprint: String::new(), ..column }
            });
        // A DDL message does not tell how a container's text converts, so ingest converts it once the catalog has.
        let found = shape.columns.iter().zip(&declared).map(|(column, declared)| {
            let column = column.to_column(format).unwrap();
            if !column.converts_to(declared) {
                return Column { conversion: declared.conversion.clone(), ..column };
            }
            let convert = |text: Vec<u8>| declared.convert_text(&text, &mut Vec::new()).unwrap().to_vec();
            let (encoding, conversion) = (declared.encoding, declared.conversion.clone());
            Column { missing: column.missing.clone().map(convert), encoding, conversion, ..column }
        });
        assert_eq!(Vec::from_iter(found), Vec::from_iter(expected));
    }

    listener.primary.run("ALTER TABLE t ADD q aclitem[] DEFAULT '{=r/postgres}'");
    let column = listener.ddl_messages().await.remove(0).shapes.remove(0).columns.remove(0);
    assert_eq!(column.to_column(WireFormat::Binary), None);
    let printed = column.to_column(WireFormat::Text).unwrap();
    assert_eq!((printed.encoding, printed.missing.unwrap()), (Encoding::Text, b"{=r/postgres}".to_vec()));
}

#[tokio::test]
async fn a_streamed_ddl_message_goes_with_its_subtransaction() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE bulk (id int)";
    let mut listener = Listener::start(&["logical_decoding_work_mem = 64kB"], schema).await;
    let fill = "INSERT INTO bulk SELECT generate_series(1, 3000); SELECT pg_switch_wal()";
    let script = format!("BEGIN; ALTER TABLE t ADD a int; SAVEPOINT s; ALTER TABLE t DROP a; {fill}");
    let writer = listener.primary.session(&script).await;
    listener.primary.until("SELECT sent_lsn >= pg_current_wal_flush_lsn() FROM pg_stat_replication").await;
    writer.batch_execute("ROLLBACK TO s; ALTER TABLE t ADD b int; COMMIT").await.unwrap();
    assert_eq!(listener.heard().await, ["t+2", "t+2+3"]);
}

#[tokio::test]
async fn forged_and_replayed_messages_are_refused() {
    let mut listener = Listener::start(&[], "CREATE TABLE t (a int)").await;
    listener.ddl_messages().await;
    listener.primary.run("ALTER TABLE t ADD b int");
    let messages = listener.primary.drain(&mut listener.stream).await;
    let parsed = parse_all(&messages);
    let (Message::Begin { xid }, Message::Logical { content, .. }) = (&parsed[0].message, &parsed[1].message)
    else {
        panic!("{parsed:?}")
    };
    let genuine = str::from_utf8(content).unwrap();
    let parse =
        |prefix: &str, text: &str| DdlMessage::parse(prefix.as_bytes(), text.as_bytes(), &listener.key, *xid);
    assert!(parse("tailrace", genuine).is_some());
    assert_eq!(parse("other", genuine), None);
    assert_eq!(parse("tailrace", &genuine.replace("\"b\"", "\"c\"")), None);
    assert!((0..genuine.len()).all(|length| parse("tailrace", &genuine[..length]).is_none()));

    listener.primary.run(&format!("SELECT pg_logical_emit_message(true, 'tailrace', $${genuine}$$)"));
    assert_eq!(listener.ddl_messages().await, []);
}

#[tokio::test]
async fn a_broken_trigger_loses_track_and_fails_no_statement() {
    let mut listener =
        Listener::start(&[], "CREATE TABLE t (a int); CREATE MATERIALIZED VIEW m AS SELECT 1").await;
    for damage in ["DROP FUNCTION tailrace.after_command", "DROP TABLE tailrace.scratch"] {
        listener.primary.sql(damage).unwrap();
        listener.ddl_messages().await;
        listener.primary.sql("REFRESH MATERIALIZED VIEW m").unwrap();
        let ddl_messages = listener.ddl_messages().await;
        assert!(
            matches!(&ddl_messages[..], [it] if it.lost_track && it.rewritten.len() == 1),
            "{ddl_messages:?}"
        );
    }
    listener.primary.sql("DROP MATERIALIZED VIEW tailrace.secret; ALTER TABLE t ADD b int").unwrap();
    assert_eq!(listener.primary.read(WireFormat::Binary).await.key, None);
}
