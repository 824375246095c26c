use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Encoding, TableId};

/// Everything that a node mirrors of the primary's catalog, by a stable key. Ingest stores and versions the
/// entries without looking inside; [`mirror`](crate::mirror) gives them their meaning.
pub type Objects = BTreeMap<String, Vec<u8>>;

/// A relation that holds rows: a logged table, a leaf partition or a populated materialized view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableSchema {
    pub id: TableId,
    pub namespace: String,
    pub name: String,
    /// By attribute number, without the dropped ones.
    pub columns: Vec<Column>,
    /// Where the primary key's columns are in `columns`. Empty if there is no primary key, or if it is
    /// deferrable or has a generated column: such a table's changes carry the whole old row.
    pub key: Vec<usize>,
    /// Changes whenever something outside `columns` changes what the stored bytes mean, such as an enum's
    /// labels, a composite's fields or a generation expression.
    pub fingerprint: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    /// `attnum`, which a column keeps for life.
    pub number: i16,
    pub name: String,
    pub type_oid: u32,
    pub encoding: Encoding,
    /// A stored generated column. Copies have its values, and the stream does not.
    pub generated: bool,
}

impl TableSchema {
    /// Whether rows stored under one schema are right under the other. Names do not matter.
    pub fn stores_rows_like(&self, other: &Self) -> bool {
        let form = |column: &Column| (column.number, column.type_oid, column.encoding, column.generated);
        self.key == other.key
            && self.fingerprint == other.fingerprint
            && self.columns.iter().map(form).eq(other.columns.iter().map(form))
    }

    /// PostgreSQL's own tables in `information_schema` are copied like any other, but not listed.
    pub fn is_system(&self) -> bool {
        const FIRST_NORMAL_OID: u32 = 16384;
        self.id.0 < FIRST_NORMAL_OID
    }

    /// `namespace.name`, quoted where SQL would fold or split it.
    pub fn qualified_name(&self) -> String {
        format!("{}.{}", quote_if_needed(&self.namespace), quote_if_needed(&self.name))
    }
}

fn quote_if_needed(name: &str) -> String {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
    if name.chars().all(plain) { name.to_owned() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}
