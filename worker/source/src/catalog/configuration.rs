//! Reads the primary's configuration files, and reads them again only after it has reloaded them.

use std::time::SystemTime;

use tailrace_model::{Delta, login_rules::LoginRules};
use tokio_postgres::Error;

use super::settings;
use crate::session::{Configuration, ServerSettings, Session};

impl Configuration {
    /// Returns the server's settings and login rules. Call it outside a transaction.
    pub async fn read(
        &mut self,
        session: &Session,
        loaded: SystemTime,
        own_defaults: i32,
    ) -> Result<(ServerSettings, Option<LoginRules>), Error> {
        let stamp = (loaded, own_defaults);
        if let (Some((since, settings)), Some((_, rules))) = (&self.settings, &self.rules)
            && *since == stamp
        {
            return Ok((settings.clone(), rules.clone()));
        }
        // Only a new session has the postmaster's present settings. Ours has to do if the primary admits no other.
        let new = if self.rules.is_some() { Session::connect(session.source()).await.ok() } else { None };
        let session = new.as_ref().unwrap_or(session);
        let rules = match &self.rules {
            Some((since, rules)) if *since == loaded => rules.clone(),
            _ => session.login_rules().await?,
        };
        let settings = settings::read(session, &self.mentioned).await?;
        (self.rules, self.settings) = (Some((loaded, rules.clone())), Some((stamp, settings.clone())));
        Ok((settings, rules))
    }

    /// Takes note of the variables that these new catalog entries name.
    pub fn note_names(&mut self, entries: &Delta<String, Vec<u8>>) {
        let known = self.mentioned.len();
        self.mentioned.extend(settings::mentioned_in(entries));
        self.settings.take_if(|_| self.mentioned.len() > known);
    }
}
