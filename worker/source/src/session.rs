//! A session on the primary, with what it caches so that polling the catalog is cheap.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::{Deref, DerefMut},
    time::SystemTime,
};

use tailrace_client::{ConnectionInfo, Result, SqlSession};
use tailrace_model::login_rules::LoginRules;
use tokio::sync::{Mutex, OnceCell};
use tokio_postgres::{Error, Statement};

/// An ordinary connection to the primary that can also read the catalog, probe a slot and publish tables.
pub struct Session {
    sql: SqlSession,
    pub(crate) cache: SessionCache,
}

#[derive(Default)]
pub(crate) struct SessionCache {
    statements: Mutex<HashMap<String, Statement>>,
    pub configuration: Mutex<Configuration>,
    /// Each collation's sort order, or `None` if the primary cannot use it.
    pub sort_orders: Mutex<HashMap<u32, Option<String>>>,
    /// The classes and case of characters, by the name of the node's setting.
    pub characters: OnceCell<Vec<(&'static str, String)>>,
}

/// The server's defaults, by name.
pub(crate) type ServerSettings = BTreeMap<String, String>;

/// What was last read of the primary's configuration files.
#[derive(Default)]
pub(crate) struct Configuration {
    /// The rules, with the session's `pg_conf_load_time()` when they were read.
    pub rules: Option<(SystemTime, Option<LoginRules>)>,
    /// The settings, with that time and a hash of our role's own defaults, which can hide the server's.
    pub settings: Option<((SystemTime, i32), ServerSettings)>,
    /// The custom variables that the catalog may name.
    pub mentioned: BTreeSet<String>,
}

impl Session {
    pub async fn connect(source: &ConnectionInfo) -> Result<Self> {
        Ok(Self { sql: SqlSession::connect(source).await?, cache: SessionCache::default() })
    }

    /// Prepares a query once for the session. Nothing is evicted, so use it only for a fixed few.
    pub(crate) async fn prepare_cached(&self, query: &str) -> Result<Statement, Error> {
        let mut statements = self.cache.statements.lock().await;
        if let Some(statement) = statements.get(query) {
            return Ok(statement.clone());
        }
        let statement = self.prepare(query).await?;
        statements.insert(query.to_owned(), statement.clone());
        Ok(statement)
    }
}

impl Deref for Session {
    type Target = SqlSession;

    fn deref(&self) -> &SqlSession {
        &self.sql
    }
}

impl DerefMut for Session {
    fn deref_mut(&mut self) -> &mut SqlSession {
        &mut self.sql
    }
}
