//! A connection on which the proxy itself asks the primary, as the source's user.

use std::{io, rc::Rc, time::Duration};

use tailrace_source::{Session, Source, SourceError};
use tokio::{sync::Mutex, time::timeout};

const ANSWER_LIMIT: Duration = Duration::from_secs(5);

pub(crate) struct Control {
    source: Source,
    session: Mutex<Option<Rc<Session>>>,
}

impl Control {
    pub fn new(source: Source) -> Self {
        Self { source, session: Mutex::default() }
    }

    /// Connects if need be. `question` may be asked twice, and callers' questions are pipelined.
    pub async fn ask<T, E: Into<SourceError>>(
        &self,
        question: impl AsyncFn(&Session) -> Result<T, E>,
    ) -> Result<T, SourceError> {
        let asked = async {
            let mut session = self.connected().await?;
            let mut answer = question(&session).await;
            if answer.is_err() && session.is_closed() {
                session = self.connected().await?;
                answer = question(&session).await;
            }
            answer.map_err(Into::into)
        };
        timeout(ANSWER_LIMIT, asked).await.unwrap_or_else(|_| {
            self.forget();
            Err(SourceError::disconnected(io::ErrorKind::TimedOut.into()))
        })
    }

    /// The next question gets a new connection.
    pub fn forget(&self) {
        if let Ok(mut session) = self.session.try_lock() {
            *session = None;
        }
    }

    async fn connected(&self) -> Result<Rc<Session>, SourceError> {
        let mut kept = self.session.lock().await;
        match &*kept {
            Some(session) if !session.is_closed() => Ok(session.clone()),
            _ => Ok(kept.insert(Rc::new(self.source.connect().await?)).clone()),
        }
    }
}
