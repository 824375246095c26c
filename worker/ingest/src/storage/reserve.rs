//! A file that holds some of the volume back, so that ingest can start when the rest is full.

use std::{
    fs::{self, File},
    path::Path,
};

const NAME: &str = "reserve";
const SIZES: [i64; 3] = [32 << 20, 8 << 20, 2 << 20];

/// Opening the catalog and counting the start both write.
pub(crate) fn release(data_dir: &Path) {
    // There is none at the first start.
    let _ = fs::remove_file(data_dir.join(NAME));
}

/// Takes as much as there is room for.
pub(crate) fn take(data_dir: &Path) {
    let allocates = |size| {
        File::create(data_dir.join(NAME))
            .is_ok_and(|file| nix::fcntl::posix_fallocate(&file, 0, size).is_ok())
    };
    if !SIZES.into_iter().any(allocates) {
        release(data_dir);
    }
}
