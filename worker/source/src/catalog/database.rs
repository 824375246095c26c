use std::{
    collections::{BTreeMap, hash_map::Entry},
    time::SystemTime,
};

use tailrace_model::mirror::{
    DEFAULT_COLLATION, Database, FORMAT, HAS_LARGE_OBJECTS, LOCALE_COLUMNS, MIRRORED_SETTINGS,
    sort_order_query,
};
use tokio_postgres::{Error, SimpleQueryMessage, types::Type};

use super::memo::prepared;
use crate::Session;

/// The sources of a setting that hold for every session.
const SERVER_WIDE: &[&str] =
    &["default", "environment variable", "configuration file", "command line", "override"];

/// It must run outside a transaction.
pub(super) async fn read(session: &Session) -> Result<Database, Error> {
    // A database's name is in no encoding. We logged in with it, so it is UTF-8.
    let query = format!(
        "SELECT (current_setting('server_version_num')::int / 10000)::oid, oid,
                convert_to(datname::text, getdatabaseencoding()), getdatabaseencoding()::text,
                ARRAY(SELECT to_jsonb(d) ->> name FROM unnest('{{{}}}'::text[]) name),
                EXISTS (SELECT FROM pg_largeobject_metadata), pg_conf_load_time(),
                ARRAY(SELECT DISTINCT refobjid FROM pg_depend
                      WHERE refclassid = 'pg_collation'::regclass AND deptype = 'n'
                      -- Nothing is recorded to depend on `unicode`.
                      UNION SELECT oid FROM pg_collation WHERE collname = 'unicode' AND collprovider = 'i')
         FROM pg_database d WHERE datname = current_database()",
        LOCALE_COLUMNS.join(",")
    );
    let row = session.query_one(&prepared(session, &query).await?, &[]).await?;
    let locale = LOCALE_COLUMNS.iter().zip(row.try_get::<_, Vec<Option<String>>>(4)?);
    let loaded: SystemTime = row.try_get(6)?;
    let mut known = session.memo.settings.lock().await;
    let mut settings = match &*known {
        Some((since, settings)) if *since == loaded => settings.clone(),
        _ => known.insert((loaded, settings(session).await?)).1.clone(),
    };
    settings.insert(HAS_LARGE_OBJECTS.to_owned(), row.try_get::<_, bool>(5)?.to_string());
    Ok(Database {
        format: FORMAT,
        major_version: row.try_get(0)?,
        oid: row.try_get(1)?,
        name: String::from_utf8_lossy(row.try_get(2)?).into_owned(),
        encoding: row.try_get(3)?,
        locale: locale.filter_map(|(column, value)| Some(((*column).to_owned(), value?))).collect(),
        sort_orders: sort_orders(session, row.try_get(7)?).await?,
        settings,
    })
}

/// An order lasts as long as the session, which has loaded its library.
async fn sort_orders(session: &Session, in_use: Vec<u32>) -> Result<BTreeMap<u32, String>, Error> {
    let (mut known, mut orders) = (session.memo.sort_orders.lock().await, BTreeMap::new());
    known.retain(|collation, _| *collation == DEFAULT_COLLATION || in_use.contains(collation));
    for collation in in_use.into_iter().chain([DEFAULT_COLLATION]) {
        if let Entry::Vacant(place) = known.entry(collation) {
            let name = format!("SELECT {collation}::oid::regcollation::text");
            let name = session.query_typed_one(&name, &[]).await?;
            place.insert(match session.query_typed_one(&sort_order_query(name.try_get(0)?), &[]).await {
                Ok(order) => order.try_get(0)?,
                Err(error) if error.as_db_error().is_some() && collation != DEFAULT_COLLATION => None,
                Err(error) => return Err(error),
            });
        }
        orders.extend(known[&collation].clone().map(|order| (collation, order)));
    }
    Ok(orders)
}

/// The server's defaults. Our role, the database or the connection may have its own value for a setting, which
/// must not reach other sessions. Then the configuration files are asked, or it is left to PostgreSQL's default.
async fn settings(client: &Session) -> Result<BTreeMap<String, String>, Error> {
    // Only a reset tells where a default came from. It lasts for these statements, which are one transaction.
    // Once the search path is reset, no name may be left to it.
    let script = format!(
        "SELECT FROM unnest('{{{}}}'::text[]) name WHERE set_config(name, NULL, true) IS NULL;
         SELECT name, setting, source FROM pg_catalog.pg_settings",
        MIRRORED_SETTINGS.join(",")
    );
    let (mut settings, mut overridden) = (BTreeMap::new(), Vec::new());
    for message in client.simple_query(&script).await? {
        let SimpleQueryMessage::Row(row) = message else { continue };
        let [name, value, source] = [0, 1, 2].map(|column| row.get(column).unwrap_or_default().to_owned());
        if !MIRRORED_SETTINGS.contains(&name.as_str()) {
            continue;
        }
        if SERVER_WIDE.contains(&source.as_str()) {
            settings.insert(name, value);
        } else {
            overridden.push(name);
        }
    }
    if !overridden.is_empty() && client.access().await?.configuration_files {
        let query = "SELECT wanted, setting FROM pg_file_settings, unnest($1) wanted
                     WHERE applied AND lower(name) = lower(wanted)";
        let rows = client.query_typed(query, &[(&overridden, Type::TEXT_ARRAY)]).await?;
        settings.extend(rows.iter().map(|row| (row.get(0), row.get(1))));
    }
    Ok(settings)
}
