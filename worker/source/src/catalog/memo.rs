use std::collections::HashMap;

use tokio::sync::{Mutex, OnceCell};
use tokio_postgres::{Error, Statement};

use super::configuration::Configuration;
use crate::Session;

/// What a session keeps so that polling the catalog is cheap.
#[derive(Default)]
pub(crate) struct Memo {
    statements: Mutex<HashMap<String, Statement>>,
    pub(super) configuration: Mutex<Configuration>,
    /// By collation. `None` for one that the primary cannot use.
    pub(super) sort_orders: Mutex<HashMap<u32, Option<String>>>,
    /// By the name of the node's setting.
    pub(super) characters: OnceCell<Vec<(&'static str, String)>>,
}

/// `query` is one of a fixed few.
pub(super) async fn prepared(session: &Session, query: &str) -> Result<Statement, Error> {
    let mut statements = session.memo.statements.lock().await;
    if let Some(statement) = statements.get(query) {
        return Ok(statement.clone());
    }
    let statement = session.prepare(query).await?;
    statements.insert(query.to_owned(), statement.clone());
    Ok(statement)
}
