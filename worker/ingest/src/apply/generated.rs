//! Keeps track of what nodes need in order to compute the generated columns that the stream leaves out.
//!
//! An update computes such a column again only if it assigns one of its inputs. The stream does not show that when
//! the inputs keep their values. The row then keeps its stored value, and a node gives it only if computing it again
//! would give the same.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use tailrace_model::{
    KeptNulls, Objects, TableId, TableSchema, array_elements,
    mirror::Database,
    row::{self, Cell},
};

use super::{table::State, tables::Tables, tuples::Mismatch};

/// After a function was replaced, a table of up to this many rows is copied instead, at most so many times. That makes
/// the usual `UPDATE t SET a = a` exact, and does not keep a busy table from being read.
const MAX_ROWS_TO_COPY: u64 = 100_000;
const MAX_COPIES: u32 = 16;

const SETTINGS_CATALOG: &str = "pg_db_role_setting";

/// What updates have kept of the columns whose function was replaced.
#[derive(Default)]
pub(super) struct KeptValues {
    any: bool,
    /// The positions of those that were NULL in a copied row, each with whether an input was NULL too.
    nulls: Vec<(usize, bool)>,
}

/// The row with the old values of the generated columns whose inputs are unchanged.
pub(super) fn with_kept_values(
    schema: &TableSchema,
    (old, was_copied): (&[Cell<'_>], bool),
    row: &[u8],
    kept: &mut KeptValues,
) -> Result<Vec<u8>, Mismatch> {
    let mut cells = row::decode(row)?;
    for (at, column) in schema.columns.iter().enumerate() {
        let Some(inputs) = &column.kept_unless_changed else { continue };
        let mut inputs = inputs.iter().filter_map(|&input| schema.position(input));
        if !inputs.clone().all(|input| old.get(input) == cells.get(input)) {
            continue;
        }
        cells[at] = old.get(at).copied().flatten();
        if column.generator.as_ref().is_some_and(|generator| generator.is_replaced) {
            kept.any |= was_copied || cells[at].is_some();
            if was_copied && cells[at].is_none() {
                kept.nulls.push((at, inputs.any(|input| cells[input].is_none())));
            }
        }
    }
    Ok(row::encode(&cells))
}

/// Whether the catalog entry with this key has settings of the database.
pub(super) fn has_settings(key: &str) -> bool {
    key == "database" || key.starts_with(SETTINGS_CATALOG)
}

/// Invalidates the table, or notes in its schema, that an update has kept values of a function that was replaced.
pub(super) fn note_kept_values(tables: &mut Tables, id: TableId, kept: KeptValues) -> Result<()> {
    let Some(table) = tables.by_id.get_mut(&id).filter(|_| kept.any) else { return Ok(()) };
    let State::Live(rows) = &table.state else { return Ok(()) };
    if rows.stored().rows.live_rows <= MAX_ROWS_TO_COPY && table.copies_for_generator < MAX_COPIES {
        table.copies_for_generator += 1;
        tables.invalidate(id, "an update may have run a generating function that was replaced");
        return Ok(());
    }
    let (storage, mut schema) = (rows.storage(), table.schema.clone());
    for (at, has_null_input) in kept.nulls {
        let Some(generator) = &schema.columns[at].generator else { continue };
        let earlier = generator.kept_nulls.filter(|earlier| earlier.storage == storage);
        let have_null_inputs = has_null_input && earlier.is_none_or(|earlier| earlier.have_null_inputs);
        let now = Some(KeptNulls { storage, have_null_inputs });
        if now != earlier
            && let Some(generator) = &mut Arc::make_mut(&mut schema).columns[at].generator
        {
            generator.kept_nulls = now;
        }
    }
    if Arc::ptr_eq(&schema, &table.schema) {
        return Ok(());
    }
    tables.set_schema(id, Arc::unwrap_or_clone(schema))
}

/// Adds what only ingest knows to a table's new schema. If its streamed rows were written under other settings than
/// the database has now, the table is copied.
pub(super) fn complete_generators(tables: &mut Tables, objects: &Objects, schema: &mut TableSchema) {
    if schema.generation_settings().next().is_none() {
        return;
    }
    let all = database_settings(objects);
    let wanted = schema.generation_settings().filter_map(|name| all.get_key_value(name));
    schema.settings = wanted.map(|(name, value)| (name.clone(), value.clone())).collect();
    let Some(table) = tables.by_id.get_mut(&schema.id) else { return };
    for column in &mut schema.columns {
        let Some(generator) = &mut column.generator else { continue };
        let Some(stored) = table.schema.position(column.number).map(|at| &table.schema.columns[at]) else {
            continue;
        };
        if let Some(earlier) = &stored.generator {
            generator.is_replaced |= earlier.is_replaced || stored.fingerprint != column.fingerprint;
            generator.kept_nulls = earlier.kept_nulls;
        }
        if stored.fingerprint != column.fingerprint {
            table.copies_for_generator = 0;
        }
    }
    let stored = &table.schema;
    let differs = |name: &str| stored.settings.get(name) != all.get(name);
    if !stored.settings.is_empty() && stored.generation_settings().any(differs) {
        tables.invalidate(schema.id, "the settings changed under which its generated columns are computed");
    }
}

/// The server's settings, and over them those of `ALTER DATABASE`. Names are in lower case.
fn database_settings(objects: &Objects) -> BTreeMap<String, String> {
    let Ok(database) = Database::of(objects) else { return BTreeMap::new() };
    // `ALTER ROLE ALL` writes the first. A row's last column is its list of settings.
    let rows = [0, database.oid].map(|oid| objects.get(&format!("{SETTINGS_CATALOG}/{oid}/0")));
    let list =
        |row: &Vec<u8>| array_elements(&serde_json::from_slice::<Vec<Option<String>>>(row).ok()?.pop()??);
    let assignments = Vec::from_iter(rows.into_iter().flatten().filter_map(list).flatten());
    let server = database.settings.iter().map(|(name, value)| (name.as_str(), value.as_str()));
    let all = server.chain(assignments.iter().filter_map(|assignment| assignment.split_once('=')));
    all.map(|(name, value)| (name.to_lowercase(), value.to_owned())).collect()
}
