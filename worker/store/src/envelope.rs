//! The envelope of every stored file but segments, and of each block of keys: a magic word, a format version, the body, and a CRC-32 of
//! all three.

use bytes::Bytes;
use crc32fast::Hasher;
use tailrace_model::FileId;

use crate::{Result, StoreError};

/// Computes a CRC-32 of the file's id and the bytes. With the id in it, a sound file under another's name counts as
/// damaged too.
pub(crate) fn checksum(id: FileId, bytes: &[u8]) -> u32 {
    let mut hasher = Hasher::new();
    hasher.update(&id.0.to_le_bytes());
    hasher.update(bytes);
    hasher.finalize()
}

pub struct Envelope {
    pub(crate) what: &'static str,
    pub(crate) magic: &'static [u8; 4],
    pub(crate) version: u32,
}

const HEADER_BYTES: usize = 8;
const CHECKSUM_BYTES: usize = 4;

impl Envelope {
    pub(crate) fn seal(
        &self,
        id: FileId,
        write_body: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<Vec<u8>> {
        let mut file = [*self.magic, self.version.to_le_bytes()].concat();
        write_body(&mut file)?;
        file.extend(checksum(id, &file).to_le_bytes());
        Ok(file)
    }

    /// Checks the checksum. That reads the whole file, so it is done once where a file arrives, and not in each
    /// process that maps it.
    pub fn verify(&self, id: FileId, file: &[u8]) -> Result<()> {
        match file.split_last_chunk() {
            Some((rest, stored)) if checksum(id, rest) == u32::from_le_bytes(*stored) => Ok(()),
            _ => Err(self.damaged()),
        }
    }

    /// Checks the magic word and the format version, and returns the body.
    pub fn body(&self, file: &Bytes) -> Result<Bytes> {
        if file.len() < HEADER_BYTES + CHECKSUM_BYTES || !file.starts_with(self.magic) {
            return Err(self.damaged());
        }
        match u32::from_le_bytes([file[4], file[5], file[6], file[7]]) {
            found if found > self.version => Err(StoreError::NewerFormat { what: self.what, found }),
            _ => Ok(file.slice(HEADER_BYTES..file.len() - CHECKSUM_BYTES)),
        }
    }

    pub(crate) fn damaged(&self) -> StoreError {
        StoreError::Damaged(self.what)
    }
}
