//! Keeps the rules of the primary's `pg_hba.conf` up to date.

use std::time::{Duration, SystemTime};

use tailrace_client::{PgError, SqlSession};
use tailrace_model::login_rules::LoginRules;
use tokio::{sync::Mutex, time::sleep};

use crate::{control::Control, position::Positions};

const INTERVAL: Duration = Duration::from_millis(500);

/// The rules, if they can be read, with the primary's `pg_conf_load_time()` when they were.
#[derive(Default)]
pub(crate) struct Rules(Mutex<(Option<LoginRules>, Option<SystemTime>)>);

impl Rules {
    /// Reads the rules soon after each reload, since the file may be edited again before the next login.
    pub async fn follow(&self, positions: &Positions, control: &Control) {
        loop {
            if let Some(loaded_at) = positions.loaded_at() {
                let _ = self.in_force(control, loaded_at).await;
            }
            sleep(INTERVAL).await;
        }
    }

    /// Returns the rules, and reads them again first if they are older than `loaded_at`.
    pub async fn in_force(
        &self,
        control: &Control,
        loaded_at: SystemTime,
    ) -> Result<Option<LoginRules>, PgError> {
        let (rules, read_for) = &mut *self.0.lock().await;
        if read_for.is_none_or(|at| at < loaded_at) {
            let found = control.ask(async |session: &SqlSession| session.login_rules().await).await?;
            *rules = found.map(|found| found.or_earlier(rules.as_ref()));
            *read_for = Some(loaded_at);
        }
        Ok(rules.clone())
    }
}
