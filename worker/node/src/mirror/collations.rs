//! Refuses the collations under which this machine sorts otherwise than the primary.

use anyhow::{Result, bail};
use tailrace_model::mirror::{DEFAULT_COLLATION, Database, sort_order_query};
use tokio_postgres::{Client, Transaction};

use crate::failure::{Failure, sorts_otherwise};

/// Disables a collation. It then fails wherever it is used, and is listed, like one whose locale is not installed.
const DISABLE: &str = "
    UPDATE pg_collation
    SET collprovider = 'c', collversion = NULL, collcollate = coalesce(collcollate, collname) || $2::text,
        collctype = coalesce(collcollate, collname) || $2::text
    WHERE oid = $1 AND strpos(concat(collcollate), $2) = 0";

pub(super) async fn check_default(client: &Client, database: &Database) -> Result<(), Failure> {
    let here = client.query_typed_one(&sort_order_query(r#"pg_catalog."default""#), &[]).await?;
    if database.sort_orders.get(&DEFAULT_COLLATION) != Some(&here.try_get(0)?) {
        return Err(match database.sorting_library() {
            Some(_) => Failure::OrderDiffers { locale: database.locale_name().to_owned() },
            None => sorts_otherwise(database, "the order differs").into(),
        });
    }
    Ok(())
}

/// Disables the other collations that sort otherwise here. Call it once the rows of `pg_collation` are written.
pub(super) async fn check_others(transaction: &mut Transaction<'_>, database: &Database) -> Result<()> {
    for (&collation, on_primary) in database.sort_orders.iter().filter(|(oid, _)| **oid != DEFAULT_COLLATION)
    {
        let name = "SELECT oid::regcollation::text FROM pg_collation WHERE oid = $1";
        let Some(name) = transaction.query_opt(name, &[&collation]).await? else { continue };
        let attempt = transaction.transaction().await?;
        let here = attempt.query_typed_one(&sort_order_query(name.try_get(0)?), &[]).await;
        attempt.rollback().await?;
        match here {
            Ok(here) if here.try_get::<_, &str>(0)? == on_primary => {}
            Err(error) if error.as_db_error().is_none() => bail!(error),
            // Also if its locale is missing: one that is installed later would be used without a comparison.
            _ => _ = transaction.execute(DISABLE, &[&collation, &" as the primary sorts it"]).await?,
        }
    }
    Ok(())
}
