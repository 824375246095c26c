//! The catalog's gRPC service answers at old versions as well as at the newest.

use anyhow::{Context, Result, bail};
use tailrace_e2e::{TOKEN, Tailrace};
use tailrace_proto::{
    CatalogClient, ExistsRequest, GetRootsRequest, GetSchemaRequest, GetTargetSchemaRequest,
    GetUserTypeRequest, PingRequest, TableDefinition, Token, get_roots_response::Contents,
    get_user_type_response::Form, index_definition::State, schema_change::Kind,
};
use tailrace_testkit::Postgres;
use tokio::runtime::Builder;
use tonic::{Code, Response, Status};

use crate::fixtures::{NOTES, primary_with};

fn call_with<T>(
    token: &str,
    replica: &Tailrace,
    work: impl AsyncFnOnce(&mut CatalogClient) -> Result<Response<T>, Status>,
) -> Result<T> {
    Builder::new_current_thread().enable_all().build()?.block_on(async {
        let token = Token::new(token).context("the token is malformed")?;
        Ok(work(&mut tailrace_proto::catalog_client(replica.api(), token)?).await?.into_inner())
    })
}

fn call<T>(
    replica: &Tailrace,
    work: impl AsyncFnOnce(&mut CatalogClient) -> Result<Response<T>, Status>,
) -> Result<T> {
    call_with(TOKEN, replica, work)
}

fn code<T>(result: Result<T>) -> Option<Code> {
    Some(result.err()?.downcast_ref::<Status>()?.code())
}

fn oid(primary: &Postgres, name: &str) -> Result<u32> {
    Ok(primary.sql(&format!("SELECT {name}::oid"))?.parse()?)
}

/// Runs a script on the primary, and returns the first version that a node then has.
fn version_after(primary: &Postgres, replica: &Tailrace, script: &str) -> Result<u64> {
    primary.sql(script)?;
    replica.sync()?;
    Ok(replica.sql("SELECT version FROM tailrace.status")?.parse()?)
}

fn schema(replica: &Tailrace, table_id: u32, version: u64) -> Result<TableDefinition> {
    call(replica, async |it| it.get_schema(GetSchemaRequest { table_id, xid: version }).await)?
        .table
        .context("no table")
}

fn column_names(table: &TableDefinition) -> String {
    Vec::from_iter(table.columns.iter().map(|column| column.name.as_str())).join(" ")
}

#[test]
fn each_question_is_answered_at_an_old_version_and_after_a_restart() -> Result<()> {
    let primary = primary_with(&format!("{NOTES} CREATE TYPE mood AS ENUM ('sad', 'glad');"))?;
    let mut replica = Tailrace::attach(&primary)?;
    let (notes, marks) = (oid(&primary, "'notes'::regclass")?, oid(&primary, "'marks'::regclass")?);
    let mood = oid(&primary, "'mood'::regtype")?;
    let old = version_after(&primary, &replica, "")?;
    let between =
        version_after(&primary, &replica, "DELETE FROM notes WHERE id > 40; ALTER TABLE notes ADD n int")?;
    let migration = "ALTER TABLE notes RENAME body TO text; DROP TABLE marks; ALTER TYPE mood ADD VALUE 'so-so' AFTER 'sad'";
    let new = version_after(&primary, &replica, migration)?;
    replica.kill()?;
    let replica = replica.synced()?;

    let ping = call(&replica, async |it| it.ping(PingRequest {}).await)?;
    assert!((1..=old).contains(&ping.oldest_xid) && ping.newest_xid > between, "{ping:?}");

    for (version, want) in [(old, "id body"), (between, "id body n"), (new, "id text n"), (0, "id text n")] {
        assert_eq!(column_names(&schema(&replica, notes, version)?), want, "at {version}");
    }

    for (version, want) in [(old, 100), (new, 40)] {
        let roots = call(&replica, async |it| {
            it.get_roots(GetRootsRequest { table_id: notes, xid: version, cursor: 0, page_size: 0 }).await
        })?;
        let Some(Contents::Rows(rows)) = roots.contents else { panic!("{roots:?}") };
        assert_eq!((rows.live_rows, rows.files.is_empty(), roots.next_cursor), (want, false, 0));
    }

    let target = |version, target_version| {
        call(&replica, async |it| {
            it.get_target_schema(GetTargetSchemaRequest {
                table_id: notes,
                xid: version,
                target_xid: target_version,
            })
            .await
        })
    };
    let both = [(Kind::NewColumn, "n".to_owned()), (Kind::NameChange, "text".to_owned())];
    for (target_version, want) in [(old, &both[..0]), (between, &both[..1]), (0, &both)] {
        let answer = target(old, target_version)?;
        assert_eq!(answer.table.as_ref().map(column_names).as_deref(), Some("id body"));
        let changes = answer.changes.into_iter().map(|it| (it.kind(), it.column.unwrap_or_default().name));
        assert_eq!(Vec::from_iter(changes), want);
    }
    assert_eq!(code(target(new, old)), Some(Code::InvalidArgument));

    for (version, want) in [(between, true), (new, false)] {
        let answer =
            call(&replica, async |it| it.exists(ExistsRequest { table_id: marks, xid: version }).await)?;
        let [range] = answer.ranges[..] else { panic!("{answer:?}") };
        assert_eq!(answer.exists, want);
        assert!(range.until.is_some_and(|until| between < until.xid && until.xid <= new), "{range:?}");
    }

    let user_type = |type_id, version| {
        call(&replica, async |it| it.get_user_type(GetUserTypeRequest { type_id, xid: version }).await)
    };
    for (version, want) in [(old, "public.mood: sad glad"), (new, "public.mood: sad so-so glad")] {
        let answer = user_type(mood, version)?;
        let Some(Form::Enumeration(form)) = answer.form else { panic!("{answer:?}") };
        let labels = Vec::from_iter(form.labels.into_iter().map(|label| label.name)).join(" ");
        assert_eq!(format!("{}.{}: {labels}", answer.namespace, answer.name), want);
    }

    assert_eq!(code(user_type(notes, 0)), Some(Code::NotFound));
    assert_eq!(code(schema(&replica, marks, new)), Some(Code::NotFound));
    assert_eq!(code(schema(&replica, notes, new + 1_000_000)), Some(Code::OutOfRange));
    let stranger = call_with("another-token-0123456789", &replica, async |it| it.ping(PingRequest {}).await);
    assert_eq!(code(stranger), Some(Code::Unauthenticated));
    replica.finish()
}

#[test]
fn an_index_is_not_ready_then_ready_then_being_deleted_and_at_last_deleted() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let notes = oid(&primary, "'notes'::regclass")?;
    let index = |name: &str, version| {
        let indexes = schema(&replica, notes, version)?.indexes;
        indexes
            .into_iter()
            .find(|index| index.name == name)
            .with_context(|| format!("{version} has no {name}"))
    };
    version_after(
        &primary,
        &replica,
        "CREATE INDEX by_body ON notes (body); CREATE INDEX by_block ON notes USING brin (id)",
    )?;
    replica.until("the index is ready", || Ok(index("by_body", 0)?.state() == State::Ready))?;
    let ready = version_after(&primary, &replica, "ALTER TABLE notes ADD n int")?;
    let unusable = index("by_block", ready)?;
    assert_eq!(unusable.state(), State::NotReady);
    assert!(unusable.unusable().contains("brin"), "{unusable:?}");

    // A transaction that began before the drop may still read the index's files.
    let reader = replica.session()?;
    assert_eq!(reader.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM marks")?, "3");
    let dropped = version_after(&primary, &replica, "DROP INDEX by_body")?;
    assert_eq!(index("by_body", dropped)?.state(), State::BeingDeleted);
    drop(reader);
    replica.until("the index is deleted", || {
        // Ingest cleans up as it writes checkpoints.
        primary.sql("UPDATE marks SET n = n + 1; SELECT pg_sleep(1)")?;
        Ok(index("by_body", 0)?.state() == State::Deleted)
    })?;
    assert_eq!(index("by_body", ready)?.state(), State::Ready);
    replica.finish()
}

#[test]
fn long_answers_come_in_pages_that_miss_and_repeat_nothing() -> Result<()> {
    let primary =
        primary_with(&format!("{NOTES} CREATE INDEX ON notes (body); CREATE INDEX ON notes (body, id)"))?;
    let replica = Tailrace::attach(&primary)?;
    let table_id = oid(&primary, "'notes'::regclass")?;
    let names = Vec::from_iter((0..1003).map(|n| format!("c{n}")));
    let add = |names: &[String]| {
        let clauses = Vec::from_iter(names.iter().map(|name| format!("ADD {name} int")));
        version_after(&primary, &replica, &format!("ALTER TABLE notes {}", clauses.join(", ")))
    };
    let first = version_after(&primary, &replica, "")?;
    add(&names[..1001])?;
    let last = add(&names[1001..])?;

    let changes = |version| -> Result<_> {
        let request = GetTargetSchemaRequest { table_id, xid: version, target_xid: last };
        let page = call(&replica, async |it| it.get_target_schema(request).await)?;
        Ok((Vec::from_iter(page.changes.into_iter().filter_map(|it| Some(it.column?.name))), page.next_xid))
    };
    let (page, next_xid) = changes(first)?;
    assert_eq!(page, names[..1001]);
    assert_eq!(changes(next_xid)?, (names[1001..].to_vec(), 0));

    let files = |cursor, page_size| -> Result<_> {
        let request = GetRootsRequest { table_id, xid: last, cursor, page_size };
        let page = call(&replica, async |it| it.get_roots(request).await)?;
        let Some(Contents::Rows(rows)) = page.contents else { bail!("{page:?}") };
        Ok((rows.files, page.next_cursor))
    };
    let (all, 0) = files(0, 0)? else { bail!("one page should hold all files") };
    assert!(all.len() > 1, "{all:?}");
    let most = all.len() - 1;
    let (page, cursor) = files(0, most as u32)?;
    assert_eq!(page, all[..most]);
    assert_eq!(files(cursor, 1)?, (all[most..].to_vec(), 0));
    assert_eq!(files(u32::MAX, u32::MAX)?, (vec![], 0));
    replica.finish()
}
