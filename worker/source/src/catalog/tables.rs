//! Tables and their indexes, as the catalog describes them before their types are known.

use std::collections::BTreeMap;

use tailrace_model::{Column, IndexPart, IndexSchema, TableId, TableSchema};
use tokio_postgres::{Client, Error, Row, types::Type};

use super::{
    list,
    predicates::{FoundPredicate, PREDICATES},
    types::Types,
};

/// The tables that hold rows: those that are in `$1` or have an index in it, or all. A virtual generated column is
/// in no row, and from 18 on a stored one is streamed like any other.
const TABLES: &str = "
    SELECT c.oid, relnamespace, (SELECT nspname::text FROM pg_namespace WHERE oid = relnamespace), relname::text,
           relkind = 'm', a.*,
           (SELECT (indkey::int2[])[:indnkeyatts - 1] FROM pg_index
            WHERE indrelid = c.oid AND indisvalid AND indimmediate
              AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END LIMIT 1),
           relfilenode
    FROM pg_class c, LATERAL (
        SELECT array_agg(attnum), array_agg(attname::text), array_agg(atttypid), array_agg(attnotnull),
               array_agg(attgenerated <> '' AND current_setting('server_version_num')::int < 180000)
        FROM (SELECT * FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
                AND attgenerated <> 'v' ORDER BY attnum) sorted) a
    WHERE relkind IN ('r', 'm') AND relpersistence = 'p' AND relispopulated AND c.oid >= 12000
      AND ($1 IS NULL OR c.oid = ANY ($1 || ARRAY(SELECT indrelid FROM pg_index WHERE indexrelid = ANY ($1))))";

/// The columns that each generated column reads, if it calls a user's function. With a row trigger before
/// UPDATE, PostgreSQL computes them all each time.
const GENERATOR_INPUTS: &str = "
    SELECT adrelid, adnum, array_agg(refobjsubid::int2 ORDER BY refobjsubid) FILTER (WHERE refobjsubid NOT IN (0, adnum))
    FROM pg_attrdef a JOIN pg_depend d ON (classid, objid) = (a.tableoid, a.oid)
      OR (classid, objid, objsubid) = ('pg_class'::regclass, adrelid, adnum)
    WHERE adrelid = ANY ($1) AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = adrelid AND tgtype & 19 = 19)
    GROUP BY adrelid, adnum
    HAVING bool_or(refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass)
                   OR refclassid IN ('pg_ts_config'::regclass, 'pg_ts_dict'::regclass) AND refobjid >= 16384)";

/// A row for each key column of each index of the tables in `$1`.
const KEYS: &str = "
    SELECT indrelid, indexrelid, c.relname::text, (SELECT amname::text FROM pg_am WHERE oid = c.relam),
           indisvalid AND indisready, indisunique AND indimmediate AND indpred IS NULL,
           indkey[n], indoption[n], o.opcintype, o.is_usual,
           (SELECT collisdeterministic FROM pg_collation WHERE oid = indcollation[n]) IS NOT FALSE, indpred IS NOT NULL
    FROM pg_index, LATERAL (SELECT relname, relam FROM pg_class WHERE oid = indexrelid OFFSET 0) c,
        generate_series(0, indnkeyatts - 1) n, LATERAL (
            SELECT opcintype, opcdefault OR oid < 12000 AND opcname IN (
                'varchar_ops', 'cidr_ops', 'text_pattern_ops', 'varchar_pattern_ops', 'bpchar_pattern_ops') AS is_usual
            FROM pg_opclass WHERE oid = indclass[n] OFFSET 0) o
    WHERE indrelid = ANY ($1) AND indislive
    ORDER BY indexrelid, n";

/// The catalogs, besides those of the table itself, that decide what an index's parts are.
pub(super) const ORDERINGS: [&str; 3] = ["pg_am", "pg_collation", "pg_opclass"];

pub(super) struct FoundTable {
    /// The schema without its columns and indexes.
    pub schema: TableSchema,
    pub columns: Vec<FoundColumn>,
    pub is_materialized_view: bool,
    indexes: Vec<Index>,
}

/// The part of a [`Column`] that does not follow from its type, in a quarter of the memory.
pub(super) struct FoundColumn {
    number: i16,
    name: String,
    pub type_oid: u32,
    nullable: bool,
    pub generated: bool,
    kept_unless_changed: Option<Vec<i16>>,
}

struct Index {
    id: u32,
    name: String,
    method: String,
    is_valid: bool,
    is_unique: bool,
    keys: Vec<Key>,
    predicate: Option<FoundPredicate>,
}

struct Key {
    /// An expression has the column number 0.
    part: IndexPart,
    /// The type that its operator class is declared for.
    compared_as: u32,
    has_usual_class: bool,
    is_deterministic: bool,
}

/// Reads these tables and those of these indexes, or all tables if `relations` is `None`.
pub(super) async fn find(
    client: &Client,
    relations: Option<&[u32]>,
) -> Result<BTreeMap<TableId, FoundTable>, Error> {
    if relations.is_some_and(<[u32]>::is_empty) {
        return Ok(BTreeMap::new());
    }
    let rows = client.query_typed(TABLES, &[(&relations, Type::OID_ARRAY)]).await?;
    let mut tables: BTreeMap<_, _> =
        rows.iter().map(|row| (TableId(row.get(0)), FoundTable::of(row))).collect();
    let ids: Vec<u32> = tables.keys().map(|id| id.0).collect();
    let mut partial: Vec<u32> = Vec::new();
    for row in client.query_typed(KEYS, &[(&ids, Type::OID_ARRAY)]).await? {
        tables.entry(TableId(row.get(0))).and_modify(|table| table.add_key(&row));
        if row.get(11) {
            partial.push(row.get(1));
        }
    }
    if !partial.is_empty() {
        for row in client.query_typed(PREDICATES, &[(&partial, Type::OID_ARRAY)]).await? {
            tables.entry(TableId(row.get(0))).and_modify(|table| table.add_predicate(&row));
        }
    }
    let generating = tables.values().filter(|table| table.columns.iter().any(|column| column.generated));
    let generating: Vec<u32> = generating.map(|table| table.schema.id.0).collect();
    if !generating.is_empty() {
        for row in client.query_typed(GENERATOR_INPUTS, &[(&generating, Type::OID_ARRAY)]).await? {
            let mut columns =
                tables.get_mut(&TableId(row.get(0))).into_iter().flat_map(|table| &mut table.columns);
            if let Some(column) =
                columns.find(|column| column.generated && column.number == row.get::<_, i16>(1))
            {
                column.kept_unless_changed = Some(list(&row, 2));
            }
        }
    }
    Ok(tables)
}

impl FoundTable {
    fn of(row: &Row) -> Self {
        let columns: Vec<_> = (list(row, 5).into_iter().zip(list(row, 6)).zip(list(row, 7)))
            .zip(list::<bool>(row, 8).into_iter().zip(list(row, 9)))
            .map(|(((number, name), type_oid), (not_null, generated))| FoundColumn {
                number,
                name,
                type_oid,
                nullable: !not_null,
                generated,
                kept_unless_changed: None,
            })
            .collect();
        let mut identity: Vec<i16> = list(row, 10);
        identity.sort_unstable();
        identity.dedup();
        if columns.iter().any(|column| column.generated && identity.contains(&column.number)) {
            identity.clear();
        }
        let (id, namespace_id, namespace, name) = (TableId(row.get(0)), row.get(1), row.get(2), row.get(3));
        Self {
            schema: TableSchema {
                id,
                namespace_id,
                namespace,
                name,
                identity,
                file: row.get(11),
                ..TableSchema::default()
            },
            columns,
            is_materialized_view: row.get(4),
            indexes: Vec::new(),
        }
    }

    fn add_key(&mut self, row: &Row) {
        let (id, options): (u32, i16) = (row.get(1), row.get(7));
        let part =
            IndexPart { column: row.get(6), descending: options & 1 != 0, nulls_first: options & 2 != 0 };
        let key =
            Key { part, compared_as: row.get(8), has_usual_class: row.get(9), is_deterministic: row.get(10) };
        match self.indexes.last_mut() {
            Some(index) if index.id == id => index.keys.push(key),
            _ => self.indexes.push(Index {
                id,
                name: row.get(2),
                method: row.get(3),
                is_valid: row.get(4),
                is_unique: row.get(5),
                keys: vec![key],
                predicate: None,
            }),
        }
    }

    fn add_predicate(&mut self, row: &Row) {
        if let Some(index) = self.indexes.iter_mut().find(|index| index.id == row.get::<_, u32>(1)) {
            index.predicate = Some(FoundPredicate::of(row));
        }
    }

    /// Returns the schema with its columns and indexes, but without what follows from the columns' types.
    pub fn to_schema(&self, types: &mut Types) -> TableSchema {
        let columns = self.columns.iter().map(FoundColumn::to_column).collect();
        let mut schema = TableSchema { columns, ..self.schema.clone() };
        schema.indexes = self.indexes.iter().map(|index| index.schema(&schema, types)).collect();
        schema
    }
}

impl FoundColumn {
    fn to_column(&self) -> Column {
        Column {
            number: self.number,
            name: self.name.clone(),
            type_oid: self.type_oid,
            nullable: self.nullable,
            generated: self.generated,
            kept_unless_changed: self.kept_unless_changed.clone(),
            ..Column::default()
        }
    }
}

impl Index {
    fn schema(&self, table: &TableSchema, types: &mut Types) -> IndexSchema {
        let (mut parts, mut obstacle) = (Vec::new(), None);
        if self.method != "btree" {
            obstacle = Some(format!("it is a {} index, and nodes have only B-trees", self.method));
        } else if !self.is_valid {
            obstacle = Some("it is not valid on the primary".to_owned());
        }
        for key in &self.keys {
            obstacle =
                obstacle.or_else(|| key.obstacle(table, types).map(|what| format!("its first key {what}")));
            if obstacle.is_none() {
                parts.push(key.part);
            }
        }
        IndexSchema {
            id: self.id,
            name: self.name.clone(),
            unique: self.is_unique && obstacle.is_none(),
            predicate: self.predicate.as_ref().map(|predicate| predicate.translate(table, types)),
            unsupported: obstacle.filter(|_| parts.is_empty()),
            parts,
        }
    }
}

impl Key {
    fn obstacle(&self, table: &TableSchema, types: &mut Types) -> Option<&'static str> {
        let Some(position) = table.position(self.part.column) else { return Some("is an expression") };
        let column = &table.columns[position];
        let facts = types.facts(column.type_oid);
        // A type with no class of its own borrows one. For `varchar` that is the class of `text`.
        let borrows = !facts.has_operator_class && self.compared_as != Type::BPCHAR.oid();
        if column.generated {
            Some("is a generated column")
        } else if !(self.has_usual_class && (self.compared_as == facts.base || borrows)) {
            Some("does not use its type's default operator class")
        } else if !self.is_deterministic {
            Some("has a nondeterministic collation")
        } else {
            None
        }
    }
}
