use futures::future::try_join_all;
use tailrace_model::{
    Objects,
    mirror::{LAYOUT_QUERY, Layout},
};
use tokio_postgres::{Client, Error, types::Type};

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
