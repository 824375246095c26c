//! A blank cluster as one file, beside the extension. Unlike a folder, it is replaced in one step, checked as a
//! whole, and readable whichever user the server runs as. It holds no secret.
//!
//! After [`MAGIC`], each folder and file has its path and its contents, both after their lengths. A folder's path
//! ends in `/`, and comes before those in it. A CRC-32 of all that ends the file.

use std::{
    env,
    fs::{self, DirBuilder, File, Permissions},
    io::{Read, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt},
    path::{Component, Path},
};

use anyhow::{Context, Result, ensure};
use nix::unistd::Uid;
use tempfile::NamedTempFile;

use super::NodeDir;

const MAGIC: &[u8] = b"tailrace cluster 1\n";

pub(super) fn pack(node_dir: &NodeDir, file: &Path) -> Result<()> {
    let mut packed = MAGIC.to_vec();
    pack_folder(&node_dir.data_dir(), "", &mut packed)?;
    packed.extend(crc32fast::hash(&packed).to_le_bytes());
    let mut temporary = NamedTempFile::new_in(file.parent().context("it is in no folder")?)?;
    temporary.write_all(&packed)?;
    temporary.as_file().set_permissions(Permissions::from_mode(0o644))?;
    temporary.persist(file)?;
    Ok(())
}

fn pack_folder(root: &Path, folder: &str, packed: &mut Vec<u8>) -> Result<()> {
    for entry in fs::read_dir(root.join(folder))? {
        let entry = entry?;
        let (path, kind) = (format!("{folder}{}", entry.file_name().to_string_lossy()), entry.file_type()?);
        if kind.is_dir() {
            let path = path + "/";
            append(packed, &path, &[])?;
            pack_folder(root, &path, packed)?;
        } else if is_needed(&path) {
            ensure!(kind.is_file(), "{path} is no plain file");
            append(packed, &path, &fs::read(entry.path())?)?;
        }
    }
    Ok(())
}

/// Tells whether a file must be packed. Each one slows a start, and PostgreSQL makes some again when it needs them.
fn is_needed(path: &str) -> bool {
    !["_fsm", "_vm", "pg_internal.init"].iter().any(|ending| path.ends_with(ending))
}

fn append(packed: &mut Vec<u8>, path: &str, contents: &[u8]) -> Result<()> {
    for part in [path.as_bytes(), contents] {
        packed.extend(u32::try_from(part.len())?.to_le_bytes());
        packed.extend(part);
    }
    Ok(())
}

/// Fills the server's data folder, which must be empty.
pub(super) fn unpack(file: &Path, node_dir: &NodeDir) -> Result<()> {
    let packed = read_trusted(file)?;
    let (checked, checksum) = packed.split_last_chunk::<4>().context("it is empty")?;
    ensure!(crc32fast::hash(checked).to_le_bytes() == *checksum, "it is damaged");
    let mut rest = checked.strip_prefix(MAGIC).context("it is for another version of Tailrace")?;

    // The server's user gets in last, and so cannot lead the agent elsewhere with a link.
    let temporary = node_dir.file("unpacking");
    DirBuilder::new().mode(0o700).create(&temporary)?;
    while !rest.is_empty() {
        let (name, contents) = take(&mut rest).zip(take(&mut rest)).context("it is cut short")?;
        let name = str::from_utf8(name)?;
        let stays_inside = Path::new(name).components().all(|part| matches!(part, Component::Normal(_)));
        ensure!(stays_inside, "it names {name}, which is outside the folder");
        let path = temporary.join(name);
        if name.ends_with('/') {
            DirBuilder::new().mode(0o700).create(&path)?;
        } else {
            File::options().write(true).create_new(true).mode(0o600).open(&path)?.write_all(contents)?;
        }
        node_dir.give_to_server(&path)?;
    }
    node_dir.give_to_server(&temporary)?;
    Ok(fs::rename(temporary, node_dir.data_dir())?)
}

/// Reads a file unless other users can write to it. Whoever can write a catalog can run code in the server, and read
/// every row.
fn read_trusted(path: &Path) -> Result<Vec<u8>> {
    let mut file = File::open(path)?;
    let found = file.metadata()?;
    let trusted = [0, Uid::effective().as_raw(), env::current_exe()?.metadata()?.uid()];
    ensure!(trusted.contains(&found.uid()) && found.mode() & 0o022 == 0, "other users can write to it");
    let mut contents = Vec::new();
    file.read_to_end(&mut contents)?;
    Ok(contents)
}

fn take<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, after) = rest.split_first_chunk()?;
    let part;
    (part, *rest) = after.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    Some(part)
}
