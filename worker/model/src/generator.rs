use serde::{Deserialize, Serialize};

use crate::StorageId;

/// What is known of a generated column whose expression calls a user's function. Such a function is only said to be
/// immutable, and may be replaced.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Generator {
    /// A function is newer than the column, so stored values may differ from what it gives now.
    pub is_replaced: bool,
    /// The settings that the functions ask for by name, in lower case.
    pub settings: Vec<String>,
    /// Something that a function uses and that differs from call to call, such as `now()`.
    pub obstacle: Option<String>,
    /// Only ingest sets it.
    pub kept_nulls: Option<KeptNulls>,
}

/// Says that an update may have kept a NULL that a replaced function gave. Its row looks like one whose value is to be
/// computed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeptNulls {
    /// The storage that has such rows.
    pub storage: StorageId,
    /// Each of them has a NULL among the column's inputs.
    pub have_null_inputs: bool,
}

/// The settings on which some of PostgreSQL's own functions depend, although they are called immutable.
pub(crate) const SETTINGS_OF_IMMUTABLE_FUNCTIONS: &[&str] =
    &["bytea_output", "extra_float_digits", "xmlbinary"];

/// The other settings that can change what a user's function returns.
pub(crate) const SETTINGS_OF_USERS_FUNCTIONS: &[&str] = &[
    "array_nulls",
    "backslash_quote",
    "datestyle",
    "default_text_search_config",
    "intervalstyle",
    "lc_monetary",
    "lc_numeric",
    "lc_time",
    "quote_all_identifiers",
    "search_path",
    "standard_conforming_strings",
    "timezone",
    "timezone_abbreviations",
    "transform_null_equals",
    "xmloption",
];
