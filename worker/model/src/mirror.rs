//! Which of the primary's catalog rows a node mirrors, and their form in [`Objects`].
//!
//! | Key | Value, as JSON |
//! |---|---|
//! | `database` | [`Database`] |
//! | `excluded/OID`, `excluded-schema/OID` | The patterns of `tables.exclude` that hold on to a table or a schema |
//! | `statistics/OID/COLUMN/INHERITED` | Not JSON: a [`StatisticsEntry`] |
//! | `CATALOG/KEY/...`, such as `pg_attribute/16384/1` | The row's mirrored columns in order, each as text or null |
//!
//! A row refers to everything by OID, roles in access lists included, so a rename changes one entry.

mod catalogs;
mod characters;
mod layout;
pub mod raw_text;
mod sort_order;
mod statistics;

use std::{collections::BTreeMap, ops::Range};

pub use catalogs::{CATALOGS, Catalog};
pub use characters::{CHARACTER_CLASSES, Characters, ICU_CHARACTERS, LIBC_CHARACTERS, characters_query};
pub use layout::{CatalogColumn, EntrySql, LAYOUT_QUERY, Layout, TEXT_SETTINGS, object_address};
use serde::{Deserialize, Serialize};
pub use sort_order::{DEFAULT_COLLATION, REFUSED_ORDER, sort_order_query};
pub use statistics::{SUMMARY_COLUMNS, StatisticsEntry, StatisticsKey};

use crate::{Objects, Problem, login_rules::LoginRules};

/// The names of the values in each catalog's entries, which depend on the primary's version.
pub type CatalogColumns = BTreeMap<&'static str, Vec<String>>;

/// The version of the form that this module describes.
pub const FORMAT: u32 = 1;

/// How the keys begin. Each table that the `tables` setting leaves out has an entry, which only ingest reads.
pub const EXCLUDED_TABLES: &str = "excluded/";
pub const EXCLUDED_SCHEMAS: &str = "excluded-schema/";

/// The OIDs of a node's own objects. initdb stops below them, and users' objects start above.
pub const NODE_OIDS: Range<u32> = 16_000..16_384;

/// Below it are the objects of PostgreSQL's source, such as the catalogs.
pub const FIRST_INITDB_OID: u32 = 12_000;

/// The columns of `pg_database` that say how text sorts, in any version.
pub const LOCALE_COLUMNS: [&str; 6] =
    ["datcollate", "datctype", "datlocprovider", "daticulocale", "datlocale", "daticurules"];

/// The superuser that a node's agent logs in as. No primary can have a role of this name.
pub const AGENT_ROLE: &str = "pg_tailrace";

/// The setting that tells a node that its empty `pg_largeobject` is not the primary's.
pub const HAS_LARGE_OBJECTS: &str = "tailrace.primary_has_large_objects";

/// The setting that tells a node why its tables may not show what the primary's do. It is empty while they do.
pub const UNFOLLOWED: &str = "tailrace.unfollowed";

/// The setting that lists the custom variables which the primary may have and a node lacks, between commas.
pub const UNKNOWN_SETTINGS: &str = "tailrace.unknown_settings";
/// In that list, it makes the others the only ones that are known.
pub const ALL_BUT: &str = "*";

/// Beside a node's data folder: the settings that it takes only as it starts, each name and value ending in a zero.
pub const START_SETTINGS_FILE: &str = "start-settings";

/// The settings that change what a query means or how its answer is printed. A node has the primary's.
pub const MIRRORED_SETTINGS: &[&str] = &[
    "DateStyle",
    "IntervalStyle",
    "TimeZone",
    "array_nulls",
    "backslash_quote",
    "bytea_output",
    "default_text_search_config",
    "default_transaction_isolation",
    "escape_string_warning",
    "extra_float_digits",
    "lc_monetary",
    "lc_numeric",
    "lc_time",
    "quote_all_identifiers",
    "row_security",
    "search_path",
    "standard_conforming_strings",
    "timezone_abbreviations",
    "transform_null_equals",
    "xmlbinary",
    "xmloption",
];

/// A function in C, which a node must find on its own machine.
pub struct LibraryFunction {
    /// What it belongs to, as in "the extension seg".
    pub owner: String,
    pub library: String,
    pub symbol: String,
}

/// What a node must know of the primary before it can start PostgreSQL.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Database {
    pub format: u32,
    pub major_version: u32,
    pub oid: u32,
    pub name: String,
    pub encoding: String,
    /// Those of [`LOCALE_COLUMNS`] that are not null.
    pub locale: BTreeMap<String, String>,
    /// The answer to [`sort_order_query`] for the default collation, and for each that an object uses.
    pub sort_orders: BTreeMap<u32, String>,
    /// The server's defaults for the settings that affect answers, custom variables among them.
    pub settings: BTreeMap<String, String>,
    /// `None` if `pg_hba.conf` cannot be read.
    #[serde(default)]
    pub login_rules: Option<LoginRules>,
}

impl Database {
    const KEY: &str = "database";

    pub fn of(objects: &Objects) -> Result<Self, Problem> {
        objects
            .get(Self::KEY)
            .and_then(|value| serde_json::from_slice::<Self>(value).ok())
            .filter(|database| database.format == FORMAT)
            .ok_or_else(|| {
                Problem::new(
                    format!("The schema that ingest sent is not in format {FORMAT}, which this node reads."),
                    "Run the same version of Tailrace for ingest and its nodes.",
                )
            })
    }

    /// The name of the default collation's locale.
    pub fn locale_name(&self) -> &str {
        let columns = ["datlocale", "daticulocale", "datcollate"];
        columns.iter().find_map(|column| self.locale.get(*column)).map_or("C", String::as_str)
    }

    /// `libc` or `icu`, unless PostgreSQL orders the default collation by itself.
    pub fn sorting_library(&self) -> Option<&'static str> {
        match self.locale.get("datlocprovider").map_or("c", String::as_str) {
            "i" => Some("icu"),
            "c" if !matches!(self.locale_name(), "C" | "POSIX") => Some("libc"),
            _ => None,
        }
    }

    pub fn entry(&self) -> (String, Vec<u8>) {
        (Self::KEY.to_owned(), to_json(self))
    }
}

fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("plain data with text for keys always serializes")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_format_is_refused() {
        let mut database = Database {
            format: FORMAT,
            major_version: 15,
            oid: 5,
            name: "postgres".into(),
            encoding: "UTF8".into(),
            locale: BTreeMap::new(),
            sort_orders: BTreeMap::new(),
            settings: BTreeMap::new(),
            login_rules: None,
        };
        assert_eq!(Database::of(&[database.entry()].into()), Ok(database.clone()));
        database.format += 1;
        assert!(Database::of(&[database.entry()].into()).is_err());
        assert!(Database::of(&Objects::new()).is_err());
    }
}
