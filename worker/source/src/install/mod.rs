//! Tailrace's objects on the primary, which all replicas of a database share.
//!
//! A published table with no replica identity refuses UPDATE and DELETE, so the order matters. First come the
//! event triggers, which see to every later DDL. Then we wait out the transactions whose DDL they missed, and
//! give the existing tables their identities. Only then is anything published.
//!
//! Triggers that were missing or disabled may have missed DDL, and a new signing key tells every replica so. It
//! comes after that wait, so all that was missed is visible by then. A comment on a trigger, written with the
//! key, says that the repair is complete, so an interrupted one is done again.
//!
//! The SQL runs as an administrator, so it must never run a user's code. Names are looked up under a fixed search
//! path, except for the types of variables: a session resolves those once, under a path that its user can choose,
//! and a domain's check is code. So they are written with their schema.

mod detach;
mod installed;
mod server_files;
pub(crate) mod waiting;

pub use detach::{Detached, detach};
pub(crate) use installed::{Installed, OBJECTS, UNPUBLISHABLE, watchers};
pub(crate) use server_files::{ServerFile, is_unreadable};
use tokio_postgres::types::Type;

use crate::{
    Session, Source, SourceError,
    error::{Kind, Result},
};

/// The version of everything in the SQL files. `convert.sql` brings the earlier ones to it.
const FORMAT: u32 = 2;
const COMMENT_PREFIX: &str = "Tailrace format ";
const TRIGGER_COMMENT: &str = "Tailrace copies every table again if this is disabled.";

const ROUTINES: &str = concat!(
    include_str!("identities.sql"),
    include_str!("settling.sql"),
    include_str!("cursor.sql"),
    include_str!("notices.sql"),
    include_str!("ddl.sql")
);
const TRIGGER_NAMES: &str = "'{tailrace_alter, tailrace_ddl, tailrace_drop, tailrace_rewrite}'";
const DROP_TRIGGERS: &str = "
    DROP EVENT TRIGGER IF EXISTS tailrace_alter;
    DROP EVENT TRIGGER IF EXISTS tailrace_ddl;
    DROP EVENT TRIGGER IF EXISTS tailrace_drop;
    DROP EVENT TRIGGER IF EXISTS tailrace_rewrite;";

const MEND: &str = "SELECT tailrace.mend($1)";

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
    let convert = format!(
        include_str!("convert.sql"),
        watchers = watchers(),
        comment = comment,
        trigger_comment = TRIGGER_COMMENT,
        drop_triggers = DROP_TRIGGERS,
    );
    format!(
        include_str!("complete.sql"),
        objects = OBJECTS,
        installed = installed::query(),
        unpublishable = UNPUBLISHABLE,
        known_labels = known_labels(),
        comment = comment,
        trigger_comment = TRIGGER_COMMENT,
        convert = convert,
        schema = include_str!("schema.sql"),
        routines = repeatable(&[ROUTINES, &ServerFile::definitions()].concat()),
        key_objects = repeatable(include_str!("key.sql")),
        procedure = detach::procedure(),
        drop_triggers = DROP_TRIGGERS,
        triggers = include_str!("triggers.sql"),
        patience = waiting::PATIENCE.as_secs(),
    )
}

/// One statement for an administrator, after which replicas can connect as `role`.
pub fn setup_script(role: &str) -> String {
    // No name may end the literal, or the dollar quotes around it.
    let escape = |character: char| match character {
        '\'' | '\\' | '$' | '\0'..' ' => format!(r"\x{:02x}", character as u32),
        _ => character.to_string(),
    };
    let role = format!("E'{}'", String::from_iter(role.chars().map(escape)));
    format!(include_str!("setup.sql"), role = role, turn = waiting::TURN, complete = complete_block())
}

/// Installs whatever is missing, and corrects any table's identity that is wrong. With nothing to do it takes
/// no lock and waits for nobody.
pub async fn install(source: &Source) -> Result<()> {
    let session = source.connect().await?;
    if Installed::read(&session).await?.faults.is_empty() {
        match mend_identities(&session).await {
            // A detach is removing the schema.
            Err(error) if error.kind() == Kind::Refused => {}
            outcome => return outcome,
        }
    }
    waiting::take_turn(&session).await?;
    complete(source, &session).await?;
    waiting::end_turn(&session).await
}

/// Gives an identity to those of these tables that refuse writes for want of one, because a trigger failed or did
/// not fire. Returns the ones to ask about again.
pub async fn keep_writable(session: &Session, tables: &[u32]) -> Result<Vec<u32>> {
    const REFUSING: &str =
        "SELECT table_id FROM tailrace.identities WHERE table_id = ANY ($1) AND refuses_writes";
    let mut left = Vec::new();
    for table in session.query_typed(REFUSING, &[(&tables, Type::OID_ARRAY)]).await? {
        let id: u32 = table.try_get(0)?;
        match session.execute(MEND, &[&id]).await {
            Ok(_) => {}
            Err(error) if error.as_db_error().is_some() => left.push(id),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(left)
}

/// The caller has the turn.
pub(crate) async fn complete(source: &Source, session: &Session) -> Result<()> {
    let installed = Installed::read(session).await?;
    if installed.faults.is_empty() || !installed.may_install {
        return installed.usable();
    }
    let block = format!("DO $install$ {} $install$", complete_block());
    let done =
        waiting::explained(source, "publish the tables", async { Ok(session.batch_execute(&block).await?) });
    done.await.map_err(|error| error.reading(&["TR003"], Kind::VirtualColumn))
}

/// A table that is busy, or that is not ours to alter, is left for the next time. The replica can follow the others.
async fn mend_identities(session: &Session) -> Result<()> {
    const PENDING: &str =
        "SELECT table_id, table_id::regclass::text FROM tailrace.identities WHERE NOT settled";
    for table in session.query(PENDING, &[]).await? {
        let (id, name): (u32, &str) = (table.try_get(0)?, table.try_get(1)?);
        if let Err(error) = session.execute(MEND, &[&id]).await {
            // The table may have been dropped or renamed while we waited for it.
            let error = SourceError::from(error).reading(&["42P01", "3F000", "42501"], Kind::Busy);
            let error = error.context(format_args!("cannot set the replica identity of {name}"));
            if error.kind() != Kind::Busy {
                return Err(error);
            }
            tracing::warn!("{}", error.problem().cause);
        }
    }
    Ok(())
}

/// Why the triggers' owner cannot make the settings that they work under, if so. The objects must be ours.
pub(crate) async fn triggers_refusal(session: &Session) -> Result<Option<String>> {
    match session.execute(MEND, &[&0u32]).await {
        Ok(_) => Ok(None),
        Err(error) => Ok(Some(error.as_db_error().map(|said| said.message().to_owned()).ok_or(error)?)),
    }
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
