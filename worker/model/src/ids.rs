use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number! {
    /// A version of the replica. Each commit gets the next one, and it never wraps.
    Version(u64)
}
number! {
    /// A transaction id of the primary, with its epoch.
    PgXid(u64)
}
number! {
    /// A table's OID on the primary, and so on every node.
    TableId(u32)
}
number! {
    /// One version of one row, unique within a [`StorageId`].
    RowId(u64)
}
number! {
    /// One life of a table's rows. A copy or a truncation starts a new one, with a higher id.
    StorageId(u64)
}
number! {
    /// Names an immutable stored file. Never reused.
    FileId(u64)
}
number! {
    /// Counts the starts of an ingest worker.
    Generation(u32)
}

impl Version {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl PgXid {
    /// The id nearest to `self` that ends in `short`. PostgreSQL keeps all live ids within 2^31 of each other.
    pub fn widen(self, short: u32) -> Self {
        let distance = short.wrapping_sub(self.0 as u32) as i32;
        Self(self.0.checked_add_signed(distance.into()).unwrap_or(short.into()))
    }
}

impl Generation {
    /// The first of the 2^40 file and storage ids that only this start may use.
    pub fn first_id(self) -> u64 {
        u64::from(self.0) << 40
    }
}

/// Tells apart the replicas of one primary. It is part of the slot's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ReplicaId(String);

impl ReplicaId {
    pub fn from_random(bits: u64) -> Self {
        Self(format!("{bits:016x}"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for ReplicaId {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
        if (1..=48).contains(&text.len()) && text.chars().all(allowed) {
            Ok(Self(text))
        } else {
            Err(format!("{text:?} is not a replica id: use the one that `tailrace status` shows"))
        }
    }
}

impl FromStr for ReplicaId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for ReplicaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn widening_crosses_an_epoch_in_both_directions() {
        assert_eq!(PgXid(0xFFFF_FFF0).widen(5), PgXid(0x1_0000_0005));
        assert_eq!(PgXid(0x1_0000_0005).widen(0xFFFF_FFF0), PgXid(0xFFFF_FFF0));
        assert_eq!(PgXid(700).widen(650), PgXid(650));
    }

    #[test]
    fn a_replica_id_fits_in_a_slot_name() {
        assert!(ReplicaId::from_random(7).as_str().parse::<ReplicaId>().is_ok());
        for bad in ["", "A", "a'b", &"a".repeat(49)] {
            assert!(bad.parse::<ReplicaId>().is_err(), "{bad}");
        }
    }
}
