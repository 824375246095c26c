//! What a replica can do without, and an administrator should still know.

use serde::de::IgnoredAny;

use crate::{Source, error::Result, install::ServerFile};

/// One sentence or two for each. Changes nothing.
pub async fn advice(source: &Source) -> Result<Vec<&'static str>> {
    const KEEPS_ALL_WAL: &str =
        "SELECT current_setting('max_slot_wal_keep_size', true) IS NOT DISTINCT FROM '-1'";
    const BOUND_WAL: &str = "max_slot_wal_keep_size is unset, so WAL for a stopped replica can fill the primary's disk. \
                             Set it to what that disk can spare.";
    const NO_RULES: &str = "pg_hba.conf cannot be read, so nodes and proxies admit any role with its password, from any \
                            address. Run the setup as an administrator who can read it, or limit who reaches them.";
    const NO_SETTINGS: &str = "the configuration files or the server's arguments cannot be read, so nodes refuse to read \
                               a custom variable that neither the session sets nor the catalog names.";
    let session = source.connect().await?;
    let keeps_all_wal: bool = session.query_typed_one(KEEPS_ALL_WAL, &[]).await?.try_get(0)?;
    let mut advice = Vec::from_iter(keeps_all_wal.then_some(BOUND_WAL));
    for (file, words) in [
        (ServerFile::LoginRules, NO_RULES),
        (ServerFile::FileSettings, NO_SETTINGS),
        (ServerFile::CommandLineSettings, NO_SETTINGS),
    ] {
        advice.extend(file.read::<IgnoredAny>(&session).await?.is_none().then_some(words));
    }
    advice.dedup();
    Ok(advice)
}
