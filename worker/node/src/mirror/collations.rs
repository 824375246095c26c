//! Refuses the collations under which this machine sorts otherwise than the primary.

use std::fmt;

use anyhow::{Result, bail};
use tailrace_model::{
    Problem,
    mirror::{DEFAULT_COLLATION, Database, sort_order_query},
};
use tokio_postgres::{Client, Transaction};

/// It then fails wherever it is used, and is listed, as a collation whose locale is not installed.
const DISABLE: &str = "
    UPDATE pg_collation
    SET collprovider = 'c', collversion = NULL, collcollate = coalesce(collcollate, collname) || $2::text,
        collctype = coalesce(collcollate, collname) || $2::text
    WHERE oid = $1 AND strpos(concat(collcollate), $2) = 0";

/// The default collation, of this locale, is among them. The node has to start again, and refuse that order.
#[derive(Debug)]
pub(crate) struct OrderDiffers(String);

impl fmt::Display for OrderDiffers {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "this machine sorts the locale {} otherwise than the primary, so the node refuses queries that order text. \
             To serve those too, run it on a system with the primary's version of the C library or of ICU.",
            self.0
        )
    }
}

impl std::error::Error for OrderDiffers {}

pub(super) async fn check_default(client: &Client, database: &Database) -> Result<()> {
    let here = client.query_typed_one(&sort_order_query(r#"pg_catalog."default""#), &[]).await?;
    if database.sort_orders.get(&DEFAULT_COLLATION) != Some(&here.try_get(0)?) {
        match database.sorting_library() {
            Some(_) => bail!(OrderDiffers(database.locale_name().to_owned())),
            None => bail!(sorts_otherwise(database, "the order differs")),
        }
    }
    Ok(())
}

/// To be called once the rows of `pg_collation` are written.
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

pub(crate) fn sorts_otherwise(database: &Database, why: &str) -> Problem {
    Problem::new(
        format!(
            "This machine cannot sort text as the primary does, in the locale {}: {why}",
            database.locale_name()
        ),
        "Install the primary's locale here, which on Debian and Ubuntu is in the package locales-all. If it is \
         installed, run the node on a system with the primary's version of the C library or of ICU.",
    )
}
