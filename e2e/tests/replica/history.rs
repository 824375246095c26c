//! `tailrace.schema_history` tells people what has changed.

use anyhow::Result;
use tailrace_e2e::{Session, Tailrace};

use crate::fixtures::{NOTES, primary_with};

const HISTORY: &str = "SELECT schema_name, table_name, kind, name, detail FROM tailrace.schema_history";

#[test]
fn each_change_is_listed_as_soon_as_the_node_has_it() -> Result<()> {
    let primary = primary_with(&format!("{NOTES} CREATE ROLE reader LOGIN PASSWORD 'readable';"))?;
    let replica = Tailrace::attach(&primary)?;
    let reader = Session::connect(&replica.uri_of("reader", "readable"))?;
    let mut seen = reader.rows(HISTORY)?;
    assert_eq!(seen, [""; 0]);
    for (change, want) in [
        ("ALTER TABLE notes ADD n int NOT NULL DEFAULT 1", "public|notes|NEW_COLUMN|n|integer, not null"),
        ("ALTER TABLE notes RENAME n TO \"it's\"", "public|notes|NAME_CHANGE|it's|was n"),
        ("ALTER TABLE notes ALTER \"it's\" DROP NOT NULL", "public|notes|NULLABLE_CHANGE|it's|nullable"),
        (
            "ALTER TABLE notes ALTER body TYPE varchar",
            "public|notes|TYPE_CHANGE|body|text to character varying",
        ),
        ("CREATE UNIQUE INDEX i ON notes (body)", "public|notes|NEW_INDEX|i|unique"),
        ("DROP INDEX i", "public|notes|DROP_INDEX|i|unique"),
        ("ALTER TABLE notes DROP body", "public|notes|REMOVE_COLUMN|body|"),
        ("ALTER TABLE marks RENAME TO grades", "public|grades|RENAME_TABLE|<null>|was public.marks"),
        ("DROP TABLE grades", "public|grades|DROP_TABLE|<null>|"),
        ("BEGIN; ALTER TABLE notes ADD undone int; ROLLBACK", ""),
        ("BEGIN; ALTER TABLE notes ADD brief int; ALTER TABLE notes DROP brief; COMMIT", ""),
    ] {
        primary.sql(change)?;
        replica.sync()?;
        seen.extend(want.lines().map(String::from));
        assert_eq!(reader.rows(HISTORY)?, seen, "{change}");
    }

    let before = primary.sql("SELECT pg_current_wal_lsn()")?;
    primary.sql("CREATE TABLE fresh (); ALTER TABLE notes ALTER id TYPE bigint")?;
    replica.sync()?;
    let latest = format!(
        "SELECT table_name, kind FROM tailrace.schema_history
         WHERE lsn > '{before}' AND version <= (SELECT version FROM tailrace.status)
           AND time BETWEEN now() - interval '1 hour' AND now() AND (table_name, kind) <> ('fresh', 'RESYNC')
         ORDER BY 1, 2"
    );
    assert_eq!(
        reader.sql(&latest)?,
        "fresh|NEW_TABLE\nnotes|DROP_INDEX\nnotes|NEW_INDEX\nnotes|RESYNC\nnotes|TYPE_CHANGE"
    );

    let later_node = Tailrace::serve(&replica)?.synced()?;
    let everything = "TABLE tailrace.schema_history";
    assert_eq!(later_node.sql(everything)?, replica.sql(everything)?);
    later_node.finish()?;
    replica.finish()
}
