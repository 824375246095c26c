//! What a replica can do without, and an administrator should still know.

use crate::{Source, error::Result};

/// One sentence or two for each. Changes nothing.
pub async fn advice(source: &Source) -> Result<Vec<&'static str>> {
    const KEEPS_ALL_WAL: &str =
        "SELECT current_setting('max_slot_wal_keep_size', true) IS NOT DISTINCT FROM '-1'";
    const BOUND_WAL: &str = "max_slot_wal_keep_size is unset, so WAL for a stopped replica can fill the primary's disk. \
                             Set it to what that disk can spare.";
    let keeps_all_wal: bool =
        source.connect().await?.query_typed_one(KEEPS_ALL_WAL, &[]).await?.try_get(0)?;
    Ok(Vec::from_iter(keeps_all_wal.then_some(BOUND_WAL)))
}
