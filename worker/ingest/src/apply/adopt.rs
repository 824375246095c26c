//! Adopts a catalog snapshot: makes its objects, types and tables those of the version being made.
//!
//! Each table's stored columns are compared with the snapshot's. So a DDL message that was wrong or missing costs a
//! copy, and never gives wrong rows.

use std::{
    collections::{BTreeMap, HashSet},
    mem,
    sync::Arc,
};

use anyhow::Result;
use tailrace_model::{
    Delta, Objects, PgSnapshot, PgXid, TableId, TableSchema, TypeForm, UserType, mirror::EXCLUDED_TABLES,
};
use tailrace_source::{CatalogSnapshot, NewFile};
use tailrace_store::Contents;

use super::{
    convert, generated,
    schema::Schema,
    table::{State, Table},
    tables::Tables,
};

/// A catalog snapshot with this many entries leaves megabytes of freed memory behind.
const MANY_ENTRIES: usize = 10_000;

pub(super) struct Adopted {
    pub(super) has_changes: bool,
    /// A table or a row of PostgreSQL's catalogs has changed, so a graph's shape may have too.
    pub(super) affects_graphs: bool,
}

pub(super) fn adopt(schema: &mut Schema, tables: &mut Tables, catalog: CatalogSnapshot) -> Result<Adopted> {
    let CatalogSnapshot { complete, objects, tables: mut read, types, namespaces, next_xid, .. } = catalog;
    if catalog.scope.is_none() {
        schema.full_scan_xmin = catalog.snapshot.xmin();
    }
    schema.has_left_free_memory |= objects.len() >= MANY_ENTRIES;
    let changed_types = changed_types(schema, &types);
    let objects = merge(&mut schema.objects, objects, complete);
    let types = merge(&mut schema.types, types, complete);
    let namespaces = merge(&mut schema.namespaces, namespaces, complete);
    let mut adopted = Adopted {
        has_changes: !(objects.is_empty() && types.is_empty() && namespaces.is_empty()),
        affects_graphs: objects.keys().any(|key| key.starts_with("pg_")),
    };
    let settings_changed = objects.keys().any(|key| generated::has_settings(key));
    let reselected = objects.keys().filter_map(|key| key.strip_prefix(EXCLUDED_TABLES)?.parse().ok());
    let mut to_check = mem::take(&mut schema.reshaped);
    to_check.extend(reselected.map(TableId).filter(|&id| tables.get(id).is_some()));
    schema.unrecorded.objects.extend(objects);
    schema.unrecorded.types.extend(types);
    schema.unrecorded.namespaces.extend(namespaces);

    if complete || settings_changed || !changed_types.is_empty() {
        to_check.extend(tables.ids());
    }
    for id in to_check {
        let declared = || tables.get(id).filter(|_| !complete).map(|table| (*table.declared).clone());
        read.entry(id).or_insert_with(declared);
    }
    for (id, declared) in read {
        let table_changed = match declared {
            Some(declared) => {
                adopt_file(tables, &declared, catalog.new_files.get(&id), &catalog.snapshot)?
                    | adopt_table(tables, &schema.objects, declared, &changed_types, next_xid)?
            }
            None => tables.remove(id),
        };
        tables.by_id.entry(id).and_modify(Table::share_schemas);
        adopted.has_changes |= table_changed;
        adopted.affects_graphs |= table_changed;
    }
    Ok(adopted)
}

/// Applies a catalog snapshot's entries to a map, and returns those that changed it.
fn merge<K: Ord + Clone, V: PartialEq + Clone>(
    map: &mut BTreeMap<K, V>,
    mut read: Delta<K, V>,
    complete: bool,
) -> Delta<K, V> {
    if complete {
        let gone: Vec<_> = map.keys().filter(|key| !read.contains_key(key)).cloned().collect();
        read.extend(gone.into_iter().map(|key| (key, None)));
    }
    read.retain(|key, value| map.get(key) != value.as_ref());
    if map.is_empty() {
        // Collecting fills the tree's nodes, where inserting in order leaves them half empty.
        *map = read.iter().filter_map(|(key, value)| Some((key.clone(), value.clone()?))).collect();
        return read;
    }
    for (key, value) in &read {
        match value {
            Some(value) => map.insert(key.clone(), value.clone()),
            None => map.remove(key),
        };
    }
    read
}

/// The types under which stored values would now be read wrongly.
fn changed_types(schema: &Schema, read: &Delta<u32, UserType>) -> HashSet<u32> {
    let known = read.keys().filter_map(|id| Some((*id, Some(&schema.types.get(id)?.form))));
    let staged = schema.staged.type_forms.iter().map(|(id, form)| (*id, form.as_ref()));
    let is_changed = |(id, earlier): &(u32, Option<&_>)| {
        let now = read.get(id).map_or(schema.types.get(id), Option::as_ref);
        now.is_some_and(|now| !earlier.is_some_and(|form: &TypeForm| form.is_readable_as(&now.form)))
    };
    known.chain(staged).filter(is_changed).map(|(id, _)| id).collect()
}

/// Invalidates a table if the primary has a new file for it, with rows that the stream has not brought.
/// True if the file is new.
fn adopt_file(
    tables: &mut Tables,
    now: &TableSchema,
    sample: Option<&NewFile>,
    snapshot: &PgSnapshot,
) -> Result<bool> {
    let table = tables.get(now.id).filter(|table| table.schema.file != now.file);
    let Some(table) = table else { return Ok(false) };
    let (stored, streamed) = (table.schema.clone(), table.rows().map(|rows| rows.ever_added()));
    let is_explained = match stored.truncated_by {
        Some(by) if !snapshot.sees(by) => true,
        Some(_) => sample.zip(streamed).is_none_or(|(sample, streamed)| sample.rows <= streamed),
        None if stored.file == 0 => true,
        None => sample.is_some_and(|it| it.has_old_rows || (it.rows, streamed) == (0, Some(0))),
    };
    if !is_explained {
        tables.invalidate(now.id, "the primary rewrote it");
    }
    let truncated_by = stored.truncated_by.filter(|&by| !snapshot.sees(by));
    tables.set_schema(now.id, TableSchema { file: now.file, truncated_by, ..(*stored).clone() })?;
    Ok(true)
}

/// Gives a table its declared schema, and invalidates it if its stored rows do not fit that. True if it changed.
fn adopt_table(
    tables: &mut Tables,
    objects: &Objects,
    declared: TableSchema,
    changed_types: &HashSet<u32>,
    next_xid: PgXid,
) -> Result<bool> {
    let (id, mut schema) = (declared.id, declared.clone());
    let is_converted = convert::convert_text_columns(tables, &declared)?;
    generated::complete_generators(tables, objects, &mut schema);
    let is_selected = !objects.contains_key(&format!("{EXCLUDED_TABLES}{}", id.0));
    let excluded = || State::Unreadable(Contents::Excluded);
    let is_new = !tables.by_id.contains_key(&id);
    let table = tables.by_id.entry(id).or_insert_with(|| Table::new(Arc::new(declared.clone()), excluded()));
    table.declared = Arc::new(declared);

    let stored = &table.schema;
    let nests_changed_type =
        schema.columns.iter().flat_map(|column| &column.nested_types).any(|id| changed_types.contains(id));
    let has_same_columns = stored.columns.len() == schema.columns.len()
        && stored.columns.iter().zip(&schema.columns).all(|(stored, now)| stored.stores_values_like(now));
    if has_same_columns {
        schema
            .columns
            .iter_mut()
            .zip(&stored.columns)
            .for_each(|(now, stored)| now.missing = stored.missing.clone());
    }
    schema.columns_dropped = stored.columns_dropped;
    schema.truncated_by = stored.truncated_by;
    schema.types_changed = stored.types_changed + u32::from(nests_changed_type);
    let has_fingerprint = schema.columns.iter().any(|column| !column.fingerprint.is_empty());
    let meaning_changed = nests_changed_type || (has_fingerprint && is_new) || !has_same_columns;
    schema.trusted_from = if meaning_changed { next_xid } else { stored.trusted_from };
    let was_excluded = table.is_excluded();
    if !is_new && **stored == schema && was_excluded != is_selected {
        return Ok(is_converted);
    }

    if !is_selected {
        tables.outdate_copy(id);
        tables.set_state(id, excluded());
    } else if was_excluded {
        tables.set_state(id, State::Unreadable(Contents::Copying("it is new to this replica".into())));
        tables.outdate_copy(id);
    } else if nests_changed_type {
        tables.invalidate(id, "the labels or fields of a column's type changed");
    } else if !has_same_columns {
        tables.invalidate(id, "the meaning of a column's stored values changed");
    }
    tables.set_schema(id, schema)?;
    Ok(true)
}
