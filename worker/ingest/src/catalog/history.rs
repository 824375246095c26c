//! The kinds of change to a table, and the entries that show them to people.

use std::{collections::BTreeMap, sync::Arc, time::UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use serde_json::json;
use tailrace_model::{Column, IndexSchema, TableSchema};
use tailrace_store::{Contents, Manifest};

use super::{TableChange, versions::VersionRecord};

/// Entries are objects, so that they reach a node together with the schema that they describe.
pub(super) const PREFIX: &str = "history/";
/// How many entries are kept.
pub(super) const LENGTH: u64 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub(crate) enum ChangeKind {
    NewTable,
    RenameTable,
    DropTable,
    NewColumn,
    RemoveColumn,
    NameChange,
    NullableChange,
    TypeChange,
    Resync,
    NewIndex,
    DropIndex,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Change {
    pub(crate) kind: ChangeKind,
    /// As it is after the change, or as it was if it is removed. Likewise the index.
    pub(crate) column: Option<Column>,
    pub(crate) index: Option<IndexSchema>,
    pub(crate) old_type: Option<u32>,
    pub(crate) detail: String,
}

pub(super) fn name(number: u64) -> String {
    format!("{PREFIX}{number}")
}

/// A quick test that most checkpoints' tables fail.
pub(super) fn may_differ(table: &TableChange<'_>) -> bool {
    let copy = |manifest: &Manifest| manifest.rows().map(|rows| rows.copy);
    table.before.zip(table.after).is_none_or(|(before, after)| {
        !Arc::ptr_eq(&before.schema, &after.schema) || copy(before) != copy(after)
    })
}

pub(super) fn changes(table: &TableChange<'_>) -> Vec<Change> {
    let (before, after) = match (table.before, table.after) {
        (None, None) => return Vec::new(),
        (None, Some(_)) => return vec![Change::new(ChangeKind::NewTable, "")],
        (Some(_), None) => return vec![Change::new(ChangeKind::DropTable, "")],
        (Some(before), Some(after)) => (before, after),
    };
    let (old, new) = (&*before.schema, &*after.schema);
    let mut changes = Vec::new();
    if (&old.namespace, &old.name) != (&new.namespace, &new.name) {
        changes.push(Change::new(ChangeKind::RenameTable, &format!("was {}", old.qualified_name())));
    }
    changes.extend(columns([Some(old), Some(new)]).into_values().flat_map(column_changes));
    for sides in indexes([Some(old), Some(new)]).into_values() {
        let (kind, index) = match sides {
            [None, Some(index)] => (ChangeKind::NewIndex, index),
            [Some(index), None] => (ChangeKind::DropIndex, index),
            _ => continue,
        };
        let detail = if index.unique { "unique" } else { "" };
        changes.push(Change { index: Some(index.clone()), ..Change::new(kind, detail) });
    }
    if after.rows().is_some_and(|new| before.rows().is_none_or(|old| old.copy != new.copy)) {
        let why = if let Contents::Copying(why) = &before.contents { why.as_str() } else { "" };
        changes.push(Change::new(ChangeKind::Resync, why));
    }
    changes
}

fn column_changes([old, new]: [Option<&Column>; 2]) -> Vec<Change> {
    let change = |kind, detail: &str| Change { column: new.or(old).cloned(), ..Change::new(kind, detail) };
    let Some(new) = new else { return vec![change(ChangeKind::RemoveColumn, "")] };
    let nullability = if new.nullable { "nullable" } else { "not null" };
    let Some(old) = old else { return vec![change(ChangeKind::NewColumn, nullability)] };
    let mut changes = Vec::new();
    if old.name != new.name {
        changes.push(change(ChangeKind::NameChange, &format!("was {}", old.name)));
    }
    if old.type_oid != new.type_oid {
        changes.push(Change { old_type: Some(old.type_oid), ..change(ChangeKind::TypeChange, "") });
    }
    if old.nullable != new.nullable {
        changes.push(change(ChangeKind::NullableChange, nullability));
    }
    changes
}

/// Each column of either schema, as it is in both.
pub(super) fn columns(schemas: [Option<&TableSchema>; 2]) -> BTreeMap<i16, [Option<&Column>; 2]> {
    paired(schemas.map(|schema| schema.map_or(&[][..], |schema| &schema.columns)), |column| column.number)
}

pub(super) fn indexes(schemas: [Option<&TableSchema>; 2]) -> BTreeMap<u32, [Option<&IndexSchema>; 2]> {
    paired(schemas.map(|schema| schema.map_or(&[][..], |schema| &schema.indexes)), |index| index.id)
}

fn paired<K: Ord, T>(sides: [&[T]; 2], key: impl Fn(&T) -> K) -> BTreeMap<K, [Option<&T>; 2]> {
    let mut pairs = BTreeMap::<K, [Option<&T>; 2]>::new();
    for (side, items) in sides.into_iter().enumerate() {
        for item in items {
            pairs.entry(key(item)).or_default()[side] = Some(item);
        }
    }
    pairs
}

impl Change {
    fn new(kind: ChangeKind, detail: &str) -> Self {
        Self { kind, column: None, index: None, old_type: None, detail: detail.to_owned() }
    }

    /// The JSON that a node's view `tailrace.schema_history` reads.
    pub(super) fn entry(&self, table: &TableSchema, version_record: &VersionRecord) -> Vec<u8> {
        let shows_type = matches!(self.kind, ChangeKind::NewColumn | ChangeKind::TypeChange);
        let entry = json!({
            "version": version_record.stamp.version,
            "lsn": version_record.stamp.lsn.to_string(),
            "time": version_record.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64(),
            "schema": table.namespace,
            "table": table.name,
            "kind": self.kind,
            "name": self.column.as_ref().map(|it| &it.name).or(self.index.as_ref().map(|it| &it.name)),
            "old_type": self.old_type,
            "type": self.column.as_ref().filter(|_| shows_type).map(|column| column.type_oid),
            "detail": self.detail,
        });
        entry.to_string().into_bytes()
    }
}
