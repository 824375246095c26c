//! The two ways to run `detach.sql`: as a procedure for psql, and as a block that needs nothing to be installed.

use serde::Deserialize;
use tailrace_client::{ConnectionInfo, ErrorKind, OWN_OBJECTS, PgError, Result};
use tailrace_model::ReplicaId;

use super::{DROP_TRIGGERS, Installed, MUTE, NAME_ERRORS, TRIGGER_NAMES, known_labels, waiting};
use crate::Session;

const SLOTS: &str = "
    SELECT slot_name::text, active_pid FROM pg_replication_slots
    WHERE database = current_database() AND plugin = 'pgoutput' AND starts_with(slot_name, 'tailrace_')
    ORDER BY 1";

const LISTED: &str = "
    SELECT pubname, prrelid::regclass AS listed FROM pg_publication_rel JOIN pg_publication p ON p.oid = prpubid
    WHERE pubname IN ('tailrace', 'tailrace_next')";

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
pub struct Detached {
    pub dropped_slots: Vec<String>,
    /// The slots of this database's other replicas.
    pub remaining_slots: Vec<String>,
    /// Whether the shared objects were there, and are gone now.
    pub uninstalled: bool,
    /// No slot needs the shared objects, but only an administrator can remove them.
    pub needs_administrator: bool,
}

/// Returns the `DO` block that detaches. A block has no result, so it leaves its outcome in a setting.
pub(super) fn block(replica: Option<&ReplicaId>) -> String {
    // An id has no character that needs quoting.
    format!(
        "DO $detach$
         DECLARE
             replica pg_catalog.text := {replica};
             dropped pg_catalog.text[];
             remaining pg_catalog.text[];
             uninstalled boolean := false;
             needs_administrator boolean := false;
         BEGIN
             {steps}
             PERFORM set_config('tailrace.detached', json_build_object(
                 'dropped_slots', dropped, 'remaining_slots', remaining, 'uninstalled', uninstalled,
                 'needs_administrator', needs_administrator)::text, false);
         END
         $detach$",
        replica = replica.map_or_else(|| "NULL".to_owned(), |id| format!("'{id}'")),
        steps = steps(),
    )
}

/// Drops the slot of one stopped replica of this database, or of all. With the last slot it removes the shared objects.
/// It can be repeated, also after an interruption.
pub async fn detach(source: &ConnectionInfo, replica: Option<&ReplicaId>) -> Result<Detached> {
    let session = Session::connect(source).await?;
    if let Err(error) = session.batch_execute(&block(replica)).await {
        let error = PgError::from(error).with_kind_for(&["55006"], ErrorKind::SlotInUse);
        let error = error.with_kind_for(&["42710"], ErrorKind::NameTaken);
        if error.kind() == ErrorKind::NameTaken {
            // This tells which object it is, and whether another version made it.
            Installed::read(&session).await?;
        }
        return Err(error);
    }
    let outcome = session.query_one("SELECT current_setting('tailrace.detached')", &[]).await?;
    serde_json::from_str(outcome.try_get(0)?).map_err(|_| PgError::unexpected("no outcome of the detach"))
}

/// The statement that makes `tailrace.detach`.
pub(super) fn procedure() -> String {
    format!(include_str!("detach_procedure.sql"), steps = steps())
}

fn steps() -> String {
    format!(
        include_str!("detach.sql"),
        slots = SLOTS,
        mute = MUTE,
        name_errors = NAME_ERRORS,
        listed = LISTED,
        objects = OWN_OBJECTS,
        known_labels = known_labels(),
        triggers = TRIGGER_NAMES,
        drop_triggers = DROP_TRIGGERS,
        turn = waiting::INSTALL_LOCK,
        patience = waiting::LOCK_RETRY_LIMIT.as_secs(),
    )
}
