//! Certificates and tokens for the API, in folders that change as a mounted Secret does.

use std::{fs, os::unix::fs::symlink, path::Path};

use anyhow::Result;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
};
use tempfile::TempDir;

use crate::scratch;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

/// A certificate and its key, in PEM.
#[derive(Clone)]
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub fn new(name: &str) -> Result<Self> {
        Ok(Self(CertifiedIssuer::self_signed(authority_named(name), KeyPair::generate()?)?))
    }

    pub fn intermediate(&self, name: &str) -> Result<Self> {
        Ok(Self(CertifiedIssuer::signed_by(authority_named(name), KeyPair::generate()?, &self.0)?))
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// For a client, and for a server of this DNS name or address.
    pub fn issue(&self, name: &str) -> Result<Identity> {
        self.issue_with(name, |_| {})
    }

    /// It expired at the start of 2001.
    pub fn issue_expired(&self, name: &str) -> Result<Identity> {
        self.issue_with(name, |parameters| parameters.not_after = rcgen::date_time_ymd(2001, 1, 1))
    }

    pub fn issue_for_servers_only(&self, name: &str) -> Result<Identity> {
        self.issue_with(name, |parameters| {
            parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth]
        })
    }

    fn issue_with(&self, name: &str, change: impl FnOnce(&mut CertificateParams)) -> Result<Identity> {
        let (mut parameters, key) = (CertificateParams::new([name.to_owned()])?, KeyPair::generate()?);
        // libpq 14 finds an address only here.
        parameters.distinguished_name.push(DnType::CommonName, name);
        parameters.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        change(&mut parameters);
        Ok(Identity { certificate: parameters.signed_by(&key, &self.0)?.pem(), key: key.serialize_pem() })
    }
}

fn authority_named(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters
}

/// The contents of `token`, `ca.crt`, `tls.crt` and `tls.key`.
#[derive(Clone)]
pub struct Secret(pub [String; 4]);

impl Secret {
    const FILES: [&str; 4] = ["token", "ca.crt", "tls.crt", "tls.key"];

    pub fn new(tokens: &[&str], trusted: &[&Authority], identity: &Identity) -> Self {
        let ca = trusted.iter().map(|authority| authority.pem()).collect();
        Self([tokens.join("\n") + "\n", ca, identity.certificate.clone(), identity.key.clone()])
    }

    pub fn bytes(&self) -> [&[u8]; 4] {
        self.0.each_ref().map(String::as_bytes)
    }

    pub fn mount(&self) -> Result<Mount> {
        let mount = Mount(scratch()?);
        mount.replace(self)?;
        for file in Self::FILES {
            symlink(Path::new("..data").join(file), mount.path().join(file))?;
        }
        Ok(mount)
    }
}

/// A folder in the kubelet's layout: each file is a link through `..data`, itself a link to the current version.
pub struct Mount(TempDir);

impl Mount {
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// All files change in one rename, and the old ones are then deleted.
    pub fn replace(&self, secret: &Secret) -> Result<()> {
        let version = tempfile::Builder::new().prefix("..version").tempdir_in(self.path())?.keep();
        for (file, contents) in Secret::FILES.iter().zip(&secret.0) {
            fs::write(version.join(file), contents)?;
        }
        let (current, next) = (self.path().join("..data"), self.path().join("..data_tmp"));
        let old = fs::read_link(&current);
        symlink(version, &next)?;
        fs::rename(next, current)?;
        Ok(old.map_or(Ok(()), fs::remove_dir_all)?)
    }
}
