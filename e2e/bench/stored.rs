//! Where a replica keeps its files, and when it has finished with them.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use tailrace_e2e::{TOKEN, Tailrace, api};
use tailrace_proto::{CatalogClient, GetRootsRequest, PingRequest, Token, get_roots_response::Contents};
use tailrace_testkit::{Postgres, S3};
use tokio::runtime::Builder;

use crate::overhead::cpu_time;

/// The longest that a copy and its merges may take.
const LIMIT: Duration = Duration::from_secs(3600);

/// Makes an ingest worker whose files are in `s3`. It has no scrub, whose reads would be counted.
pub fn ingest_in(s3: &S3, primary: &Postgres) -> Result<Tailrace> {
    with_keys(s3, Tailrace::ingest(primary)?).with_config(&(s3.config() + "  scrubRate: '0'\n"))
}

pub fn with_keys(s3: &S3, worker: Tailrace) -> Tailrace {
    s3.environment().into_iter().fold(worker, |worker, (name, value)| worker.with_env(name, value))
}

/// Waits until a table is copied, and then for five seconds in which its files stay the same and ingest is nearly
/// idle. Returns the number of its segments.
pub fn await_rest(ingest: &Tailrace, primary: &Postgres, table: &str) -> Result<u32> {
    let table_id = primary.sql(&format!("SELECT '{table}'::regclass::oid"))?.parse()?;
    let (start, mut files, mut quiet_seconds) = (Instant::now(), Vec::new(), 0);
    while quiet_seconds < 5 {
        ensure!(ingest.is_running(), "ingest has ended");
        ensure!(start.elapsed() < LIMIT, "{table} did not come to rest");
        let before = cpu_time(ingest.pid()?)?;
        thread::sleep(Duration::from_secs(1));
        let is_idle = cpu_time(ingest.pid()?)? - before < Duration::from_millis(100);
        let is_copied = api::status(ingest.api(), TOKEN).is_ok_and(|status| status.ready);
        // A busy ingest could drop the version between two pages of the list.
        let now = if is_copied && is_idle { files_of(ingest, table_id)? } else { Vec::new() };
        quiet_seconds = if !now.is_empty() && now == files { quiet_seconds + 1 } else { 0 };
        files = now;
    }
    Ok(files.iter().filter(|name| name.ends_with(".parquet")).count().try_into()?)
}

/// Returns the version of the newest checkpoint.
pub fn newest_checkpoint(ingest: &Tailrace) -> Result<u64> {
    call(ingest, async |client| Ok(client.ping(PingRequest {}).await?.into_inner().newest_xid))
}

/// Lists a table's files at the newest checkpoint. A table that is being copied has none.
fn files_of(ingest: &Tailrace, table_id: u32) -> Result<Vec<String>> {
    call(ingest, async |client| {
        let (mut request, mut files) = (GetRootsRequest { table_id, ..Default::default() }, Vec::new());
        loop {
            let page = client.get_roots(request).await?.into_inner();
            if let Some(Contents::Rows(rows)) = page.contents {
                files.extend(rows.files);
            }
            if page.next_cursor == 0 {
                return Ok(files);
            }
            request.cursor = page.next_cursor;
            request.xid = page.version.context("the page has no version")?.xid;
        }
    })
}

fn call<T>(ingest: &Tailrace, work: impl AsyncFnOnce(&mut CatalogClient) -> Result<T>) -> Result<T> {
    Builder::new_current_thread().enable_all().build()?.block_on(async {
        let token = Token::new(TOKEN).context("the token is malformed")?;
        work(&mut tailrace_proto::catalog_client(ingest.api(), token)?).await
    })
}
