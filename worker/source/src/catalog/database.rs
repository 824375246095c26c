use std::{
    collections::{BTreeMap, hash_map::Entry},
    time::SystemTime,
};

use tailrace_model::mirror::{
    DEFAULT_COLLATION, Database, FORMAT, HAS_LARGE_OBJECTS, LOCALE_COLUMNS, UNFOLLOWED, sort_order_query,
};
use tokio_postgres::Error;

use super::{characters, memo::prepared, settings::OWN_DEFAULTS};
use crate::{
    Session,
    unfollowed::{self, IS_POSSIBLE},
};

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
                      UNION SELECT oid FROM pg_collation WHERE collname = 'unicode' AND collprovider = 'i'),
                hashtext(ARRAY({OWN_DEFAULTS})::text), {IS_POSSIBLE}
         FROM pg_database d WHERE datname = current_database()",
        LOCALE_COLUMNS.join(",")
    );
    let row = session.query_one(&prepared(session, &query).await?, &[]).await?;
    let locale = LOCALE_COLUMNS.iter().zip(row.try_get::<_, Vec<Option<String>>>(4)?);
    let loaded: SystemTime = row.try_get(6)?;
    let (mut settings, login_rules) =
        session.memo.configuration.lock().await.read(session, loaded, row.try_get(8)?).await?;
    settings.insert(HAS_LARGE_OBJECTS.to_owned(), row.try_get::<_, bool>(5)?.to_string());
    let obstacle = if row.try_get(9)? { unfollowed::obstacle(session).await? } else { None };
    settings.insert(UNFOLLOWED.to_owned(), obstacle.map(|it| it.problem().cause).unwrap_or_default());
    let mut database = Database {
        format: FORMAT,
        major_version: row.try_get(0)?,
        oid: row.try_get(1)?,
        name: String::from_utf8_lossy(row.try_get(2)?).into_owned(),
        encoding: row.try_get(3)?,
        locale: locale.filter_map(|(column, value)| Some(((*column).to_owned(), value?))).collect(),
        sort_orders: sort_orders(session, row.try_get(7)?).await?,
        settings,
        login_rules,
    };
    characters::add(session, &mut database).await?;
    Ok(database)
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
