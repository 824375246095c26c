//! The state that all of a proxy's sessions share.

use std::rc::Rc;

use tailrace_model::proxy::ProxySettings;
use tailrace_proto::ServerCertificate;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::{
    cancel::Cancellers,
    control::Control,
    definitions::Definitions,
    hba::Rules,
    metrics::Metrics,
    position::Positions,
    profile::{Profile, Profiles, REFRESH_LIMIT, SessionDefaults},
    servers::{Failure, LeaseRequest, Nodes, Server},
    sql::Analyzer,
};

pub(crate) struct Proxy {
    pub settings: ProxySettings,
    pub database: String,
    pub certificate: Option<ServerCertificate>,
    pub require_tls: bool,
    pub primary: Rc<Server>,
    pub nodes: Nodes,
    pub positions: Positions,
    /// For queries about roles and functions. Positions have their own connection, so that these never delay them.
    pub catalog: Control,
    pub definitions: Definitions,
    pub profiles: Profiles,
    pub rules: Rules,
    pub analyzer: Analyzer,
    pub cancellers: Cancellers,
    pub metrics: Metrics,
    pub shutdown: CancellationToken,
}

impl Proxy {
    /// Reads a profile's defaults from the primary. The first time, this also has the primary check the user and the
    /// startup parameters.
    pub async fn read_defaults(&self, profile: &Rc<Profile>) -> Result<Rc<SessionDefaults>, Failure> {
        let (loaded_at, earlier) = (self.positions.loaded_at(), profile.defaults());
        let code = self.definitions.since(&self.catalog, Instant::now()).await.unwrap_or_default();
        let request =
            LeaseRequest { profile, is_checked: false, settings: &Rc::default(), owner: &Rc::default() };
        let mut lease = self.primary.lease(&request, self.settings.pool_timeout.0).await?;
        let defaults = Rc::new(lease.connection.read_defaults(&code.variables, earlier.as_deref()).await?);
        lease.release();
        profile.set_defaults(defaults.clone(), earlier.as_deref(), loaded_at);
        Ok(defaults)
    }

    /// Reads a profile's defaults again, after the primary has reloaded its configuration.
    pub async fn refresh_defaults(&self, profile: &Rc<Profile>) {
        profile.refresh_began.set(Some(Instant::now()));
        if let Ok(Ok(_)) = timeout(REFRESH_LIMIT, self.read_defaults(profile)).await {
            profile.refresh_began.set(None);
        }
    }
}
