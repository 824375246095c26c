//! Reads the database's own properties: its encoding, locale, sort orders and settings.

use std::{
    collections::{BTreeMap, hash_map::Entry},
    time::SystemTime,
};

use tailrace_model::mirror::{
    DEFAULT_COLLATION, Database, FORMAT, HAS_LARGE_OBJECTS, LOCALE_COLUMNS, UNFOLLOWED, sort_order_query,
};
use tokio_postgres::{Error, Row};

use super::{characters, settings::OWN_DEFAULTS};
use crate::{
    Session,
    unfollowed::{self, IS_POSSIBLE},
};

/// Reads the database's version, name, encoding and locale, and the order of its default collation.
pub(crate) async fn read_locale(session: &Session) -> Result<Database, Error> {
    let query = format!(
        "SELECT {}, ({}) FROM pg_database d WHERE datname = current_database()",
        locale_columns(),
        sort_order_query(r#"pg_catalog."default""#),
    );
    let row = session.query_typed_one(&query, &[]).await?;
    Ok(Database { sort_orders: [(DEFAULT_COLLATION, row.try_get(5)?)].into(), ..with_locale(&row)? })
}

/// Returns five columns of `pg_database d`, for [`with_locale`].
fn locale_columns() -> String {
    // A database's name is in no encoding. We logged in with it, so it is UTF-8.
    format!(
        "(current_setting('server_version_num')::int / 10000)::oid, oid,
         convert_to(datname::text, getdatabaseencoding()), getdatabaseencoding()::text,
         ARRAY(SELECT to_jsonb(d) ->> name FROM unnest('{{{}}}'::text[]) name)",
        LOCALE_COLUMNS.join(",")
    )
}

/// Builds a database without sort orders, settings or rules, from a row that begins with [`locale_columns`].
fn with_locale(row: &Row) -> Result<Database, Error> {
    let locale = LOCALE_COLUMNS.iter().zip(row.try_get::<_, Vec<Option<String>>>(4)?);
    Ok(Database {
        format: FORMAT,
        major_version: row.try_get(0)?,
        oid: row.try_get(1)?,
        name: String::from_utf8_lossy(row.try_get(2)?).into_owned(),
        encoding: row.try_get(3)?,
        locale: locale.filter_map(|(column, value)| Some(((*column).to_owned(), value?))).collect(),
        sort_orders: BTreeMap::new(),
        settings: BTreeMap::new(),
        login_rules: None,
    })
}

/// Reads all that nodes need of the database. Call it outside a transaction.
pub(super) async fn read(session: &Session) -> Result<Database, Error> {
    let query = format!(
        "SELECT {},
                EXISTS (SELECT FROM pg_largeobject_metadata), pg_conf_load_time(),
                ARRAY(SELECT DISTINCT refobjid FROM pg_depend
                      WHERE refclassid = 'pg_collation'::regclass AND deptype = 'n'
                      -- Nothing is recorded to depend on `unicode`.
                      UNION SELECT oid FROM pg_collation WHERE collname = 'unicode' AND collprovider = 'i'),
                hashtext(ARRAY({OWN_DEFAULTS})::text), {IS_POSSIBLE}
         FROM pg_database d WHERE datname = current_database()",
        locale_columns()
    );
    let row = session.query_one(&session.prepare_cached(&query).await?, &[]).await?;
    let loaded: SystemTime = row.try_get(6)?;
    let (mut settings, login_rules) =
        session.cache.configuration.lock().await.read(session, loaded, row.try_get(8)?).await?;
    settings.insert(HAS_LARGE_OBJECTS.to_owned(), row.try_get::<_, bool>(5)?.to_string());
    let obstacle = if row.try_get(9)? { unfollowed::obstacle(session).await? } else { None };
    settings.insert(UNFOLLOWED.to_owned(), obstacle.map(|it| it.problem().cause).unwrap_or_default());
    let sort_orders = sort_orders(session, row.try_get(7)?).await?;
    let mut database = Database { sort_orders, settings, login_rules, ..with_locale(&row)? };
    characters::add(session, &mut database).await?;
    Ok(database)
}

/// Returns the sort order of each collation in use. They are cached, since a session keeps the libraries that it has
/// loaded.
async fn sort_orders(session: &Session, in_use: Vec<u32>) -> Result<BTreeMap<u32, String>, Error> {
    let (mut known, mut commands) = (session.cache.sort_orders.lock().await, BTreeMap::new());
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
        commands.extend(known[&collation].clone().map(|order| (collation, order)));
    }
    Ok(commands)
}
