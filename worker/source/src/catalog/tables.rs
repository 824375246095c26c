//! The shape of each table's rows.

use std::collections::{BTreeSet, HashMap};

use sha2::{Digest, Sha256};
use tailrace_model::{Column, Encoding, TableId, TableSchema, WireFormat, mirror::object_address};
use tokio_postgres::{Client, Error, types::Type};

use super::types::{Types, names_stamp};

/// For each generated column's table, a stamp of its expressions and of all that they could call.
///
/// PostgreSQL does not record what a function's body calls, so any function whose name is in it counts.
const GENERATORS: &str = "
    WITH RECURSIVE used (relation, class, object) AS (
        SELECT adrelid, d.tableoid, d.oid
        FROM pg_attrdef d JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum) WHERE attgenerated <> ''
      UNION
        SELECT relation, next.* FROM used, LATERAL (
            SELECT refclassid, refobjid FROM pg_depend WHERE (classid, objid) = (class, object)
              AND refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass, 'pg_ts_config'::regclass,
                                 'pg_ts_dict'::regclass)
          UNION ALL
            SELECT callee.tableoid, callee.oid FROM pg_proc caller, pg_proc callee
            WHERE class = 'pg_proc'::regclass AND caller.oid = object AND caller.probin IS NULL
              AND callee.oid >= 16384 AND strpos(lower(caller.prosrc), lower(callee.proname)) > 0
              AND (SELECT nspname !~ '^pg_temp_' FROM pg_namespace WHERE oid = callee.pronamespace)) next)
    SELECT relation, array_agg((object, CASE class
        WHEN 'pg_attrdef'::regclass THEN (SELECT xmin::text FROM pg_attrdef WHERE oid = object)
        WHEN 'pg_proc'::regclass THEN (SELECT xmin::text FROM pg_proc WHERE oid = object)
        WHEN 'pg_ts_dict'::regclass THEN (SELECT xmin::text FROM pg_ts_dict WHERE oid = object)
        WHEN 'pg_ts_config'::regclass THEN (SELECT array_agg(xmin::text ORDER BY maptokentype, mapseqno)::text
                                            FROM pg_ts_config_map WHERE mapcfg = object)
        END)::text ORDER BY class, object)::text
    FROM used GROUP BY relation";

/// A table as the catalog describes it, before the wire format is known.
struct Found {
    schema: TableSchema,
    is_materialized_view: bool,
}

/// The tables that hold rows, by OID, and the format in which all of them can be streamed.
pub(super) async fn read(
    client: &Client,
    left_out: &[i64],
    at_least: WireFormat,
) -> Result<(Vec<TableSchema>, WireFormat), Error> {
    let found = find(client, left_out).await?;
    let columns = found.iter().flat_map(|table| &table.schema.columns);
    let used: BTreeSet<u32> = columns.map(|column| column.type_oid).collect();
    let mut types = Types::read(client, &Vec::from_iter(used)).await?;
    let generators: HashMap<u32, String> =
        client.query_typed(GENERATORS, &[]).await?.iter().map(|row| (row.get(0), row.get(1))).collect();

    let published = found.iter().filter(|table| !table.is_materialized_view && !table.schema.is_system());
    let stops_binary_stream = published
        .flat_map(|table| &table.schema.columns)
        .filter(|column| !column.generated)
        .map(|column| types.facts(column.type_oid))
        .any(|facts| facts.sends && !facts.is_binary);
    let format = if stops_binary_stream { WireFormat::Text } else { at_least };

    let mut name_stamps = HashMap::new();
    let mut tables = Vec::with_capacity(found.len());
    for Found { mut schema, .. } in found {
        let mut fingerprint =
            Sha256::new_with_prefix(generators.get(&schema.id.0).map_or("", String::as_str));
        for column in &mut schema.columns {
            let facts = types.facts(column.type_oid);
            column.encoding = Encoding::of(facts.base, facts.is_binary, format);
            fingerprint.update(&facts.stamp);
            for &names in facts.names.iter().filter(|_| column.encoding == Encoding::Printed) {
                if !name_stamps.contains_key(names) {
                    name_stamps.insert(names, names_stamp(client, names).await?);
                }
                fingerprint.update(&name_stamps[names]);
            }
        }
        schema.fingerprint = hex::encode(&fingerprint.finalize()[..16]);
        tables.push(schema);
    }
    Ok((tables, format))
}

async fn find(client: &Client, left_out: &[i64]) -> Result<Vec<Found>, Error> {
    let query = format!(
        "SELECT c.oid, nspname::text, relname::text, relkind = 'm', a.*,
                (SELECT (indkey::int2[])[:indnkeyatts - 1] FROM pg_index
                 WHERE indrelid = c.oid AND indisprimary AND indimmediate AND (relreplident <> 'i' OR indisreplident))
         FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace, LATERAL (
             SELECT array_agg(attnum), array_agg(attname::text), array_agg(atttypid), array_agg(attgenerated <> '')
             FROM (SELECT * FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
                   ORDER BY attnum) sorted) a
         WHERE relkind IN ('r', 'm') AND relpersistence = 'p' AND relispopulated AND c.oid >= 12000
           AND ({} = ANY ($1)) IS NOT TRUE
         ORDER BY c.oid",
        object_address("c.tableoid", "c.oid")
    );
    let rows = client.query_typed(&query, &[(&left_out, Type::INT8_ARRAY)]).await?;
    Ok(rows.iter().map(table_of).collect())
}

fn table_of(row: &tokio_postgres::Row) -> Found {
    fn list<'a, T: tokio_postgres::types::FromSql<'a>>(row: &'a tokio_postgres::Row, index: usize) -> Vec<T> {
        row.get::<_, Option<Vec<T>>>(index).unwrap_or_default()
    }
    let columns: Vec<Column> = (list(row, 4).into_iter().zip(list(row, 5)))
        .zip(list(row, 6).into_iter().zip(list(row, 7)))
        .map(|((number, name), (type_oid, generated))| Column {
            number,
            name,
            type_oid,
            encoding: Encoding::Printed,
            generated,
        })
        .collect();
    let streamed = |number| columns.iter().position(|column| column.number == number && !column.generated);
    let key = list::<i16>(row, 8).into_iter().map(streamed).collect::<Option<_>>().unwrap_or_default();
    let (id, namespace, name) = (TableId(row.get(0)), row.get(1), row.get(2));
    Found {
        schema: TableSchema { id, namespace, name, columns, key, fingerprint: String::new() },
        is_materialized_view: row.get(3),
    }
}
