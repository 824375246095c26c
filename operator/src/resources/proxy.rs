use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tailrace_model::proxy::ProxySettings;

use super::Pods;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Proxy {
    /// How many proxies to run. Each uses one core at most.
    #[schemars(range(min = 0))]
    pub replicas: i32,
    #[serde(flatten)]
    pub pods: Pods,
    #[serde(flatten)]
    pub settings: ProxySettings,
}

impl Default for Proxy {
    fn default() -> Self {
        Self { replicas: 1, pods: Pods::default(), settings: ProxySettings::default() }
    }
}
