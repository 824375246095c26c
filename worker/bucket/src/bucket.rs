//! Reads, writes, lists and deletes one replica's objects.

use std::{io, ops::Range, path::Path as LocalPath};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use object_store::{ObjectStore as _, ObjectStoreExt, PutPayload, aws::AmazonS3, path::Path};
use tailrace_model::{Generation, ObjectStore, Problem, ReplicaId};
use tailrace_store::{FileName, FileSource, Remote};

use crate::{
    claim::{Claim, ClaimObject},
    client::Client,
};

const CONCURRENT_REQUESTS: usize = 16;
/// The HTTP client may copy what it is given to send, so it gets a mapped file in pieces.
const PIECE_BYTES: usize = 256 << 10;
/// As many as one request of S3 takes.
const KEYS_PER_REQUEST: usize = 1000;

#[derive(Clone)]
pub struct Bucket {
    client: Client,
    /// `prefix/<replica id>`
    root: Path,
}

impl Bucket {
    /// Makes a client with the credentials in the environment. It sends no request.
    pub fn open(settings: &ObjectStore, replica: &ReplicaId) -> Result<Self, Problem> {
        settings.validate()?;
        let (bucket, prefix) = settings.bucket_and_prefix()?;
        Ok(Self { client: Client::open(settings, bucket)?, root: Path::from(format!("{prefix}/{replica}")) })
    }

    /// Takes the replica over, with a generation that is at least `lowest` and above every earlier claim's.
    pub fn claim(&self, lowest: Generation, nonce: u64) -> io::Result<Claim> {
        self.claim_object().replace(lowest, nonce)
    }

    /// Reads the claim. `None` if no worker has ever claimed this replica here.
    pub fn holder(&self) -> io::Result<Option<Claim>> {
        Ok(self.claim_object().read()?.map(|(claim, _)| claim))
    }

    /// The error for a claim that was there and is gone.
    pub fn emptied(&self) -> io::Error {
        self.client.trouble(
            "no longer has this replica's objects",
            "Put them back, or start ingest with an empty data folder to copy everything again.",
        )
    }

    fn claim_object(&self) -> ClaimObject<'_> {
        ClaimObject { client: &self.client, key: self.root.clone().join("claim") }
    }

    fn segments(&self) -> Path {
        self.root.clone().join("segments")
    }

    fn key(&self, name: FileName) -> Path {
        self.segments().join(name.to_string())
    }

    /// Stores a file that no longer changes under `archive/`.
    pub fn archive(&self, name: &str, file: &LocalPath) -> io::Result<()> {
        let contents = tailrace_store::map(&std::fs::File::open(file)?)?;
        self.put_all(vec![(self.root.clone().join("archive").join(name), contents)])
    }

    /// Uploads each object in one request, since a crash would leave the parts of a multipart upload where no listing shows them.
    fn put_all(&self, objects: Vec<(Path, Bytes)>) -> io::Result<()> {
        objects.chunks(CONCURRENT_REQUESTS).try_for_each(|objects| {
            let bytes = objects.iter().map(|(_, contents)| contents.len() as u64).sum();
            let put = |store: &AmazonS3, (key, contents): (Path, Bytes)| {
                let pieces = contents.chunks(PIECE_BYTES).map(|piece| contents.slice_ref(piece));
                let (store, payload) = (store.clone(), PutPayload::from_iter(pieces));
                async move { store.put(&key, payload).await }
            };
            let all = |store| {
                try_join_all(Vec::from_iter(objects.iter().map(|object| put(&store, object.clone()))))
            };
            self.client.call(bytes, all).map(drop).map_err(|error| self.client.outage(&error))
        })
    }

    fn missing_or_outage(&self, name: FileName, error: &object_store::Error) -> io::Error {
        if !matches!(error, object_store::Error::NotFound { .. }) {
            return self.client.outage(error);
        }
        match self.holder() {
            Ok(Some(_)) => {
                io::Error::new(io::ErrorKind::NotFound, format!("{name} is not in the object store"))
            }
            Ok(None) => self.emptied(),
            Err(outage) => outage,
        }
    }
}

impl FileSource for Bucket {
    fn size(&self, name: FileName) -> io::Result<u64> {
        let key = self.key(name);
        let found = self.client.call(0, move |store| async move { store.head(&key).await });
        found.map(|object| object.size).map_err(|error| self.missing_or_outage(name, &error))
    }

    fn read(&self, name: FileName, offset: u64, length: u64) -> io::Result<Bytes> {
        let range = offset..offset.saturating_add(length);
        Ok(if length == 0 { Bytes::new() } else { self.read_ranges(name, &[range])?.remove(0) })
    }

    fn read_all(&self, name: FileName) -> io::Result<Bytes> {
        let key = self.key(name);
        let found = self.client.call(0, move |store| async move { store.get(&key).await });
        let read = found.and_then(|found| self.client.call(found.meta.size, |_| found.bytes()));
        read.map_err(|error| self.missing_or_outage(name, &error))
    }

    fn read_ranges(&self, name: FileName, ranges: &[Range<u64>]) -> io::Result<Vec<Bytes>> {
        let (key, wanted) = (self.key(name), ranges.to_vec());
        let lengths = || ranges.iter().map(|range| range.end - range.start);
        let read = self.client.call(lengths().sum(), move |store| async move {
            let requests = stream::iter(wanted).map(|range| store.get_range(&key, range));
            requests.buffered(CONCURRENT_REQUESTS).try_collect::<Vec<_>>().await
        });
        let cut_short = || io::Error::new(io::ErrorKind::UnexpectedEof, format!("{name} is cut short"));
        match read {
            Ok(parts) if parts.iter().map(|part| part.len() as u64).eq(lengths()) => Ok(parts),
            Ok(_) => Err(cut_short()),
            // A range that begins after the end has no error of its own.
            Err(_) if Some(self.size(name)?) < ranges.iter().map(|range| range.end).max() => Err(cut_short()),
            Err(error) => Err(self.client.outage(&error)),
        }
    }
}

impl Remote for Bucket {
    fn upload(&self, files: Vec<(FileName, Bytes)>) -> io::Result<()> {
        self.put_all(files.into_iter().map(|(name, contents)| (self.key(name), contents)).collect())
    }

    fn delete(&self, names: &[FileName]) -> io::Result<()> {
        names.chunks(KEYS_PER_REQUEST).try_for_each(|names| {
            let keys = Vec::from_iter(names.iter().map(|&name| Ok(self.key(name))));
            let deleted = self.client.call(0, move |store| async move {
                store.delete_stream(stream::iter(keys).boxed()).map_ok(drop).try_collect().await
            });
            deleted.map_err(|error| self.client.outage(&error))
        })
    }

    fn list(&self) -> io::Result<Vec<FileName>> {
        let (mut objects, mut names) = (self.client.store().list(Some(&self.segments())), Vec::new());
        // A page at a time, so that the time limit does not depend on how many there are.
        loop {
            let page = self.client.call(0, move |_| async move {
                let page: Vec<_> = objects.by_ref().take(KEYS_PER_REQUEST).try_collect().await?;
                Ok((page, objects))
            });
            let (page, rest) = page.map_err(|error| self.client.outage(&error))?;
            names.extend(page.iter().filter_map(|object| FileName::parse(object.location.filename()?)));
            if page.len() < KEYS_PER_REQUEST {
                return Ok(names);
            }
            objects = rest;
        }
    }
}
