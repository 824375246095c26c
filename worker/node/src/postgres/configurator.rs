//! Administers a running server through a session of its own: applies new settings and certificates, and drains its
//! clients.

use std::{convert::Infallible, sync::Arc, time::Duration};

use anyhow::Result;
use parking_lot::Mutex;
use tailrace_model::{Settings, mirror::AGENT_ROLE};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tokio_postgres::Client;
use tracing::{info, warn};

use super::{AccessRules, ClientTls, NodeDir, Server, parameters, programs::Programs};
use crate::failure::Failure;

const CERTIFICATE_CHECK_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
const DRAIN_LIMIT: Duration = Duration::from_secs(15);
const DRAIN_INTERVAL: Duration = Duration::from_millis(25);

/// Counts the clients, and ends those that are idle. One that was busy within a second may be amid a series of
/// statements.
const END_IDLE_CLIENTS: &str = "
    SELECT count(*),
           count(pg_terminate_backend(pid)) FILTER (WHERE state = 'idle' AND state_change < now() - interval '1s')
    FROM pg_stat_activity WHERE backend_type = 'client backend' AND usename IS DISTINCT FROM $1";

pub(crate) struct Configurator {
    session: Client,
    node_dir: Arc<NodeDir>,
    programs: Programs,
    access_rules: AccessRules,
}

impl Configurator {
    pub(crate) async fn connect(server: &Server, node_dir: Arc<NodeDir>) -> Result<Self, Failure> {
        let (programs, access_rules) = (server.programs().clone(), server.access_rules());
        Ok(Self { session: server.connect().await?, node_dir, programs, access_rules })
    }

    /// Applies each change of the settings. What it cannot apply leaves the server as it was, and is tried again.
    pub(crate) async fn follow_settings(
        &self,
        mut settings: watch::Receiver<Settings>,
        first: Settings,
    ) -> Infallible {
        // `None` after a failure, which may have left either value in the file.
        let (mut requires_tls, mut chosen) = (Some(first.require_tls), Some(first.postgresql));
        let (mut tls_error, mut parameters_error) = (None, None);
        while !matches!(timeout(RETRY_INTERVAL, settings.changed()).await, Ok(Err(_))) {
            let new = settings.borrow_and_update().clone();
            if requires_tls != Some(new.require_tls) {
                let written = self.access_rules.require_tls(new.require_tls);
                let is_applied = self.reload("requireTls", written, &mut tls_error).await;
                requires_tls = is_applied.then_some(new.require_tls);
            }
            if chosen.as_ref() != Some(&new.postgresql) {
                let written = parameters::write(&self.programs, &self.node_dir, &new.postgresql).await;
                let is_applied = self.reload("postgresql.parameters", written, &mut parameters_error).await;
                chosen = is_applied.then_some(new.postgresql);
            }
        }
        std::future::pending().await
    }

    pub(crate) async fn follow_certificate(&self, tls: Option<&Mutex<ClientTls>>) -> Infallible {
        let Some(tls) = tls else { return std::future::pending().await };
        let (mut is_due, mut failure) = (false, None);
        loop {
            sleep(CERTIFICATE_CHECK_INTERVAL).await;
            is_due |= tls.lock().look_again();
            if is_due {
                let written = tls.lock().write(&self.node_dir).map_err(Failure::from);
                is_due = !self.reload("certificate for clients", written, &mut failure).await;
            }
        }
    }

    /// Reloads the server's configuration, and returns false if that or the writing failed. `last_failure` keeps a
    /// failure that repeats from being logged again.
    async fn reload(
        &self,
        what: &str,
        written: Result<(), Failure>,
        last_failure: &mut Option<String>,
    ) -> bool {
        let reloaded = async {
            written?;
            Ok::<_, Failure>(self.session.batch_execute("SELECT pg_reload_conf()").await?)
        };
        let failure = reloaded.await.err().map(|error| error.to_string());
        match &failure {
            None => info!("PostgreSQL has been given the new {what}"),
            Some(cause) if failure != *last_failure => {
                warn!("the node goes on without the new {what}: {cause}")
            }
            Some(_) => {}
        }
        *last_failure = failure;
        last_failure.is_none()
    }

    /// Returns when no client is left, or their time is up. The server must be refusing new ones.
    pub(crate) async fn drain(&self) -> Result<()> {
        let end_clients = async {
            while self.session.query_one(END_IDLE_CLIENTS, &[&AGENT_ROLE]).await?.get::<_, i64>(0) > 0 {
                sleep(DRAIN_INTERVAL).await;
            }
            Ok(())
        };
        timeout(DRAIN_LIMIT, end_clients).await.unwrap_or_else(|_| {
            info!("ending the sessions that are still busy after {DRAIN_LIMIT:?}");
            Ok(())
        })
    }
}
