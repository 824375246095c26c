//! The ConfigMap with the workers' settings, and the Secrets.

use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::ResourceExt;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tailrace_model::Settings;

use super::{namespace, nodes::POSTGRES, owned_metadata};
use crate::{
    credentials::{AUTHORITY_KEY, Data, data},
    digest::digest,
    names,
    resources::ReplicaDatabase,
};

pub(super) const CONFIG_KEY: &str = "config.yaml";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');

fn config_text(settings: &Settings) -> String {
    serde_yaml_ng::to_string(settings).expect("settings are plain data")
}

/// Digests the settings that need a restart. Graphs do not: ingest reloads them from its mounted file.
pub(crate) fn settings_digest(replica: &ReplicaDatabase) -> String {
    let settings =
        Settings { graphs: Vec::new(), proxy: Default::default(), ..replica.spec.worker_settings() };
    digest(&[config_text(&settings).as_bytes()])
}

/// Digests only the settings that a proxy reads, since replacing a proxy ends its clients' sessions.
pub(crate) fn proxy_settings_digest(replica: &ReplicaDatabase) -> String {
    let Settings { proxy, require_tls, .. } = replica.spec.worker_settings();
    digest(&[config_text(&Settings { proxy, require_tls, ..Settings::default() }).as_bytes()])
}

pub(crate) fn config_map(replica: &ReplicaDatabase) -> ConfigMap {
    ConfigMap {
        metadata: owned_metadata(replica, names::config),
        data: Some([(CONFIG_KEY.into(), config_text(&replica.spec.worker_settings()))].into()),
        ..Default::default()
    }
}

pub(crate) fn secret(replica: &ReplicaDatabase, name: fn(&str) -> String, data: Data) -> Secret {
    Secret { metadata: owned_metadata(replica, name), data: Some(data), ..Default::default() }
}

/// Builds the Secret with applications' connection details. `database` and `uri` are left out until the database is
/// known, so that a pod that refers to them waits instead of starting with a wrong one.
pub(crate) fn connection(replica: &ReplicaDatabase, database: Option<&str>, authorities: &str) -> Secret {
    let (name, namespace, port) = (replica.name_any(), namespace(replica), POSTGRES.number.to_string());
    let mut entries = data([("port", &port), (AUTHORITY_KEY, authorities)]);
    entries.extend(database.map(|database| data([("database", database)])).unwrap_or_default());
    let proxy =
        replica.spec.proxy.is_some().then(|| ("rw-host", "rw-uri", names::write_host(&name, &namespace)));
    for (host_key, uri_key, host) in
        [("host", "uri", names::read_host(&name, &namespace))].into_iter().chain(proxy)
    {
        entries.extend(data([(host_key, &host)]));
        if let Some(database) = database.map(|database| utf8_percent_encode(database, ESCAPED)) {
            entries
                .extend(data([(uri_key, &format!("postgresql://{host}:{port}/{database}?sslmode=require"))]));
        }
    }
    secret(replica, names::connection, entries)
}
