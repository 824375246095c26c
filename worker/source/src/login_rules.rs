//! Reads the primary's `pg_hba.conf`. The view shows the file and not what is in force, so it is read once for each
//! time that the configuration is loaded.

use std::time::SystemTime;

use tailrace_model::{
    Objects, Problem,
    login_rules::{Doubt, FileLine, LoginRules, OwnConnection},
    mirror::Database,
};
use tokio_postgres::Error;

use crate::{Session, install::ServerFile};

/// `None` if they cannot be read. It must run outside a transaction.
pub(crate) async fn read(session: &Session) -> Result<Option<LoginRules>, Error> {
    const OWN: &str = "
        SELECT pg_conf_load_time(), convert_to(session_user::text, getdatabaseencoding()),
               inet_client_addr(), inet_server_addr(),
               (SELECT ssl FROM pg_stat_get_activity(pg_backend_pid())) IS TRUE";
    let Some(mut lines) = ServerFile::LoginRules.read::<Vec<FileLine>>(session).await? else {
        return Ok(None);
    };
    let quoted: Vec<Vec<String>> = ServerFile::QuotedLoginNames.read(session).await?.unwrap_or_default();
    lines.iter_mut().zip(quoted).for_each(|(line, quoted)| line.quoted = quoted);
    let is_newer = ServerFile::LoginRulesAreNewer.read(session).await?.unwrap_or(false);
    let row = session.query_typed_one(OWN, &[]).await?;
    let loaded_at: SystemTime = row.try_get(0)?;
    let own = OwnConnection {
        user: String::from_utf8_lossy(row.try_get(1)?).into_owned(),
        client: row.try_get(2)?,
        server: row.try_get(3)?,
        is_encrypted: row.try_get(4)?,
    };
    Ok(Some(LoginRules::new(&lines, is_newer, loaded_at, &own)))
}

impl Session {
    /// The primary's rules, unless they cannot be read. It must run outside a transaction.
    pub async fn login_rules(&self) -> Result<Option<LoginRules>, Error> {
        read(self).await
    }
}

/// The rules that were last known to be in force, which outlast a file that is not.
#[derive(Default)]
pub(crate) struct RulesInForce(Option<LoginRules>);

impl RulesInForce {
    pub fn stored_in(objects: &Objects) -> Self {
        Self(Database::of(objects).ok().and_then(|database| database.login_rules))
    }

    /// The database's entry, with the earlier rules if they still hold.
    pub fn entry(&mut self, database: &Database) -> (String, Vec<u8>) {
        let rules = database.login_rules.clone().map(|rules| rules.or_earlier(self.0.as_ref()));
        if let Some(doubt) = rules.as_ref().filter(|_| rules != self.0).and_then(|rules| rules.doubt) {
            let Problem { cause, fix } = problem_of(doubt);
            tracing::warn!("{cause}. {fix}");
        }
        self.0.clone_from(&rules);
        Database { login_rules: rules, ..database.clone() }.entry()
    }
}

pub(crate) fn problem_of(doubt: Doubt) -> Problem {
    let (state, fix) = match doubt {
        Doubt::HasErrors => ("has errors", "Correct the lines that pg_hba_file_rules marks, and run"),
        Doubt::NotLoadedYet => ("has been written since it was loaded", "Run"),
    };
    Problem::new(
        format!(
            "the primary's pg_hba.conf {state}, so the rules in force are unknown, and nodes admit only the source's user"
        ),
        format!("{fix} SELECT pg_reload_conf() on the primary."),
    )
}
