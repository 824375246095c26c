//! Tailrace's objects on the primary, which all replicas of a database share.
//!
//! The publication begins empty, so installing touches no table. `listing.sql` tells how tables get into it.
//!
//! Triggers that were missing or disabled may have missed DDL, and a new signing key tells every replica so. The key is
//! made after the transactions that were open have ended, so all that was missed is visible by then. A comment on a
//! trigger, written with the key, marks the repair as complete, so an interrupted repair is done again.
//!
//! The SQL runs as an administrator, so it must never run a user's code. Names are looked up under a fixed search
//! path, except for the types of variables: a session resolves those once, under a path that its user can choose,
//! and a domain's check is code. So they are written with their schema.

mod detach;
mod installed;
mod listing;
mod server_files;
pub(crate) mod waiting;

pub use detach::{Detached, detach};
pub(crate) use installed::{Installed, writers};
pub use listing::{LISTING_BATCH, Listing, Review};
pub(crate) use listing::{list_all, triggers_refusal};

use tailrace_client::{ConnectionInfo, OWN_OBJECTS, Result};

use crate::Session;

/// The version of everything in the SQL files. `convert.sql` brings the earlier ones to it.
const FORMAT: u32 = 2;
const COMMENT_PREFIX: &str = "Tailrace format ";
const TRIGGER_COMMENT: &str = "Tailrace copies every table again if this is disabled.";

const ROUTINES: &str = concat!(
    include_str!("identities.sql"),
    include_str!("cursor.sql"),
    include_str!("messages.sql"),
    include_str!("listing.sql"),
    include_str!("settling.sql"),
    include_str!("before.sql"),
    include_str!("ddl.sql")
);
const TRIGGER_NAMES: &str = "'{tailrace_alter, tailrace_ddl, tailrace_drop, tailrace_rewrite}'";
const DROP_TRIGGERS: &str = "
    DROP EVENT TRIGGER IF EXISTS tailrace_alter;
    DROP EVENT TRIGGER IF EXISTS tailrace_ddl;
    DROP EVENT TRIGGER IF EXISTS tailrace_drop;
    DROP EVENT TRIGGER IF EXISTS tailrace_rewrite;";

/// The errors with which a user's event trigger fails if it needs more on the search path than we allow. A longer path
/// would let users choose code that runs with our rights. So the step is repeated with their triggers off, in this
/// session only.
const NAME_ERRORS: &str = "undefined_table OR undefined_function OR undefined_object OR invalid_schema_name";
const MUTE: &str = include_str!("mute.sql");

/// A query for the roles that a setup has admitted.
const READERS: &str = "
    SELECT pg_get_userbyid(grantee) FROM pg_proc, aclexplode(proacl)
    WHERE oid = to_regprocedure('tailrace.mend(oid)') AND grantee NOT IN (0, proowner)";

/// How the comment on our schema and our publication begins.
fn label() -> String {
    format!("{COMMENT_PREFIX}{FORMAT}.")
}

/// A regular expression for the labels of this format and of the earlier ones.
fn known_labels() -> String {
    format!("^{COMMENT_PREFIX}[1-{FORMAT}][.]")
}

/// Makes the script's functions and views whether or not they are there already.
fn repeatable(script: &str) -> String {
    script
        .replace("CREATE FUNCTION tailrace.", "CREATE OR REPLACE FUNCTION tailrace.")
        .replace("CREATE VIEW tailrace.", "CREATE OR REPLACE VIEW tailrace.")
}

fn complete_block() -> String {
    let comment = format!("{} `tailrace detach` removes it.", label());
    let (installed, patience) = (installed::query(), waiting::LOCK_RETRY_LIMIT.as_secs());
    let convert = format!(
        include_str!("convert.sql"),
        installed = installed,
        mute = MUTE,
        name_errors = NAME_ERRORS,
        watchers = writers(),
        readers = READERS,
        comment = comment,
        trigger_comment = TRIGGER_COMMENT,
        drop_triggers = DROP_TRIGGERS,
        patience = patience,
    );
    let objects: [&str; _] = [
        &ROUTINES.replace("{mute}", MUTE).replace("{name_errors}", NAME_ERRORS),
        &server_files::definitions(),
        &detach::procedure(),
        ";\n",
        include_str!("key.sql"),
        include_str!("privileges.sql"),
    ];
    format!(
        include_str!("complete.sql"),
        objects = OWN_OBJECTS,
        readers = READERS,
        known_labels = known_labels(),
        comment = comment,
        trigger_comment = TRIGGER_COMMENT,
        convert = convert,
        mute = MUTE,
        name_errors = NAME_ERRORS,
        tables = include_str!("tables.sql"),
        objects_of_ours = repeatable(&objects.concat()),
        drop_triggers = DROP_TRIGGERS,
        triggers = include_str!("triggers.sql"),
        patience = patience,
    )
}

/// Returns the statement that an administrator runs so that replicas can connect as `role`.
pub fn setup_script(role: &str) -> String {
    // No name may end the literal, or the dollar quotes around it.
    let escape = |character: char| match character {
        '\'' | '\\' | '$' | '\0'..' ' => format!(r"\x{:02x}", character as u32),
        _ => character.to_string(),
    };
    let role = format!("E'{}'", String::from_iter(role.chars().map(escape)));
    format!(include_str!("setup.sql"), role = role, turn = waiting::INSTALL_LOCK, complete = complete_block())
}

/// Installs whatever is missing. With nothing to do it takes no lock and waits for nobody.
pub async fn install(source: &ConnectionInfo) -> Result<()> {
    let session = Session::connect(source).await?;
    if Installed::read(&session).await?.faults.is_empty() {
        return Ok(());
    }
    waiting::lock_install(&session).await?;
    complete(source, &session).await?;
    waiting::unlock_install(&session).await
}

/// Installs or repairs what is missing. The caller holds the install lock.
pub(crate) async fn complete(source: &ConnectionInfo, session: &Session) -> Result<()> {
    let installed = Installed::read(session).await?;
    if installed.faults.is_empty() || !installed.may_install {
        return installed.usable();
    }
    let block = format!("DO $install$ {} $install$", complete_block());
    waiting::logging_blocker(source, "install its objects", async {
        Ok(session.batch_execute(&block).await?)
    })
    .await
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_variable_has_a_type_that_a_user_could_shadow() {
        const KEYWORDS: [&str; 5] = ["bigint", "boolean", "int", "interval", "smallint"];
        let script = super::setup_script("reader") + &super::detach::block(None);
        let sections = script.split("DECLARE\n").skip(1).map(|rest| rest.split("BEGIN\n").next().unwrap());
        let lines = sections.flat_map(str::lines).filter(|line| !line.trim().starts_with("--"));
        let declared = lines.collect::<String>();
        let types =
            Vec::from_iter(declared.split(';').filter_map(|variable| variable.split_whitespace().nth(1)));
        assert!(types.len() > 80, "{types:?}");
        for name in types {
            assert!(
                name.starts_with("pg_catalog.") || KEYWORDS.contains(&name.trim_end_matches("[]")),
                "{name}"
            );
        }
    }
}
