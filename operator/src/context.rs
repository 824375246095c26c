use kube::Client;

use crate::{
    build::Images, cache::Cache, drift::Settled, events::Events, server_version::ServerVersion,
    telemetry::Metrics,
};

/// What both reconcilers work with.
pub(crate) struct Context {
    pub client: Client,
    pub server: ServerVersion,
    pub cache: Cache,
    pub settled: Settled,
    pub events: Events,
    pub metrics: std::sync::Arc<Metrics>,
    pub images: Images,
    pub own_namespace: Option<String>,
}
