//! The logical messages that replicas and proxies write to the primary's WAL.

use tailrace_model::Lsn;
use tokio_postgres::SimpleQueryMessage;

use crate::{
    error::{Result, parse},
    objects::NAME,
    session::SqlSession,
};

/// The query behind [`SqlSession::emit_marker`].
pub const EMIT_MARKER: &str =
    r#"SELECT pg_logical_emit_message(true, 'tailrace', '{"v":1,"marker":true}'::text)"#;

/// The message that asks for a full catalog scan. Any role may send it, which costs replicas no more than DDL does.
pub const FULL_SCAN_REQUEST: &str = r#"{"v":1,"census":true}"#;

impl SqlSession {
    /// Commits a message in a transaction of its own, and returns the message's position. Whatever an
    /// earlier snapshot saw was committed before that position.
    pub async fn emit_marker(&self) -> Result<Lsn> {
        let messages = self.simple_query(EMIT_MARKER).await?;
        let position = messages.iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.get(0),
            _ => None,
        });
        parse(position.unwrap_or_default())
    }

    /// Makes every replica scan the whole catalog before it passes the position after this call.
    pub async fn request_full_scan(&self) -> Result<()> {
        let emit = format!("SELECT pg_logical_emit_message(true, '{NAME}', '{FULL_SCAN_REQUEST}'::text)");
        Ok(self.batch_execute(&emit).await?)
    }
}
