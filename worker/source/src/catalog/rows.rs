use futures::future::try_join_all;
use tailrace_model::{
    Objects,
    mirror::{LAYOUT_QUERY, Layout, object_address},
};
use tokio_postgres::{Client, Error, types::Type};

/// The addresses of the objects that no node has: other databases, TOAST relations, and whatever is in a
/// temporary schema or in ours, with its parts and the views and functions built on it.
///
/// A table or a policy that merely uses such an object stays, and fails on a node. Leaving it out would
/// hide rows from its parent, or show rows that it guards.
pub(super) async fn left_out(client: &Client) -> Result<Vec<i64>, Error> {
    let query = format!(
        "WITH RECURSIVE hidden (class, object) AS (
             SELECT tableoid, oid FROM pg_namespace WHERE nspname ~ '^(tailrace|pg_(toast_)?temp_[0-9]+)$'
           UNION
             SELECT CASE WHEN view.oid IS NULL THEN classid ELSE view.tableoid END, coalesce(view.oid, objid)
             FROM hidden
             CROSS JOIN LATERAL (SELECT * FROM pg_depend WHERE (refclassid, refobjid) = (class, object) OFFSET 0) d
             LEFT JOIN LATERAL (
                 SELECT v.tableoid, v.oid FROM pg_rewrite r JOIN pg_class v ON v.oid = ev_class
                 WHERE (r.tableoid, r.oid) = (classid, objid) AND rulename = '_RETURN' AND relkind = 'v'
                   AND deptype = 'n' AND v.oid <> object LIMIT 1) view ON true
             WHERE deptype <> 'n' OR refclassid = 'pg_namespace'::regclass OR classid = 'pg_proc'::regclass
                OR view.oid IS NOT NULL)
         SELECT ARRAY(
             SELECT {} FROM hidden
             UNION SELECT {own} FROM pg_database WHERE datname <> current_database()
             UNION SELECT {own} FROM pg_class WHERE relnamespace = 'pg_toast'::regnamespace AND oid >= 12000)",
        object_address("class", "object"),
        own = object_address("tableoid", "oid"),
    );
    client.query_one(&query, &[]).await?.try_get(0)
}

/// An entry for each row of the mirrored catalogs.
pub(super) async fn read(client: &Client, left_out: &[i64]) -> Result<Objects, Error> {
    let catalogs = client.query(LAYOUT_QUERY, &[]).await?;
    let layouts = Layout::all(catalogs.iter().map(|row| (row.get(0), row.get(1), row.get(2))));
    let entries = try_join_all(layouts.iter().map(|layout| async {
        let rows = client.query_typed(&layout.select(), &[(&left_out, Type::INT8_ARRAY)]).await?;
        rows.iter()
            .map(|row| Ok((row.try_get(0)?, row.try_get::<_, String>(1)?.into_bytes())))
            .collect::<Result<Vec<_>, Error>>()
    }));
    Ok(entries.await?.into_iter().flatten().collect())
}
