//! The `WriteCache` service.

use tailrace_model::{TableId, Version};
use tailrace_proto::{self as proto, write_cache_server::WriteCache};
use tonic::{Request, Response, Status};

use super::{Api, Reply, internal};
use crate::{
    epoch::Epoch,
    write_cache::{Commit, Commits, NotFlushed},
};

const MAX_PAGE_ITEMS: u32 = 1000;

fn page_items(limit: u32) -> usize {
    (if limit == 0 { MAX_PAGE_ITEMS } else { limit.min(MAX_PAGE_ITEMS) }) as usize
}

fn commits_of(epoch: &Epoch, run: u64) -> Result<&Commits, Status> {
    if run != epoch.id {
        return Err(Status::not_found(format!("run {run} is not the current one, which Ping gives")));
    }
    Ok(&epoch.write_cache.commits)
}

fn not_held(version: u64) -> Status {
    Status::not_found(format!(
        "commit {version} is not in the write cache: it is evicted, yet to come, or delivered only by checkpoint"
    ))
}

fn details(commit: Commit) -> Option<proto::CommitDetails> {
    Some(proto::CommitDetails {
        lsn: commit.lsn.0,
        primary_xid: commit.origin.xid.0,
        committed_at: commit.committed_at,
        local_begin_at: commit.origin.local_begin_at,
        local_commit_at: commit.local_commit_at,
    })
}

impl Api {
    async fn evict(&self, run: u64, version: u64, table: Option<TableId>) -> Reply<proto::EvictResponse> {
        self.blocking(move |epoch| {
            commits_of(epoch, run)?.evict(Version(version), table).map_err(|NotFlushed| {
                Status::failed_precondition(format!(
                    "commit {version} is not in segments yet: try again after the next checkpoint"
                ))
            })?;
            Ok(proto::EvictResponse {})
        })
        .await
    }
}

#[tonic::async_trait]
impl WriteCache for Api {
    async fn ping(&self, _: Request<proto::PingWriteCacheRequest>) -> Reply<proto::WriteCacheStatus> {
        let epoch = self.epoch();
        let cache = &epoch.write_cache;
        let (usage, (newest, flushed)) = (cache.usage(), cache.commits.range());
        Ok(Response::new(proto::WriteCacheStatus {
            run: epoch.id,
            newest_xid: newest.0,
            flushed_xid: flushed.0,
            memory_bytes: usage.memory as u64,
            disk_bytes: usage.disk as u64,
            size_bytes: usage.size as u64,
            high_watermark_bytes: usage.high_watermark as u64,
            low_watermark_bytes: usage.low_watermark as u64,
            partitions: cache.commits.partitions() as u32,
        }))
    }

    async fn get_extents(
        &self,
        request: Request<proto::GetExtentsRequest>,
    ) -> Reply<proto::GetExtentsResponse> {
        let proto::GetExtentsRequest { run, xid: version, table_id, cursor, limit } = request.into_inner();
        self.blocking(move |epoch| {
            let page = commits_of(epoch, run)?.extents(
                Version(version),
                table_id.map(TableId),
                cursor,
                page_items(limit),
            );
            let page = page.map_err(internal)?.ok_or_else(|| not_held(version))?;
            Ok(proto::GetExtentsResponse {
                extents: page.items,
                next_cursor: page.next_cursor,
                commit: details(page.commit),
            })
        })
        .await
    }

    async fn list_tables(
        &self,
        request: Request<proto::ListTablesRequest>,
    ) -> Reply<proto::ListTablesResponse> {
        let proto::ListTablesRequest { run, xid: version, cursor, limit } = request.into_inner();
        self.blocking(move |epoch| {
            let page = commits_of(epoch, run)?.tables(Version(version), cursor, page_items(limit));
            let page = page.ok_or_else(|| not_held(version))?;
            Ok(proto::ListTablesResponse {
                table_ids: page.items.iter().map(|table| table.0).collect(),
                next_cursor: page.next_cursor,
                commit: details(page.commit),
            })
        })
        .await
    }

    async fn evict_table(&self, request: Request<proto::EvictTableRequest>) -> Reply<proto::EvictResponse> {
        let proto::EvictTableRequest { run, xid: version, table_id } = request.into_inner();
        self.evict(run, version, Some(TableId(table_id))).await
    }

    async fn evict_xid(&self, request: Request<proto::EvictXidRequest>) -> Reply<proto::EvictResponse> {
        let proto::EvictXidRequest { run, xid: version } = request.into_inner();
        self.evict(run, version, None).await
    }
}
