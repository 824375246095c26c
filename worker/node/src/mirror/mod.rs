//! Brings the node's catalog to the primary's, by writing its rows.
//!
//! The rows are a state that the primary had, and they are written in one transaction, so clients see one
//! schema or the next and their order does not matter. Nobody sees them before the commit, so the locks that
//! DDL would hold are taken just before it. No DDL runs, and so none of the users' code.

mod caches;
mod changes;
mod collations;
mod files;
mod history;
mod locks;
mod rows;
mod statistics;
#[cfg(test)]
mod tests;

use std::time::Duration;

use anyhow::{Result, anyhow};
use tailrace_model::{
    Delta, Objects,
    mirror::{Database, Layout},
};
use tailrace_store::failpoint::{self, Step};
use tokio_postgres::{Client, error::SqlState, types::Type};

use self::{changes::Changes, locks::Locker};
use crate::{
    failure::Failure,
    postgres::{AccessRules, Baseline, PrimarySettings, Server},
};

/// How long queries may keep a schema change waiting: a standby's default.
const GRACE: Duration = Duration::from_secs(30);

/// Autovacuum is off, so the catalog is vacuumed and analyzed after this many rows have changed.
const ROWS_PER_VACUUM: usize = 20_000;

/// Leaves the planner nothing but index lookups, whose cost does not grow with the catalog.
const ROW_BY_ROW: &str = "SET LOCAL enable_nestloop = on; SET LOCAL enable_hashjoin = off;
                          SET LOCAL enable_mergejoin = off; SET LOCAL enable_seqscan = off";

pub(crate) struct Mirror {
    client: Client,
    locker: Locker,
    layouts: Vec<Layout>,
    /// What the node's catalog holds.
    applied: Objects,
    database: Database,
    refuses_order: bool,
    primary_settings: PrimarySettings,
    access_rules: AccessRules,
    rows_since_vacuum: usize,
}

impl Mirror {
    pub(crate) async fn connect(server: &Server) -> Result<Self, Failure> {
        let (client, second) = tokio::try_join!(server.connect(), server.connect())?;
        if !server.refuses_order() {
            collations::check_default(&client, server.database()).await?;
        }
        let Baseline { layouts, entries: mut applied } = server.take_baseline()?;
        for layout in layouts.iter().filter(|layout| layout.catalog.name == Baseline::PER_NODE_CATALOG) {
            let rows =
                client.query_typed(&layout.select(), &[(&Vec::<i64>::new(), Type::INT8_ARRAY)]).await?;
            applied.extend(rows.iter().map(|row| (row.get(0), row.get::<_, String>(1).into_bytes())));
        }
        Ok(Self {
            locker: Locker::new(&client, second, GRACE).await?,
            client,
            layouts,
            applied,
            database: server.database().clone(),
            refuses_order: server.refuses_order(),
            primary_settings: server.primary_settings(),
            access_rules: server.access_rules(),
            rows_since_vacuum: 0,
        })
    }

    /// Applies a difference or, if it is `complete`, a whole catalog.
    /// Calls `before_commit` once, when no query is using a relation that changes and none can start to.
    pub(crate) async fn apply(
        &mut self,
        mut delta: Delta<String, Vec<u8>>,
        complete: bool,
        before_commit: impl FnOnce() + Send,
    ) -> Result<(), Failure> {
        changes::reduce(&mut delta, &self.applied, complete);
        if let Some((key, value)) = delta.get_key_value("database") {
            self.follow_database(Database::of(&[(key.clone(), value.clone().unwrap_or_default())].into())?)
                .await?;
        }
        let changes = Changes::new(&self.layouts, &self.applied, &delta)?;

        let mut transaction = self.client.transaction().await?;
        if changes.are_few() {
            transaction.batch_execute(ROW_BY_ROW).await?;
        }
        let to_lock = locks::relations_to_lock(&transaction, &changes, &self.applied).await?;
        let stored = files::Touched::before_writing(&transaction, &changes).await?;
        rows::write(&transaction, &changes, &self.database).await?;
        if delta.contains_key("database") || changes.of("pg_collation").is_some() {
            collations::check_others(&mut transaction, &self.database).await?;
        }
        stored.after_writing(&mut transaction).await?;
        let history_rows = history::write(&transaction, &delta).await?;
        caches::invalidate(&transaction, &changes).await?;
        let statistics_rows = statistics::write(&transaction, &self.applied, &delta).await?;
        self.locker.lock(&mut transaction, &to_lock).await?;
        before_commit();
        failpoint::before(Step::NodeCatalogCommit);
        transaction.commit().await?;
        failpoint::after(Step::NodeCatalogCommit);

        self.rows_since_vacuum += changes.len() + history_rows + statistics_rows;
        for (key, value) in delta {
            match value {
                Some(value) => self.applied.insert(key, value),
                None => self.applied.remove(&key),
            };
        }
        Ok(())
    }

    async fn follow_database(&mut self, database: Database) -> Result<(), Failure> {
        let Database { name, settings, sort_orders, login_rules, .. } = database.clone();
        if database != (Database { name, settings, sort_orders, login_rules, ..self.database.clone() }) {
            let cause = anyhow!(
                "the primary's database has been replaced by another, so this node has to start again"
            );
            return Err(cause.into());
        }
        if !self.refuses_order && database.sort_orders != self.database.sort_orders {
            collations::check_default(&self.client, &database).await?;
        }
        if (&database.settings, &database.login_rules)
            != (&self.database.settings, &self.database.login_rules)
        {
            self.access_rules.follow(database.login_rules.as_ref())?;
            self.primary_settings.write(&database.settings)?;
            self.client.batch_execute("SELECT pg_reload_conf()").await?;
        }
        self.database = database;
        Ok(())
    }

    pub(crate) async fn vacuum_if_due(&mut self) -> Result<()> {
        if self.rows_since_vacuum < ROWS_PER_VACUUM {
            return Ok(());
        }
        self.rows_since_vacuum = 0;
        let catalogs =
            self.layouts.iter().map(|layout| layout.catalog.name).chain([history::TABLE, statistics::TABLE]);
        let catalogs = Vec::from_iter(catalogs).join(", ");
        // A client's open cursor on a catalog can hold it up for good. What is left waits for the next time.
        self.client.batch_execute("SET statement_timeout = '5s'").await?;
        let vacuumed = self.client.batch_execute(&format!("VACUUM (ANALYZE, TRUNCATE off) {catalogs}")).await;
        self.client.batch_execute("RESET statement_timeout").await?;
        match vacuumed {
            Err(error) if error.code() != Some(&SqlState::QUERY_CANCELED) => Err(error.into()),
            _ => Ok(()),
        }
    }
}

/// An error without its detail, which can quote a whole row, password and all.
fn without_detail(error: tokio_postgres::Error) -> anyhow::Error {
    match error.as_db_error() {
        Some(refusal) => anyhow!("{}", refusal.message()),
        None => error.into(),
    }
}
