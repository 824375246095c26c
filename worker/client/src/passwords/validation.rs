//! Stops accepting a password from the file once the primary has another.
//!
//! If a role's hash can be read, the hash counts and the file does not. Any other role's password is checked by logging
//! in at the primary. The check is repeated whenever the statistics show a write to `pg_authid`, which is all that we
//! can see of a password change without the right to read that catalog.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use tokio::time::Instant;
use tokio_postgres::{Client, Error, types::Type};

use super::{Password, Passwords};
use crate::{
    access::Access,
    error::{ErrorKind, PgError},
};

const PAUSE: Duration = Duration::from_millis(500);
const LOGINS_AT_ONCE: usize = 4;

/// Changes when a login may have another outcome. Without statistics, it changes once a minute.
const STAMP: &str = "
    concat_ws(' ', pg_stat_get_tuples_inserted('pg_authid'::regclass), pg_stat_get_tuples_updated('pg_authid'::regclass),
              pg_postmaster_start_time(), pg_conf_load_time(),
              CASE WHEN NOT current_setting('track_counts')::bool THEN date_trunc('minute', now()) END)";

#[derive(Default)]
pub(super) struct Validation {
    /// When the passwords were last checked, and which they were.
    last_check: Option<(Instant, Passwords)>,
    /// By role.
    outcomes: BTreeMap<String, Outcome>,
}

struct Outcome {
    password: Arc<Password>,
    stamp: String,
    is_accepted: bool,
}

impl Validation {
    /// Returns the listed passwords that the primary accepts.
    pub async fn keep_valid<F: Future<Output = Result<(), PgError>>>(
        &mut self,
        client: &Client,
        access: Access,
        listed: Passwords,
        try_login: impl Fn(String, Arc<Password>) -> F,
    ) -> Result<Passwords, Error> {
        let is_recent =
            self.last_check.as_ref().is_some_and(|(at, known)| at.elapsed() < PAUSE && *known == listed);
        if !is_recent && !listed.is_empty() {
            self.check(client, access, &listed, try_login).await?;
            self.last_check = Some((Instant::now(), listed.clone()));
        }
        let counts = |(role, password): &(String, Arc<Password>)| {
            self.outcomes.get(role).is_some_and(|known| known.is_accepted && known.password == *password)
        };
        Ok(listed.into_iter().filter(counts).collect())
    }

    async fn check<F: Future<Output = Result<(), PgError>>>(
        &mut self,
        client: &Client,
        access: Access,
        listed: &Passwords,
        try_login: impl Fn(String, Arc<Password>) -> F,
    ) -> Result<(), Error> {
        let query = format!(
            "SELECT rolname::text, {STAMP} FROM {} r WHERE rolname = ANY ($1) AND rolcanlogin AND rolpassword IS NULL",
            access.roles()
        );
        let rows = client.query_typed(&query, &[(&Vec::from_iter(listed.keys()), Type::TEXT_ARRAY)]).await?;
        let stamps: BTreeMap<String, String> = rows.iter().map(|row| (row.get(0), row.get(1))).collect();
        self.outcomes.retain(|role, _| stamps.contains_key(role));
        let mut due = Vec::new();
        for (role, stamp) in stamps {
            let Some(password) = listed.get(&role) else { continue };
            if !self
                .outcomes
                .get(&role)
                .is_some_and(|known| known.stamp == stamp && known.password == *password)
            {
                due.push((role, password.clone(), stamp));
            }
        }
        for batch in due.chunks(LOGINS_AT_ONCE) {
            let logins = Vec::from_iter(
                batch.iter().map(|(role, password, _)| try_login(role.clone(), password.clone())),
            );
            for ((role, password, stamp), tried) in batch.iter().cloned().zip(join_all(logins).await) {
                let was_refused = self
                    .outcomes
                    .get(&role)
                    .is_some_and(|known| !known.is_accepted && known.password == password);
                match &tried {
                    // The next check continues from here.
                    Err(error) if error.is_transient() => return Ok(()),
                    Err(error) if !was_refused && error.kind() == ErrorKind::Password => {
                        tracing::warn!(
                            "the password of {role:?} does not count, since the primary refuses it"
                        );
                    }
                    Err(error) if !was_refused => tracing::warn!(
                        "the password of {role:?} does not count, since it cannot be tried on the primary: {}",
                        error.problem().cause
                    ),
                    _ => {}
                }
                self.outcomes.insert(role, Outcome { password, stamp, is_accepted: tried.is_ok() });
            }
        }
        Ok(())
    }
}
