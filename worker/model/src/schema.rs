use std::{borrow::Cow, collections::BTreeMap};

use serde::{Deserialize, Serialize};

use crate::{
    Class, Conversion, Encoding, Generator, PgXid, Predicate, Scalar, TableId, TypeForm, TypeSupport,
    generator,
};

/// Everything that a node mirrors of the primary's catalog, by a stable key. Ingest stores and versions the
/// entries without looking inside; [`mirror`](crate::mirror) gives them their meaning.
pub type Objects = BTreeMap<String, Vec<u8>>;

/// A difference between two maps. `None` removes an entry.
pub type Delta<K, V> = BTreeMap<K, Option<V>>;

/// A relation that holds rows: a logged table, a leaf partition or a populated materialized view.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableSchema {
    pub id: TableId,
    pub namespace_id: u32,
    pub namespace: String,
    pub name: String,
    /// By attribute number, without the dropped and the virtual ones.
    pub columns: Vec<Column>,
    /// The numbers of the columns by which the primary names a changed row, in rising order. Empty if it
    /// sends the whole old row.
    pub identity: Vec<i16>,
    /// By id, with the primary key's.
    pub indexes: Vec<IndexSchema>,
    /// Counts the columns dropped from under stored rows, which changes each whole row's hash.
    /// Only ingest sets it.
    pub columns_dropped: u32,
    /// Counts the changes of a nested type that made the stored rows unreadable. Only ingest sets it.
    pub types_changed: u32,
    /// Transactions before this one may have written values whose meaning has changed since: a type or a
    /// function is changed without a lock on the tables that use it. Only ingest sets it.
    pub trusted_from: PgXid,
    /// The enums and composites that its columns nest, as they were when the values were stored. A node's catalog may
    /// have moved on while a scan runs.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub types: BTreeMap<u32, TypeForm>,
    /// The database's values of the [settings](Self::generation_settings) under which generated columns are computed.
    /// Only ingest sets it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub settings: BTreeMap<String, String>,
    /// Its `relfilenode`, or 0 if that is not known yet.
    #[serde(default)]
    pub file: u32,
    /// The last transaction that truncated it, which explains its next file. Only ingest sets it.
    #[serde(default)]
    pub truncated_by: Option<PgXid>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    /// `attnum`, which a column keeps for life.
    pub number: i16,
    pub name: String,
    pub type_oid: u32,
    /// The type with domains taken off.
    pub base_type: u32,
    pub is_enum: bool,
    pub encoding: Encoding,
    /// How its text becomes its binary form, unless the base type or `is_enum` tells that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub conversion: Option<Conversion>,
    pub nullable: bool,
    /// A stored generated column before PostgreSQL 18. Copies have its values, and the stream does not.
    pub generated: bool,
    /// For a generated column that calls a user's function: the columns that it reads. An update that leaves
    /// them alone keeps its stored value, which an earlier version of the function may have made.
    pub kept_unless_changed: Option<Vec<i16>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generator: Option<Generator>,
    /// The enums and composites in its type, at any depth, in rising order. Their labels and fields are part
    /// of the stored bytes.
    pub nested_types: Vec<u32>,
    /// Changes with whatever else gives its values their meaning: a generation expression and the functions
    /// that it calls, or the names that a printed `regclass` could hold. Empty for most columns.
    pub fingerprint: String,
    /// The value of rows that were stored before the column was added. Only ingest sets it.
    pub missing: Option<Vec<u8>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexSchema {
    /// Its OID.
    pub id: u32,
    pub name: String,
    /// No two rows at all have one key, unless it has a NULL. So a partial index is never unique.
    pub unique: bool,
    /// The leading key columns that are plain columns, compared by their type's default B-tree operator class
    /// or a `pattern_ops` one, under a deterministic collation.
    pub parts: Vec<IndexPart>,
    /// For a partial index, a test that all of its rows pass. Others may pass it too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub predicate: Option<Predicate>,
    /// Why `parts` is empty, as in "it is a gin index, and nodes have only B-trees".
    pub unsupported: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexPart {
    pub column: i16,
    pub descending: bool,
    pub nulls_first: bool,
}

impl TableSchema {
    /// Where the column with this number is in `columns`.
    pub fn position(&self, number: i16) -> Option<usize> {
        self.columns.binary_search_by_key(&number, |column| column.number).ok()
    }

    /// PostgreSQL's own tables in `information_schema` are copied like any other, but not listed.
    pub fn is_system(&self) -> bool {
        const FIRST_NORMAL_OID: u32 = 16384;
        self.id.0 < FIRST_NORMAL_OID
    }

    /// The settings on which its generated columns could depend.
    pub fn generation_settings(&self) -> impl Iterator<Item = &str> {
        let generators = self.columns.iter().filter_map(|column| column.generator.as_ref());
        let generates = self.columns.iter().any(|column| column.generated);
        let built_in = generator::SETTINGS_OF_IMMUTABLE_FUNCTIONS.iter().filter(move |_| generates);
        let calls_users = generators.clone().next().is_some();
        let users = generator::SETTINGS_OF_USERS_FUNCTIONS.iter().filter(move |_| calls_users);
        built_in.chain(users).copied().chain(generators.flat_map(|it| &it.settings).map(String::as_str))
    }

    /// `namespace.name`, quoted where SQL would fold or split it.
    pub fn qualified_name(&self) -> String {
        format!("{}.{}", quote_if_needed(&self.namespace), quote_if_needed(&self.name))
    }
}

impl Column {
    /// Whether its values are `numeric`s in binary form.
    pub fn is_binary_numeric(&self) -> bool {
        self.encoding == Encoding::Binary && Class::of(self.base_type) == Some(Class::Numeric)
    }

    /// How its text becomes its binary form, if that is known.
    pub fn conversion(&self) -> Option<Cow<'_, Conversion>> {
        let scalar =
            || if self.is_enum { Some(Scalar::Text) } else { TypeSupport::of(self.base_type).scalar };
        self.conversion
            .as_ref()
            .map(Cow::Borrowed)
            .or_else(|| Some(Cow::Owned(Conversion::Scalar(scalar()?))))
    }

    /// Brings a value that arrived as text into the column's encoding, or gives `None` where only PostgreSQL could.
    pub fn convert_text<'a>(&self, text: &'a [u8], scratch: &'a mut Vec<u8>) -> Option<&'a [u8]> {
        if matches!(self.encoding, Encoding::String | Encoding::Text) {
            return Some(text);
        }
        scratch.clear();
        self.conversion()?.convert(text, scratch)?;
        self.encoding.accepts_binary(scratch).then_some(scratch)
    }

    /// Whether its values are text that the other definition would store after [converting](Self::convert_text) it.
    pub fn converts_to(&self, other: &Self) -> bool {
        self.encoding == Encoding::Text
            && other.encoding != Encoding::Text
            && other.conversion().is_some()
            && (self.base_type, self.generated, &self.fingerprint)
                == (other.base_type, other.generated, &other.fingerprint)
    }

    /// Whether values stored under one definition are right under the other.
    pub fn stores_values_like(&self, other: &Self) -> bool {
        // Any number of types are stored as binary or text, each in a form of its own.
        let same_form =
            self.base_type == other.base_type || !matches!(self.encoding, Encoding::Binary | Encoding::Text);
        same_form
            && (self.number, self.encoding, self.generated) == (other.number, other.encoding, other.generated)
            && self.fingerprint == other.fingerprint
    }
}

fn quote_if_needed(name: &str) -> String {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
    if name.chars().all(plain) { name.to_owned() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}

/// Reads `table` or `schema.table` by SQL's rules for quotes and case.
pub fn parse_table_name(text: &str) -> Option<(String, String)> {
    let (mut parts, mut quoted) = (vec![String::new()], false);
    let mut characters = text.trim().chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '"' if quoted && characters.next_if_eq(&'"').is_some() => parts.last_mut()?.push('"'),
            '"' => quoted = !quoted,
            '.' if !quoted => parts.push(String::new()),
            _ => parts.last_mut()?.push(if quoted { character } else { character.to_ascii_lowercase() }),
        }
    }
    let table = parts.pop()?;
    let namespace = parts.pop().unwrap_or_else(|| "public".into());
    (parts.is_empty() && !quoted).then_some((namespace, table))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_read_as_sql_reads_them() {
        let parsed = |text| parse_table_name(text).map(|(namespace, table)| format!("{namespace}|{table}"));
        assert_eq!(parsed("Orders").unwrap(), "public|orders");
        assert_eq!(parsed(r#""a.b".c"#).unwrap(), "a.b|c");
        assert_eq!(parsed(r#"A."Q""uote""#).unwrap(), "a|Q\"uote");
        assert_eq!(parsed("a.b.c"), None);
        assert_eq!(parsed("\"open"), None);
    }
}
