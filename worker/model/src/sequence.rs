use serde::{Deserialize, Serialize};

/// A sequence's state on the primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SequenceValue {
    pub oid: u32,
    pub last_value: i64,
    pub is_called: bool,
}
