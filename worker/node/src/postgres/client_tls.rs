//! The certificate that the node shows to its clients.
//!
//! Why PostgreSQL never gets half of a renewal. It does not read the user's folder, but a copy of a pair that has
//! been checked. Key and certificates are in one file, which is replaced in one step.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Result;
use tailrace_model::Problem;
use tailrace_proto::{Offer, ServerCertificate};

use super::NodeDir;

pub(crate) struct ClientTls {
    certificate: ServerCertificate,
    /// The pair at the last look.
    seen: Arc<Offer>,
}

impl ClientTls {
    pub(crate) fn from_folder(folder: &Path) -> Result<Self, Problem> {
        let certificate = ServerCertificate::from_folder(folder)?;
        Ok(Self { seen: certificate.current(), certificate })
    }

    pub(super) fn path(node_dir: &NodeDir) -> PathBuf {
        node_dir.file("client-tls.pem")
    }

    /// Writes the server's copy, which takes effect at the next start or reload.
    pub(super) fn write(&self, node_dir: &NodeDir) -> Result<()> {
        node_dir.write_secret(&Self::path(node_dir), &self.seen.pem)
    }

    /// True if the folder holds a new pair, and a good one.
    pub(super) fn look_again(&mut self) -> bool {
        let before = std::mem::replace(&mut self.seen, self.certificate.current());
        !Arc::ptr_eq(&before, &self.seen)
    }
}
