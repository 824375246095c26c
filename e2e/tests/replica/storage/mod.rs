//! Stored files, on a volume and in a bucket: their checksums, their upkeep, and their one writer.

mod bucket;
mod damage;
mod fencing;
mod lookups;
mod upkeep;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use tailrace_e2e::{TOKEN, Tailrace, api};
use tailrace_model::Generation;
use tailrace_proto::{RenewLeaseRequest, SubscribeRequest, event::Kind};
use tailrace_store::{Directory, FileName, Manifest, Rows, Sizes};
use tailrace_testkit::{Postgres, S3};

use crate::fixtures::LOST_INGEST;

/// Where a test's replica keeps its files.
pub enum Store {
    Volume,
    Bucket(S3),
}

impl Store {
    pub fn bucket() -> Result<Self> {
        S3::start().map(Self::Bucket)
    }

    /// Ingest caches nothing, so that it too reads every file from the bucket. `more` goes on with the YAML.
    pub fn configure(&self, worker: Tailrace, more: &str) -> Result<Tailrace> {
        let storage = match self {
            Self::Volume => "storage:\n".to_owned(),
            Self::Bucket(s3) => s3.config(),
        };
        self.with_credentials(worker).with_config(&format!("{storage}  cacheSize: '0'\n{more}"))
    }

    fn with_credentials(&self, worker: Tailrace) -> Tailrace {
        let Self::Bucket(s3) = self else { return worker };
        s3.environment().into_iter().fold(worker, |worker, (name, value)| worker.with_env(name, value))
    }

    fn ingest(&self, primary: &Postgres, more: &str) -> Result<Tailrace> {
        self.configure(Tailrace::ingest(primary)?.listening("--metrics-listen")?, more)
    }

    fn node(&self, ingest: &Tailrace) -> Result<Tailrace> {
        Ok(self.with_credentials(Tailrace::serve(ingest)?).expecting(LOST_INGEST))
    }

    /// The folder that has `segments` and `archive`.
    fn home(&self, ingest: &Tailrace) -> Result<PathBuf> {
        Ok(match self {
            Self::Volume => ingest.data_dir().join("ingest"),
            Self::Bucket(s3) => s3.objects().join(api::status(ingest.api(), TOKEN)?.replica_id),
        })
    }
}

/// Makes a test of a function for each kind of store.
macro_rules! on_both_stores {
    ($($name:ident)*) => {$(
        mod $name {
            #[test]
            fn on_a_volume() -> anyhow::Result<()> {
                super::$name(&super::Store::Volume)
            }

            #[test]
            fn in_a_bucket() -> anyhow::Result<()> {
                super::$name(&super::Store::bucket()?)
            }
        }
    )*};
}
use on_both_stores;

/// The files of each table that has rows, by its name, at the newest checkpoint.
fn stored(ingest: &Tailrace) -> Result<BTreeMap<String, Rows>> {
    api::call(ingest.api(), TOKEN, async |client| {
        // Without it, subscribing would keep every file.
        let lease = RenewLeaseRequest { node: "test".into(), oldest_xid: u64::MAX, ..Default::default() };
        client.renew_lease(lease).await?;
        let mut batches = client
            .subscribe(SubscribeRequest { node: "test".into(), ..Default::default() })
            .await?
            .into_inner();
        let mut tables = BTreeMap::new();
        loop {
            for event in batches.message().await?.context("the subscription ended")?.events {
                let Some(Kind::Checkpoint(page)) = event.kind else { continue };
                for manifest in &page.roots {
                    let manifest = Manifest::decode(&manifest.root)?;
                    tables.extend(manifest.rows().map(|rows| (manifest.schema.name.clone(), rows.clone())));
                }
                if !page.continued {
                    return Ok(tables);
                }
            }
        }
    })?
}

/// Waits until a checkpoint shows the table so.
fn await_stored(ingest: &Tailrace, table: &str, condition: impl Fn(&Rows) -> bool) -> Result<Rows> {
    let mut found = None;
    ingest.until(&format!("{table} is stored as expected"), || {
        found = stored(ingest)?.remove(table).filter(&condition);
        Ok(found.is_some())
    })?;
    found.context("the table was found")
}

fn names_in(folder: &Path) -> Result<BTreeSet<String>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().display().to_string())).collect()
}

/// Waits until there are exactly the files that the newest checkpoint names.
fn await_no_garbage(ingest: &Tailrace, segments: &Path) -> Result<()> {
    let (folder, mut wrong) = (Directory::open(segments.into(), Generation(0), Sizes::new(0))?, Vec::new());
    let outcome = ingest.until("only the files in use are left", || {
        let mut named = BTreeSet::new();
        for rows in stored(ingest)?.values() {
            named.extend(rows.read_files(&folder)?.iter().map(FileName::to_string));
        }
        wrong = names_in(segments)?.symmetric_difference(&named).cloned().collect();
        Ok(wrong.is_empty())
    });
    outcome.with_context(|| format!("these are left or missing: {wrong:?}"))
}

fn copies_made(ingest: &Tailrace) -> Result<f64> {
    api::metric(ingest.flag("--metrics-listen"), "tailrace_table_copies_total")
}
