use anyhow::{Context, Result, bail};
use tokio::{
    runtime::{Builder, Runtime},
    time::timeout,
};
use tokio_postgres::{Client, NoTls, SimpleQueryMessage, error::DbError};

use crate::PATIENCE;

/// One open connection, for transactions and cursors that span steps of a test.
pub struct Session {
    client: Client,
    runtime: Runtime,
}

impl Session {
    pub fn connect(uri: &str) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let mut config: tokio_postgres::Config = uri.parse()?;
        config.options("-c TimeZone=UTC");
        let (client, connection) =
            runtime.block_on(async { timeout(PATIENCE, config.connect(NoTls)).await })??;
        runtime.spawn(connection);
        Ok(Self { client, runtime })
    }

    /// Gives access to the driver, as for the extended protocol.
    pub fn call<T>(&self, work: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>) -> Result<T> {
        let done = self.runtime.block_on(async { timeout(PATIENCE, work(&self.client)).await });
        Ok(done.context("the server did not answer")??)
    }

    /// The rows of all the statements, as text with `|` between values and `<null>` for NULL.
    pub fn rows(&self, sql: &str) -> Result<Vec<String>> {
        let messages =
            self.call(async |client| client.simple_query(sql).await).with_context(|| sql.to_owned())?;
        let rows = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(row),
            _ => None,
        });
        Ok(rows
            .map(|row| Vec::from_iter((0..row.len()).map(|at| row.get(at).unwrap_or("<null>"))).join("|"))
            .collect())
    }

    /// As [`Self::rows`], one to a line.
    pub fn sql(&self, sql: &str) -> Result<String> {
        Ok(self.rows(sql)?.join("\n"))
    }

    /// The server's error for a statement that must fail: SQLSTATE, message, detail and hint.
    pub fn refusal(&self, sql: &str) -> Result<String> {
        match self.sql(sql) {
            Ok(rows) => bail!("{sql} should have failed, but gave {rows:?}"),
            Err(error) => match server_error(&error) {
                Some(refusal) => Ok(format!("{} {refusal}", refusal.code().code())),
                None => Err(error),
            },
        }
    }
}

/// The SQLSTATE of an error that a server sent to a [`Session`].
pub fn sqlstate(error: &anyhow::Error) -> Option<&str> {
    Some(server_error(error)?.code().code())
}

fn server_error(error: &anyhow::Error) -> Option<&DbError> {
    error.downcast_ref::<tokio_postgres::Error>()?.as_db_error()
}
