//! Tells sessions what to forget when the transaction commits.
//!
//! Why none keeps a stale description. Writing a row invalidates the caches of that row, and for `pg_class`
//! and `pg_attribute` its relation's description. The other catalogs that a description is built from are
//! listed here. What one says of partitions depends on the whole family, so a change there invalidates all.

use std::collections::BTreeSet;

use anyhow::Result;
use tokio_postgres::{Transaction, types::Type};

use super::changes::{Changes, Row};

/// Each catalog with the column that names the relation that its rows describe.
const PARTS_OF_RELATIONS: &[(&str, &str)] = &[
    ("pg_attrdef", "adrelid"),
    ("pg_constraint", "conrelid"),
    ("pg_foreign_table", "ftrelid"),
    ("pg_index", "indrelid"),
    ("pg_policy", "polrelid"),
    ("pg_rewrite", "ev_class"),
    ("pg_statistic_ext", "stxrelid"),
    ("pg_trigger", "tgrelid"),
];

/// Sends the invalidations that these changes need. Cached statements are planned again even if nothing has changed,
/// since an index may have become ready.
pub(super) async fn invalidate(transaction: &Transaction<'_>, changes: &Changes<'_>) -> Result<()> {
    if !changes.are_few() || changes_a_family(changes)? {
        return Ok(transaction.batch_execute("SELECT tailrace.mirror_invalidate(0)").await?);
    }
    let mut relations = BTreeSet::new();
    for (catalog, column) in PARTS_OF_RELATIONS {
        let Some(changes) = changes.of(catalog) else { continue };
        for row in changes.rows.iter().flat_map(|row| [row.before, row.after]).flatten() {
            relations.insert(Row::parse(changes.layout, row)?.oid(column)?);
        }
    }
    let invalidate = "SELECT tailrace.mirror_replan()
                      UNION ALL SELECT tailrace.mirror_invalidate(oid) FROM pg_class WHERE oid = ANY ($1)";
    transaction.query_typed(invalidate, &[(&Vec::from_iter(relations), Type::OID_ARRAY)]).await?;
    Ok(())
}

fn changes_a_family(changes: &Changes<'_>) -> Result<bool> {
    if changes.of("pg_inherits").is_some() || changes.of("pg_partitioned_table").is_some() {
        return Ok(true);
    }
    // A partition that is detached and attached again can differ in nothing but its bounds.
    let Some(classes) = changes.of("pg_class") else { return Ok(false) };
    for (before, after) in classes.rows.iter().filter_map(|row| row.before.zip(row.after)) {
        let (before, after) = (Row::parse(classes.layout, before)?, Row::parse(classes.layout, after)?);
        if before.text("relpartbound") != after.text("relpartbound") {
            return Ok(true);
        }
    }
    Ok(false)
}
