//! The write cache, through its gRPC service and the commit stream.

use std::{
    fs,
    time::{SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result, ensure};
use tailrace_e2e::{PATIENCE, Session, TOKEN, Tailrace, api};
use tailrace_proto::{
    Commit, CommitDetails, Delivery, EvictTableRequest, EvictXidRequest, Extent, GetExtentsRequest,
    ListTablesRequest, PingWriteCacheRequest, SubscribeRequest, Token, WriteCacheClient, WriteCacheStatus,
    event::Kind,
};
use tailrace_testkit::Postgres;
use tokio::{
    runtime::{Builder, Runtime},
    time::timeout,
};
use tonic::{Code, Response, Status};

const FOLDER: &str = "ingest/write-cache";
const TABLES: [&str; 5] = ["t0", "t1", "t2", "t3", "t4"];

/// It streams all but small transactions, and commits nothing by itself that could lead to an eviction.
fn primary() -> Result<Postgres> {
    let primary = Postgres::start(&["logical_decoding_work_mem = 64kB", "autovacuum = off"])?;
    primary
        .sql(&TABLES.map(|name| format!("CREATE TABLE {name} (id int PRIMARY KEY, body text);")).concat())?;
    Ok(primary)
}

/// Rows of about 1 kB, each of which says where it belongs.
fn insert(table: &str, first: u32, count: u32) -> String {
    let last = first + count - 1;
    format!(
        "INSERT INTO {table} SELECT g, rpad('<{table} ' || g || '>', 1000) FROM generate_series({first}, {last}) g;"
    )
}

/// What the rows in these extents say.
fn labels(extents: &[Extent]) -> Vec<String> {
    let texts = extents.iter().map(|extent| String::from_utf8_lossy(&extent.changes));
    let label = |rest: &str| Some(rest.split_once(">   ")?.0.to_owned()).filter(|label| label.len() < 9);
    texts.flat_map(|text| text.split("<t").skip(1).filter_map(label).collect::<Vec<_>>()).collect()
}

fn now() -> Result<i64> {
    Ok(SystemTime::now().duration_since(UNIX_EPOCH)?.as_micros().try_into()?)
}

struct Cache {
    client: WriteCacheClient,
    runtime: Runtime,
    run: u64,
}

impl Cache {
    fn with_token(replica: &Tailrace, token: &str) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let token = Token::new(token).context("the token is malformed")?;
        let client = runtime.block_on(async { tailrace_proto::write_cache_client(replica.api(), token) })?;
        Ok(Self { client, runtime, run: 0 })
    }

    fn of(replica: &Tailrace) -> Result<Self> {
        let cache = Self::with_token(replica, TOKEN)?;
        Ok(Self { run: cache.ping()?.run, ..cache })
    }

    fn call<T>(
        &self,
        work: impl AsyncFnOnce(&mut WriteCacheClient) -> Result<Response<T>, Status>,
    ) -> Result<T, Status> {
        let answer = self.runtime.block_on(async { timeout(PATIENCE, work(&mut self.client.clone())).await });
        Ok(answer.map_err(|_| Status::deadline_exceeded("ingest did not answer"))??.into_inner())
    }

    fn ping(&self) -> Result<WriteCacheStatus, Status> {
        self.call(async |client| client.ping(PingWriteCacheRequest {}).await)
    }

    fn extent_pages(
        &self,
        version: u64,
        table_id: Option<u32>,
        limit: u32,
    ) -> Result<Vec<Vec<Extent>>, Status> {
        let (mut pages, mut cursor) = (Vec::new(), 0);
        while pages.is_empty() || cursor != 0 {
            let request = GetExtentsRequest { run: self.run, xid: version, table_id, cursor, limit };
            let page = self.call(async |client| client.get_extents(request).await)?;
            cursor = page.next_cursor;
            pages.push(page.extents);
        }
        Ok(pages)
    }

    fn table_pages(&self, version: u64, limit: u32) -> Result<Vec<Vec<u32>>, Status> {
        let (mut pages, mut cursor) = (Vec::new(), 0);
        while pages.is_empty() || cursor != 0 {
            let request = ListTablesRequest { run: self.run, xid: version, cursor, limit };
            let page = self.call(async |client| client.list_tables(request).await)?;
            cursor = page.next_cursor;
            pages.push(page.table_ids);
        }
        Ok(pages)
    }

    fn details(&self, version: u64) -> Result<CommitDetails> {
        let request = GetExtentsRequest { run: self.run, xid: version, limit: 1, ..Default::default() };
        let details = self.call(async |client| client.get_extents(request).await)?.commit;
        let request = ListTablesRequest { run: self.run, xid: version, ..Default::default() };
        ensure!(self.call(async |client| client.list_tables(request).await)?.commit == details);
        details.context("the response has no commit")
    }

    fn evict(&self, version: u64, table: Option<u32>) -> Result<(), Status> {
        let run = self.run;
        let evict = async |client: &mut WriteCacheClient| match table {
            Some(table_id) => client.evict_table(EvictTableRequest { run, xid: version, table_id }).await,
            None => client.evict_xid(EvictXidRequest { run, xid: version }).await,
        };
        self.call(evict).map(drop)
    }

    /// Commits a script on the primary, and returns the replica's version for it.
    fn commit(&self, primary: &Postgres, replica: &Tailrace, script: &str) -> Result<u64> {
        let before = self.ping()?.newest_xid;
        let session = Session::connect(&primary.uri())?;
        let id: u64 =
            session.sql(&format!("BEGIN; {script} SELECT pg_current_xact_id(); COMMIT"))?.parse()?;
        replica.sync()?;
        let is_it = |&version: &u64| self.details(version).is_ok_and(|details| details.primary_xid == id);
        (before + 1..=self.ping()?.newest_xid).find(is_it).context("the commit is not held")
    }

    fn await_flush(&self, replica: &Tailrace, version: u64) -> Result<()> {
        replica.until("the commit is in segments", || Ok(self.ping()?.flushed_xid >= version))
    }

    /// Memory and disk together.
    fn bytes(&self) -> Result<u64> {
        Ok(self.ping().map(|status| status.memory_bytes + status.disk_bytes)?)
    }
}

fn code<T>(answer: Result<T, Status>) -> Code {
    answer.map_or_else(|status| status.code(), |_| Code::Ok)
}

/// A new subscriber's first commit.
fn first_commit_streamed(replica: &Tailrace) -> Result<Commit> {
    api::call(replica.api(), TOKEN, async |client| {
        let mut stream = client
            .subscribe(SubscribeRequest { node: "test".into(), ..Default::default() })
            .await?
            .into_inner();
        loop {
            for event in stream.message().await?.context("the stream ended")?.events {
                if let Some(Kind::Commit(commit)) = event.kind {
                    return Ok(commit);
                }
            }
        }
    })?
}

fn every_call_works(config: &str, on_disk: bool) -> Result<()> {
    let primary = primary()?;
    let replica = Tailrace::run(&primary)?.with_config(config)?.synced()?;
    let cache = Cache::of(&replica)?;
    let id_of = |name| Ok(primary.sql(&format!("SELECT '{name}'::regclass::oid"))?.parse()?);
    let ids = TABLES.into_iter().map(id_of).collect::<Result<Vec<u32>>>()?;
    let counts = [100, 2500, 100, 100];
    let inserts = TABLES.iter().zip(counts).rev().map(|(table, count)| insert(table, 1, count));
    let rows_of = |at: usize| (1..=counts[at]).map(move |id| format!("{at} {id}"));

    let began = now()?;
    let version = cache.commit(&primary, &replica, &String::from_iter(inserts))?;
    let CommitDetails { committed_at, local_begin_at, local_commit_at, .. } = cache.details(version)?;
    assert!([began, committed_at, local_commit_at, now()?].is_sorted());
    assert!(began < local_begin_at && local_begin_at < local_commit_at);
    let status = cache.ping()?;
    let (used, unused) = if on_disk {
        (status.disk_bytes, status.memory_bytes)
    } else {
        (status.memory_bytes, status.disk_bytes)
    };
    assert!(used > 2_800_000 && unused < 64 << 10, "{status:?}");
    assert!(
        status.low_watermark_bytes < status.high_watermark_bytes
            && status.high_watermark_bytes < status.size_bytes
    );
    assert_eq!(status.partitions, if on_disk { 3 } else { 8 });
    assert_eq!(replica.data_dir().join(FOLDER).exists(), on_disk);

    assert_eq!(cache.table_pages(version, 0)?, [&ids[..4]]);
    assert_eq!(cache.table_pages(version, 2)?, [&ids[..2], &ids[2..4]]);
    assert_eq!(cache.table_pages(version, 3)?, [&ids[..3], &ids[3..4]]);
    for (limit, lengths) in [(1, &[1; 6][..]), (0, &[2, 1, 3]), (2, &[2, 1, 2, 1])] {
        let pages = cache.extent_pages(version, None, limit)?;
        assert_eq!(Vec::from_iter(pages.iter().map(Vec::len)), lengths);
        assert_eq!(labels(&pages.concat()), Vec::from_iter((0..4).flat_map(rows_of)));
    }
    let pages = cache.extent_pages(version, Some(ids[1]), 1)?;
    assert_eq!((pages.len(), labels(&pages.concat())), (3, rows_of(1).collect()));
    assert_eq!(cache.extent_pages(version, Some(ids[4]), 1)?, [[]]);

    cache.await_flush(&replica, version)?;
    let before = cache.bytes()?;
    (0..2).try_for_each(|_| cache.evict(version, Some(ids[1])))?;
    assert!(cache.bytes()? < before - 2_500_000);
    assert_eq!(cache.table_pages(version, 2)?, [vec![ids[0], ids[2]], vec![ids[3]]]);
    assert_eq!(
        [None, Some(ids[1])].map(|table| code(cache.extent_pages(version, table, 1))),
        [Code::NotFound; 2]
    );
    assert_eq!(labels(&cache.extent_pages(version, Some(ids[2]), 1)?.concat()), Vec::from_iter(rows_of(2)));

    (0..2).try_for_each(|_| cache.evict(version, None))?;
    assert!(cache.bytes()? < 16 << 10);
    assert_eq!(
        [code(cache.table_pages(version, 1)), code(cache.extent_pages(version, Some(ids[2]), 1))],
        [Code::NotFound; 2]
    );
    replica.same_tables()?;

    // A checkpoint may come at any moment, so a try counts only if none came meanwhile.
    let mut first = 1;
    let refusals = (0..50).map(|_| {
        first += 100;
        let version = cache.commit(&primary, &replica, &insert("t4", first, 100))?;
        if cache.ping()?.flushed_xid >= version {
            return Ok(None);
        }
        let codes = [Some(ids[4]), None].map(|table| code(cache.evict(version, table)));
        let (held, streamed) = (cache.extent_pages(version, None, 0), first_commit_streamed(&replica));
        Ok((cache.ping()?.flushed_xid < version).then_some((codes, held, streamed)))
    });
    let (codes, held, streamed) =
        refusals.filter_map(Result::transpose).next().context("each commit was flushed at once").flatten()?;
    assert_eq!((codes, labels(&held?.concat()).len()), ([Code::FailedPrecondition; 2], 100));
    let streamed = streamed?;
    assert_eq!((streamed.delivery(), labels(&streamed.extents).len()), (Delivery::Inline, 100));
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn every_call_works_across_pages_from_memory() -> Result<()> {
    every_call_works("{}", false)
}

#[test]
fn every_call_works_across_pages_from_disk() -> Result<()> {
    every_call_works("{writeCacheSize: 64Ki, writeCachePartitions: 3}", true)
}

#[test]
fn calls_need_the_token_the_run_and_a_commit_that_is_held() -> Result<()> {
    let primary = primary()?;
    let mut replica = Tailrace::attach(&primary)?;
    let cache = Cache::of(&replica)?;
    let version = cache.commit(&primary, &replica, &insert("t0", 1, 1))?;
    let reads = |cache: &Cache, version| {
        [code(cache.extent_pages(version, None, 0)), code(cache.table_pages(version, 0))]
    };
    let evictions =
        |cache: &Cache, version| [code(cache.evict(version, Some(1))), code(cache.evict(version, None))];

    let stranger = Cache { run: cache.run, ..Cache::with_token(&replica, "wrong")? };
    let declared = include_str!("../../../proto/tailrace/v1/write_cache.proto").matches("\n  rpc ").count();
    let codes =
        [&[code(stranger.ping())][..], &reads(&stranger, version), &evictions(&stranger, version)].concat();
    assert_eq!(codes, vec![Code::Unauthenticated; declared]);
    assert_eq!(reads(&cache, version), [Code::Ok; 2]);
    assert_eq!(reads(&cache, u64::MAX), [Code::NotFound; 2]);
    assert_eq!(evictions(&cache, u64::MAX), [Code::FailedPrecondition; 2]);

    // Two checkpoints later it has gone by itself, and commits that go by checkpoint were never there.
    for _ in 0..2 {
        primary.sql(&format!("BEGIN; TRUNCATE t1; {} COMMIT", insert("t1", 1, 1)))?;
        replica.sync()?;
    }
    assert_eq!(reads(&cache, cache.ping()?.newest_xid), [Code::NotFound; 2]);
    replica.until("the commit is evicted", || Ok(reads(&cache, version) == [Code::NotFound; 2]))?;

    replica.stop()?;
    replica.start()?;
    replica.sync()?;
    let current = Cache::of(&replica)?;
    let version = current.commit(&primary, &replica, &insert("t0", 2, 1))?;
    let outdated = Cache { run: cache.run, ..Cache::of(&replica)? };
    assert_eq!([reads(&outdated, version), evictions(&outdated, version)], [[Code::NotFound; 2]; 2]);
    assert_eq!(reads(&current, version), [Code::Ok; 2]);
    replica.finish()
}

#[test]
fn rollbacks_free_what_they_spilled_and_the_rest_commits() -> Result<()> {
    let primary = primary()?;
    let mut replica = Tailrace::run(&primary)?
        .with_config("writeCacheSize: 256Ki")?
        .listening("--metrics-listen")?
        .synced()?;
    let cache = Cache::of(&replica)?;
    let session = Session::connect(&primary.uri())?;
    let holds_after = |cache: &Cache, replica: &Tailrace, script: &str, megabytes: f64| {
        session.sql(script)?;
        // A commit flushes the WAL.
        primary.sql("INSERT INTO t4 VALUES (0) ON CONFLICT (id) DO UPDATE SET body = NULL")?;
        replica.sync()?;
        let status = cache.ping()?;
        let held = (status.memory_bytes + status.disk_bytes) as f64 / 1e6;
        ensure!(
            (held - megabytes).abs() < 0.4 && status.memory_bytes <= 256 << 10,
            "{status:?} after {script}"
        );
        Ok(())
    };
    let nested = format!(
        "SAVEPOINT a; {} SAVEPOINT b; {} RELEASE b;",
        insert("t0", 1001, 1000),
        insert("t1", 1, 2000)
    );
    holds_after(&cache, &replica, &format!("BEGIN; {} {nested}", insert("t0", 1, 1000)), 4.1)?;
    holds_after(&cache, &replica, "ROLLBACK TO a", 1.0)?;
    replica.until("the metric agrees", || {
        let metric = api::metric(replica.flag("--metrics-listen"), "tailrace_write_cache_bytes")?;
        Ok(metric as u64 == cache.ping()?.memory_bytes)
    })?;

    replica.kill()?;
    replica.start()?;
    replica.sync()?;
    let cache = Cache::of(&replica)?;
    holds_after(&cache, &replica, &format!("SAVEPOINT c; {} RELEASE c;", insert("t2", 1, 1000)), 2.1)?;
    let folders = fs::read_dir(replica.data_dir().join(FOLDER))?;
    let folders = folders.map(|folder| Ok(folder?.file_name())).collect::<Result<Vec<_>>>()?;
    assert_eq!(folders, [format!("{:016x}", cache.run).as_str()]);
    session.sql("COMMIT")?;
    replica.same_tables()?;

    replica.until("the commit is evicted", || {
        primary.sql("TRUNCATE t3")?;
        Ok(cache.bytes()? < 100_000)
    })?;
    holds_after(&cache, &replica, &format!("BEGIN; {}", insert("t3", 1, 2000)), 2.1)?;
    holds_after(&cache, &replica, "ROLLBACK", 0.0)?;
    replica.same_tables()?;
    replica.finish()
}
