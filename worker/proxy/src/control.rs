//! A connection on which the proxy itself asks the primary, as the source's user.

use std::{cell::RefCell, collections::HashMap, io, rc::Rc, time::Duration};

use tailrace_client::{ConnectionInfo, PgError, SqlSession};
use tokio::{sync::Mutex, time::timeout};
use tokio_postgres::{Row, Statement, types::ToSql};

const ANSWER_LIMIT: Duration = Duration::from_secs(5);

pub(crate) struct Control {
    source: ConnectionInfo,
    session: Mutex<Option<Rc<Link>>>,
}

struct Link {
    session: SqlSession,
    prepared: RefCell<HashMap<&'static str, Statement>>,
}

impl Control {
    pub fn new(source: ConnectionInfo) -> Self {
        Self { source, session: Mutex::default() }
    }

    /// Connects if need be. `question` may be asked twice, and callers' questions are pipelined.
    pub async fn ask<T, E: Into<PgError>>(
        &self,
        question: impl AsyncFn(&SqlSession) -> Result<T, E>,
    ) -> Result<T, PgError> {
        self.with_link(async |link: &Link| question(&link.session).await).await
    }

    /// For a frequent query with one row, which is planned once for each connection.
    pub async fn ask_prepared(
        &self,
        sql: &'static str,
        values: &[&(dyn ToSql + Sync)],
    ) -> Result<Row, PgError> {
        self.with_link(async |link: &Link| {
            let known = link.prepared.borrow().get(sql).cloned();
            let statement = match known {
                Some(statement) => statement,
                None => link.session.prepare(sql).await?,
            };
            link.prepared.borrow_mut().entry(sql).or_insert_with(|| statement.clone());
            link.session.query_one(&statement, values).await
        })
        .await
    }

    async fn with_link<T, E: Into<PgError>>(
        &self,
        question: impl AsyncFn(&Link) -> Result<T, E>,
    ) -> Result<T, PgError> {
        let asked = async {
            let mut link = self.connected().await?;
            let mut answer = question(&link).await;
            if answer.is_err() && link.session.is_closed() {
                link = self.connected().await?;
                answer = question(&link).await;
            }
            answer.map_err(Into::into)
        };
        timeout(ANSWER_LIMIT, asked).await.unwrap_or_else(|_| {
            self.forget();
            Err(PgError::disconnected(io::ErrorKind::TimedOut.into()))
        })
    }

    /// The next question gets a new connection.
    pub fn forget(&self) {
        if let Ok(mut session) = self.session.try_lock() {
            *session = None;
        }
    }

    async fn connected(&self) -> Result<Rc<Link>, PgError> {
        let mut kept = self.session.lock().await;
        match &*kept {
            Some(link) if !link.session.is_closed() => Ok(link.clone()),
            _ => {
                let link =
                    Link { session: SqlSession::connect(&self.source).await?, prepared: RefCell::default() };
                Ok(kept.insert(Rc::new(link)).clone())
            }
        }
    }
}
