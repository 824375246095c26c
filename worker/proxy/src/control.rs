//! A connection for the proxy's own queries to the primary, as the source's user.

use std::{cell::RefCell, collections::HashMap, io, rc::Rc, time::Duration};

use tailrace_client::{ConnectionInfo, PgError, SqlSession};
use tokio::{sync::Mutex, time::timeout};
use tokio_postgres::{Row, Statement, types::ToSql};

const ANSWER_LIMIT: Duration = Duration::from_secs(5);

pub(crate) struct Control {
    source: ConnectionInfo,
    session: Mutex<Option<Rc<PreparedSession>>>,
}

struct PreparedSession {
    session: SqlSession,
    prepared: RefCell<HashMap<&'static str, Statement>>,
}

impl Control {
    pub fn new(source: ConnectionInfo) -> Self {
        Self { source, session: Mutex::default() }
    }

    /// Runs `question`, and connects first if need be. It may run twice, and concurrent callers are pipelined.
    pub async fn ask<T, E: Into<PgError>>(
        &self,
        question: impl AsyncFn(&SqlSession) -> Result<T, E>,
    ) -> Result<T, PgError> {
        self.with_connection(async |connection: &PreparedSession| question(&connection.session).await).await
    }

    /// Runs a frequent query that returns one row. It is prepared once for each connection.
    pub async fn ask_prepared(
        &self,
        sql: &'static str,
        values: &[&(dyn ToSql + Sync)],
    ) -> Result<Row, PgError> {
        self.with_connection(async |connection: &PreparedSession| {
            let known = connection.prepared.borrow().get(sql).cloned();
            let statement = match known {
                Some(statement) => statement,
                None => connection.session.prepare(sql).await?,
            };
            connection.prepared.borrow_mut().entry(sql).or_insert_with(|| statement.clone());
            connection.session.query_one(&statement, values).await
        })
        .await
    }

    async fn with_connection<T, E: Into<PgError>>(
        &self,
        question: impl AsyncFn(&PreparedSession) -> Result<T, E>,
    ) -> Result<T, PgError> {
        let asked = async {
            let mut connection = self.connected().await?;
            let mut answer = question(&connection).await;
            if answer.is_err() && connection.session.is_closed() {
                connection = self.connected().await?;
                answer = question(&connection).await;
            }
            answer.map_err(Into::into)
        };
        timeout(ANSWER_LIMIT, asked).await.unwrap_or_else(|_| {
            self.forget();
            Err(PgError::disconnected(io::ErrorKind::TimedOut.into()))
        })
    }

    /// Drops the connection, so that the next query opens a new one.
    pub fn forget(&self) {
        if let Ok(mut session) = self.session.try_lock() {
            *session = None;
        }
    }

    async fn connected(&self) -> Result<Rc<PreparedSession>, PgError> {
        let mut kept = self.session.lock().await;
        match &*kept {
            Some(connection) if !connection.session.is_closed() => Ok(connection.clone()),
            _ => {
                let connection = PreparedSession {
                    session: SqlSession::connect(&self.source).await?,
                    prepared: RefCell::default(),
                };
                Ok(kept.insert(Rc::new(connection)).clone())
            }
        }
    }
}
