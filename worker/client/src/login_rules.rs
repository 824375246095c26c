//! Reads the primary's `pg_hba.conf`. The view shows the file and not what is in force, so it is read once for each
//! time that the configuration is loaded.

use std::time::SystemTime;

use tailrace_model::login_rules::{FileLine, LoginRules, OwnConnection};
use tokio_postgres::Error;

use crate::{server_files::ServerFile, session::SqlSession};

impl SqlSession {
    /// Returns the primary's rules, or `None` if they cannot be read. Call it outside a transaction.
    pub async fn login_rules(&self) -> Result<Option<LoginRules>, Error> {
        const OWN: &str = "
            SELECT pg_conf_load_time(), convert_to(session_user::text, getdatabaseencoding()),
                   inet_client_addr(), inet_server_addr(),
                   (SELECT ssl FROM pg_stat_get_activity(pg_backend_pid())) IS TRUE";
        let Some(mut lines) = ServerFile::LoginRules.read::<Vec<FileLine>>(self).await? else {
            return Ok(None);
        };
        let quoted: Vec<Vec<String>> = ServerFile::QuotedLoginNames.read(self).await?.unwrap_or_default();
        lines.iter_mut().zip(quoted).for_each(|(line, quoted)| line.quoted = quoted);
        let is_newer = ServerFile::LoginRulesAreNewer.read(self).await?.unwrap_or(false);
        let row = self.query_typed_one(OWN, &[]).await?;
        let loaded_at: SystemTime = row.try_get(0)?;
        let own = OwnConnection {
            user: String::from_utf8_lossy(row.try_get(1)?).into_owned(),
            client: row.try_get(2)?,
            server: row.try_get(3)?,
            is_encrypted: row.try_get(4)?,
        };
        Ok(Some(LoginRules::new(&lines, is_newer, loaded_at, &own)))
    }
}
