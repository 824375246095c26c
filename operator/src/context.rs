use kube::Client;

use crate::{
    build::Images, cache::Cache, drift::DriftCheck, events::Events, server_version::ServerVersion,
    telemetry::Metrics,
};

/// The state that both reconcilers share.
pub(crate) struct Context {
    pub client: Client,
    pub server: ServerVersion,
    pub cache: Cache,
    pub drift: DriftCheck,
    pub events: Events,
    pub metrics: std::sync::Arc<Metrics>,
    pub images: Images,
    pub own_namespace: Option<String>,
}
