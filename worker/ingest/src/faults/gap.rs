//! A gap: changes that the log lacks, and that the primary cannot send again.

use serde::{Deserialize, Serialize};
use tailrace_model::Problem;

use super::Fault;

/// Changes were missed, so all tables must be copied again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct Gap {
    pub(crate) fault: Fault,
    cause: String,
    /// What nodes hold may be a state that the primary never had, or that later versions do not build on.
    pub(crate) voids_the_past: bool,
}

impl Gap {
    pub(crate) fn new(fault: Fault, cause: impl Into<String>) -> Self {
        let voids_the_past = matches!(fault, Fault::HistoryChanged | Fault::SetupAltered);
        Self { fault, cause: cause.into(), voids_the_past }
    }

    pub(crate) fn in_history(cause: impl Into<String>) -> Self {
        Self::new(Fault::HistoryChanged, cause)
    }

    /// Marks the gap as one after which nodes must drop what they hold.
    pub(crate) fn voiding_the_past(self) -> Self {
        Self { voids_the_past: true, ..self }
    }

    pub(crate) fn problem(&self) -> Problem {
        let fix = match self.fault {
            Fault::SlotLost => {
                "Wait for the copies. If the slot lost its WAL, raise max_slot_wal_keep_size or idle_replication_slot_timeout."
            }
            Fault::SetupAltered | Fault::PublicationLost => {
                "Wait for the copies. Only `tailrace detach` should touch Tailrace's objects on the primary."
            }
            Fault::ChangeUnsendable => "Wait for the copies. The primary's log names the change's position.",
            _ => "Wait for the copies.",
        };
        Problem::new(format!("{}, so all tables will be copied again", self.cause), fix)
    }
}
