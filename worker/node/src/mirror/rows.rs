//! Writes the primary's catalog rows into the node's catalogs.

use std::borrow::Cow;

use anyhow::{Context, Result};
use tailrace_model::mirror::{CatalogColumn, Database, Layout, raw_text};
use tokio_postgres::{Transaction, types::Type};

use super::{
    changes::{CatalogChanges, Changes, RowChange},
    without_detail,
};

/// The values of the columns that are the node's own. `wanted` is the primary's row, and `was` is the row
/// that it replaces, if any.
struct LocalColumns {
    catalog: &'static str,
    /// When `was` describes the same file as `wanted`.
    replaces: Option<&'static str>,
    values: &'static [(&'static str, &'static str)],
}

const LOCAL_COLUMNS: &[LocalColumns] = &[
    LocalColumns { catalog: "pg_attribute", replaces: None, values: &[("atthasmissing", "false")] },
    LocalColumns { catalog: "pg_index", replaces: None, values: &[("indcheckxmin", "false")] },
    LocalColumns {
        catalog: "pg_database",
        replaces: Some("was.oid = wanted.oid"),
        values: &[
            ("datfrozenxid", "was.datfrozenxid"),
            ("datminmxid", "was.datminmxid"),
            ("dattablespace", "was.dattablespace"),
            ("dathasloginevt", "false"),
        ],
    },
    LocalColumns {
        catalog: "pg_class",
        replaces: Some(
            "was.oid = wanted.oid AND was.relkind = wanted.relkind AND wanted.relam IN (0, was.relam)",
        ),
        values: &[
            (
                "relam",
                "coalesce(was.relam, CASE WHEN wanted.relkind IN ('r', 'm')
                     THEN (SELECT oid FROM pg_am WHERE amname = 'tailrace')
                     WHEN wanted.relkind = 't' THEN (SELECT oid FROM pg_am WHERE amname = 'heap') ELSE wanted.relam END)",
            ),
            (
                "relfilenode",
                "coalesce(was.relfilenode, CASE WHEN wanted.relkind IN ('r', 'm', 'i', 'S', 't')
                     THEN pg_nextoid('pg_class', 'oid', 'pg_class_oid_index') ELSE 0 END)",
            ),
            ("reltablespace", "coalesce(was.reltablespace, 0)"),
            ("relpages", "coalesce(was.relpages, 0)"),
            ("reltuples", "coalesce(was.reltuples, -1)"),
            ("relallvisible", "coalesce(was.relallvisible, 0)"),
            ("relallfrozen", "coalesce(was.relallfrozen, 0)"),
            ("reltoastrelid", "coalesce(was.reltoastrelid, 0)"),
            ("relrewrite", "0"),
            ("relfrozenxid", "coalesce(was.relfrozenxid, '0')"),
            ("relminmxid", "coalesce(was.relminmxid, '0')"),
        ],
    },
];

pub(super) async fn write(
    transaction: &Transaction<'_>,
    changes: &Changes<'_>,
    database: &Database,
) -> Result<()> {
    // From 18 on, planning with an operator calls the handler of each access method that lists it. So our own
    // statements need those lists to be the first to go and the last to come.
    let operators = changes.of("pg_amop");
    let halves = |half: for<'a> fn(&RowChange<'a>) -> RowChange<'a>| {
        operators.map(|it| CatalogChanges { layout: it.layout, rows: it.rows.iter().map(half).collect() })
    };
    let gone = halves(|row| RowChange { before: row.before, after: None });
    let new = halves(|row| RowChange { before: None, after: row.after });
    let others = changes.catalogs.iter().filter(|it| it.layout.catalog.name != "pg_amop");
    for catalog in Vec::from_iter(gone.iter().chain(others).chain(&new)) {
        write_catalog(transaction, catalog, database).await?;
    }
    Ok(())
}

async fn write_catalog(
    transaction: &Transaction<'_>,
    changes: &CatalogChanges<'_>,
    database: &Database,
) -> Result<()> {
    let is_raw = raw_text::is_raw(changes.layout.catalog.name, database.encoding == "UTF8");
    let bytes = |entry| {
        if is_raw { Cow::Owned(raw_text::unescape(entry)) } else { Cow::Borrowed(str::as_bytes(entry)) }
    };
    let before: Vec<Cow<[u8]>> = changes.rows.iter().filter_map(|row| row.before).map(bytes).collect();
    let after: Vec<Cow<[u8]>> = changes.rows.iter().filter_map(|row| row.after).map(bytes).collect();
    let statement = statement(changes.layout, if is_raw { "SQL_ASCII" } else { "UTF8" });
    transaction
        .query_typed(&statement, &[(&before, Type::BYTEA_ARRAY), (&after, Type::BYTEA_ARRAY)])
        .await
        .map_err(without_detail)
        .with_context(|| format!("cannot mirror {}", changes.layout.catalog.name))?;
    Ok(())
}

/// Deletes the rows in `$1`, then inserts those in `$2`. An update could not swap two names. It is one
/// statement because the next one might need a row that is replaced.
fn statement(layout: &Layout, encoding: &str) -> String {
    let (catalog, key) = (layout.catalog.name, layout.catalog.key);
    let local = LOCAL_COLUMNS.iter().find(|local| local.catalog == catalog);
    let local_values = local.iter().flat_map(|local| local.values);
    let local_values = Vec::from_iter(local_values.copied().filter(|(name, _)| layout.has_column(name)));
    let (returned, join) = match local.and_then(|local| local.replaces) {
        Some(condition) => ("c.*", format!("LEFT JOIN was ON {condition}")),
        None => ("1", String::new()),
    };

    let parsed =
        || layout.columns.iter().enumerate().map(|(at, column)| (column.name.as_str(), parse(column, at)));
    let same_key =
        parsed().filter(|(name, _)| key.contains(name)).map(|(name, value)| format!("c.{name} = {value}"));
    let same_key = same_key.collect::<Vec<_>>().join(" AND ");
    let wanted = parsed().map(|(name, value)| format!("{value} AS {name}")).collect::<Vec<_>>().join(", ");
    let (names, values): (Vec<_>, Vec<_>) = parsed()
        .filter(|(name, _)| local_values.iter().all(|(local, _)| local != name))
        .map(|(name, _)| (name, format!("wanted.{name}")))
        .chain(local_values.iter().map(|&(name, value)| (name, value.to_owned())))
        .unzip();
    let (names, values) = (names.join(", "), values.join(", "));
    // The OFFSET has each entry parsed once, and not for each column.
    let [before, after] = ["$1", "$2"].map(|list| {
        format!(
            "(SELECT convert_from(raw, '{encoding}')::jsonb FROM unnest({list}) raw OFFSET 0) given (entry)"
        )
    });
    format!(
        "WITH was AS (
             DELETE FROM {catalog} c USING {before} WHERE {same_key} RETURNING {returned})
         INSERT INTO {catalog} ({names}) SELECT {values}
         FROM (SELECT {wanted} FROM {after}) wanted {join}
         WHERE (SELECT count(*) FROM was) >= 0"
    )
}

fn parse(column: &CatalogColumn, position: usize) -> String {
    let text = format!("(entry ->> {position})");
    match column.type_name.as_str() {
        "aclitem[]" => format!("tailrace.mirror_acl({text})"),
        "pg_node_tree" => format!("tailrace.mirror_node_tree(textout({text}))"),
        "regproc" => format!("{text}::oid::regproc"),
        type_name => format!("{text}::{type_name}"),
    }
}
