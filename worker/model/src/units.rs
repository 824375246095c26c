//! Sizes and lengths of time, as settings write them.

use std::{borrow::Cow, fmt, time::Duration};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// A size, written as in Kubernetes: `512Mi`, `2Gi`, `1G`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ByteSize(pub u64);

const UNITS: [(&str, u64); 9] = [
    ("Ti", 1 << 40),
    ("Gi", 1 << 30),
    ("Mi", 1 << 20),
    ("Ki", 1 << 10),
    ("T", 1_000_000_000_000),
    ("G", 1_000_000_000),
    ("M", 1_000_000),
    ("k", 1_000),
    ("", 1),
];

impl TryFrom<String> for ByteSize {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        UNITS
            .iter()
            .find_map(|&(unit, bytes)| text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(bytes))
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a size such as 512Mi or 2Gi"))
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (unit, bytes) = UNITS
            .into_iter()
            .filter(|&(_, bytes)| self.0.is_multiple_of(bytes))
            .max_by_key(|&(_, bytes)| bytes)
            .unwrap_or(("", 1));
        write!(f, "{}{unit}", self.0 / bytes)
    }
}

/// A length of time: `500ms`, `5s`, `2m`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Span(pub Duration);

impl TryFrom<String> for Span {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        humantime::parse_duration(&text)
            .map(Self)
            .map_err(|_| format!("{text:?} is not a time such as 5s or 2m"))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

macro_rules! written_as_string {
    ($name:ident, $max_length:literal, $pattern:expr) => {
        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.to_string()
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({ "type": "string", "maxLength": $max_length, "pattern": $pattern })
            }
        }
    };
}

// Whatever a pattern admits must parse, or a resource could be stored that cannot be read. So the digits stop
// short of an overflow, and fractions are left to the units that they divide exactly.
written_as_string!(
    ByteSize,
    19,
    "^([0-9]{1,19}|[0-9]{1,16}(k|Ki)|[0-9]{1,13}Mi?|[0-9]{1,10}Gi?|[0-9]{1,7}Ti?)$"
);
written_as_string!(
    Span,
    64,
    concat!(
        r"^([0-9]{1,9}((\.[0-9]{1,2})? ?(ms|s|secs?|seconds?|m|mins?|minutes?|h|hrs?|hours?|d|days?|w|weeks?)",
        r"| ?(ns|us|months?|y|years?)) ?)+$"
    )
);
