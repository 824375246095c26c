//! What no two nodes may share, though they begin as copies of one cluster.

use std::{
    fs::File,
    io::Read,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
};

use anyhow::{Context, Result};
use crc32c::crc32c;
use hmac::{Hmac, KeyInit, Mac};
use nix::libc::O_NOFOLLOW;
use sha2::{Digest, Sha256};

const NONCE_BYTES: usize = 32;

pub(super) fn new_password() -> String {
    hex::encode(rand::random::<[u8; 24]>())
}

/// SQL for the `rolpassword` of a [`new_password`]. It has one iteration: more would only slow down each login,
/// since nobody can guess 192 random bits.
pub(super) fn verifier_sql(password: &str) -> String {
    let hmac = |key: &[u8], message: &[u8]| {
        let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
        mac.chain_update(message).finalize().into_bytes()
    };
    let salt = rand::random::<[u8; 16]>();
    let salted = hmac(password.as_bytes(), &[&salt[..], &1u32.to_be_bytes()].concat());
    let (stored_key, server_key) =
        (Sha256::digest(hmac(&salted, b"Client Key")), hmac(&salted, b"Server Key"));
    let parts = [&salt[..], &stored_key[..], &server_key[..]];
    let parts = parts.map(|part| format!("encode('\\x{}', 'base64')", hex::encode(part)));
    format!("format('SCRAM-SHA-256$1:%s$%s:%s', {})", parts.join(", "))
}

/// Replaces the cluster's authentication nonce. PostgreSQL derives from it the salts that it shows for roles that do
/// not exist, so whoever knows it can tell which do. Only initdb makes one. It is the last field of the control file,
/// before the checksum.
pub(super) fn renew_nonce(data_dir: &Path) -> Result<()> {
    let path = data_dir.join("global/pg_control");
    let mut file = File::options().read(true).write(true).custom_flags(O_NOFOLLOW).open(path)?;
    // The fields fit one sector.
    let mut fields = [0; 512];
    file.read_exact(&mut fields)?;
    // How many there are depends on the version and the machine.
    let ends_at = |&end: &usize| fields[end..].starts_with(&crc32c(&fields[..end]).to_ne_bytes());
    let end = (NONCE_BYTES..fields.len()).step_by(4).find(ends_at).context("pg_control is damaged")?;
    fields[end - NONCE_BYTES..end].copy_from_slice(&rand::random::<[u8; NONCE_BYTES]>());
    let checksum = crc32c(&fields[..end]).to_ne_bytes();
    Ok(file.write_all_at(&[&fields[..end], &checksum[..]].concat(), 0)?)
}
