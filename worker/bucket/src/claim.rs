//! The object `claim`, which names the one ingest worker that may write.
//!
//! Why no two starts get one generation. Each replaces the claim that it has read with a higher one, on the
//! condition that it is still the one read.

use std::io;

use object_store::{Error, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion, path::Path};
use tailrace_model::Generation;

use crate::client::Client;

const HEADER: &str = "tailrace claim 1";
const ATTEMPTS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub generation: Generation,
    /// Random. Should a store ignore the condition, the worker that wrote first still sees that it has lost.
    nonce: u64,
}

impl Claim {
    fn print(self) -> String {
        format!("{HEADER} {} {:x}\n", self.generation.0, self.nonce)
    }

    fn parse(contents: &[u8]) -> Option<Self> {
        let (generation, nonce) =
            str::from_utf8(contents).ok()?.strip_prefix(HEADER)?.trim().split_once(' ')?;
        Some(Self {
            generation: Generation(generation.parse().ok()?),
            nonce: u64::from_str_radix(nonce, 16).ok()?,
        })
    }
}

pub(crate) struct ClaimObject<'a> {
    pub(crate) client: &'a Client,
    pub(crate) key: Path,
}

impl ClaimObject<'_> {
    /// Writes a claim whose generation is at least `lowest`, and above that of the claim that it replaces.
    pub(crate) fn replace(&self, lowest: Generation, nonce: u64) -> io::Result<Claim> {
        for _ in 0..ATTEMPTS {
            let (above, mode) = match self.read()? {
                Some((held, version)) => (held.generation.0.saturating_add(1), PutMode::Update(version)),
                None => (0, PutMode::Create),
            };
            let (claim, key) =
                (Claim { generation: Generation(above.max(lowest.0)), nonce }, self.key.clone());
            let put = self.client.call(0, move |store| async move {
                store.put_opts(&key, claim.print().into(), mode.into()).await
            });
            match put {
                Ok(_) => return Ok(claim),
                Err(Error::Precondition { .. } | Error::AlreadyExists { .. }) => {}
                Err(error) => return Err(self.client.outage(&error)),
            }
        }
        Err(self.client.trouble(
            "refuses every conditional write of the claim",
            "Run one ingest worker, and use a store that supports If-Match and If-None-Match on PUT.",
        ))
    }

    pub(crate) fn read(&self) -> io::Result<Option<(Claim, UpdateVersion)>> {
        let key = self.key.clone();
        let read = self.client.call(0, move |store| async move {
            let found = store.get(&key).await?;
            let version = UpdateVersion { e_tag: found.meta.e_tag.clone(), version: None };
            Ok((found.bytes().await?, version))
        });
        match read {
            Ok((contents, version)) => match Claim::parse(&contents) {
                Some(claim) => Ok(Some((claim, version))),
                None => Err(self.client.trouble(
                    "has a claim that is damaged, or that a newer Tailrace wrote",
                    "Run the Tailrace that wrote it, or start with an empty data folder and a new prefix.",
                )),
            },
            Err(Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(self.client.outage(&error)),
        }
    }
}
