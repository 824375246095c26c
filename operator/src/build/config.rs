use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::ResourceExt;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tailrace_model::Settings;

use super::{digest, namespace, nodes::POSTGRES, owned_metadata};
use crate::{
    credentials::{AUTHORITY_KEY, Data, data},
    names,
    resources::ReplicaDatabase,
};

pub(super) const CONFIG_KEY: &str = "config.yaml";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');

fn config_text(settings: &Settings) -> String {
    serde_yaml_ng::to_string(settings).expect("settings are plain data")
}

/// Of those that take a restart. Ingest follows the graphs in its mounted file.
pub(crate) fn settings_digest(replica: &ReplicaDatabase) -> String {
    digest(&[config_text(&Settings { graphs: Vec::new(), ..replica.spec.worker_settings() }).as_bytes()])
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

/// What applications need. `database` and `uri` are left out until the database is known, so that a pod that
/// refers to them waits and does not start with a wrong one.
pub(crate) fn connection(replica: &ReplicaDatabase, database: Option<&str>, authorities: &str) -> Secret {
    let host = names::read_host(&replica.name_any(), &namespace(replica));
    let port = POSTGRES.number.to_string();
    let mut entries = data([("host", &host), ("port", &port), (AUTHORITY_KEY, authorities)]);
    if let Some(database) = database {
        let uri =
            format!("postgresql://{host}:{port}/{}?sslmode=require", utf8_percent_encode(database, ESCAPED));
        entries.extend(data([("database", database), ("uri", &uri)]));
    }
    secret(replica, names::connection, entries)
}
