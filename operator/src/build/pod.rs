//! What the pods of all roles have in common. They meet the Pod Security level `restricted`.

use k8s_openapi::{
    api::core::v1::{
        Capabilities, ConfigMapVolumeSource, Container, ContainerPort, EmptyDirVolumeSource, EnvVar,
        EnvVarSource, HTTPGetAction, KeyToPath, Lifecycle, LocalObjectReference, PodSecurityContext, PodSpec,
        PodTemplateSpec, Probe, ResourceRequirements, SeccompProfile, SecretKeySelector, SecretVolumeSource,
        SecurityContext, TopologySpreadConstraint, Volume, VolumeMount,
    },
    apimachinery::pkg::{api::resource::Quantity, apis::meta::v1::ObjectMeta, util::intstr::IntOrString},
};
use kube::ResourceExt;

use super::{Images, config::CONFIG_KEY, namespace, pods_of, role_metadata};
use crate::{
    credentials::TOKEN_KEY,
    labels::{self, Labels, Role},
    names,
    resources::ReplicaDatabase,
};

/// The user `postgres`, as the Containerfile makes it.
const POSTGRES_UID: i64 = 999;
pub(crate) const METRICS: Port = Port { name: "metrics", number: 9187 };
/// The worker's folder is one below, since a volume's root belongs to root and may hold `lost+found`.
const DATA_MOUNT: &str = "/var/lib/tailrace";
pub(super) const CREDENTIALS_MOUNT: &str = "/etc/tailrace/credentials";
const PASSWORDS_MOUNT: &str = "/etc/tailrace/passwords";
const CONFIG_MOUNT: &str = "/etc/tailrace/config";
/// A node or a proxy waits 5 s for its Service to forget it, and a worker takes up to 25 s to stop.
const GRACE_SECONDS: i64 = 40;

#[derive(Clone, Copy)]
pub(crate) struct Port {
    pub name: &'static str,
    pub number: i32,
}

impl Port {
    pub(super) fn listen_address(self) -> String {
        format!("0.0.0.0:{}", self.number)
    }

    fn declared(self) -> ContainerPort {
        ContainerPort {
            name: Some(self.name.into()),
            container_port: self.number,
            protocol: Some("TCP".into()),
            ..Default::default()
        }
    }
}

/// Digests of what a process reads only at its start. When one changes, the pods are replaced.
pub(crate) struct Inputs {
    pub settings: String,
    pub secrets: String,
}

/// The parts of a pod that differ between roles.
#[derive(Default)]
pub(super) struct WorkerPod {
    /// The image, unless the spec names one.
    pub image: String,
    /// The memory request, unless the spec has its own resources.
    pub memory: &'static str,
    pub args: Vec<String>,
    pub env: Vec<EnvVar>,
    /// The volumes, each with its mount path.
    pub volumes: Vec<(&'static str, Volume)>,
    /// The spread constraints, unless the spec has its own.
    pub spread: Option<Vec<TopologySpreadConstraint>>,
    pub lifecycle: Option<Lifecycle>,
    pub port: Option<Port>,
    pub annotations: Labels,
}

impl WorkerPod {
    /// Adds what ingest and nodes need for the replica's files.
    pub fn with_storage(mut self, replica: &ReplicaDatabase, data: Volume) -> Self {
        self.args.push(format!("--data-dir={DATA_MOUNT}/data"));
        self.env.extend(object_store_credentials(replica));
        self.volumes
            .extend([(DATA_MOUNT, data), ("/tmp", empty_dir("tmp", EmptyDirVolumeSource::default()))]);
        self
    }

    pub fn with_config(mut self, replica: &ReplicaDatabase) -> Self {
        let source = ConfigMapVolumeSource { name: names::config(&replica.name_any()), ..Default::default() };
        self.args.push(format!("--config={CONFIG_MOUNT}/{CONFIG_KEY}"));
        self.volumes.push((
            CONFIG_MOUNT,
            Volume { name: "config".into(), config_map: Some(source), ..Default::default() },
        ));
        self
    }

    /// Adds what ingest and proxies need to know users' passwords. No other key of the Secret is mounted.
    pub fn with_passwords(mut self, replica: &ReplicaDatabase) -> Self {
        if let Some(secret) = &replica.spec.source.passwords_secret_ref {
            let mut volume = secret_volume("passwords", &secret.name);
            let file = KeyToPath { key: secret.key.clone(), path: "passwords".into(), ..Default::default() };
            volume.secret.get_or_insert_default().items = Some(vec![file]);
            self.args.push(format!("--passwords={PASSWORDS_MOUNT}/passwords"));
            self.volumes.push((PASSWORDS_MOUNT, volume));
        }
        self
    }

    /// Adds what every long-running worker needs: its port, metrics and credentials.
    pub fn with_server(mut self, replica: &ReplicaDatabase, port: Port, inputs: Inputs) -> Self {
        let name = replica.name_any();
        self.args.push(format!("--metrics-listen={}", METRICS.listen_address()));
        let variables = [
            ("TAILRACE_TOKEN_FILE", format!("{CREDENTIALS_MOUNT}/{TOKEN_KEY}")),
            ("TAILRACE_TLS_DIR", CREDENTIALS_MOUNT.into()),
            ("TAILRACE_TLS_NAME", names::ingest_host(&name, &namespace(replica))),
        ];
        self.env.extend(variables.map(|(name, value)| EnvVar {
            name: name.into(),
            value: Some(value),
            value_from: None,
        }));
        self.volumes.push((CREDENTIALS_MOUNT, secret_volume("credentials", &names::credentials(&name))));
        self.annotations =
            [(labels::SETTINGS.into(), inputs.settings), (labels::SECRETS.into(), inputs.secrets)].into();
        Self { port: Some(port), ..self }
    }

    pub fn template(self, replica: &ReplicaDatabase, role: Role, images: &Images) -> PodTemplateSpec {
        let chosen = pods_of(replica, role);
        let mounts = self.volumes.iter().map(|(path, volume)| VolumeMount {
            name: volume.name.clone(),
            mount_path: (*path).into(),
            ..Default::default()
        });
        let requests = [("cpu", "100m"), ("memory", self.memory)]
            .map(|(name, amount)| (name.into(), Quantity(amount.into())));
        let container = Container {
            name: role.name().into(),
            image: Some(chosen.image.unwrap_or(self.image)),
            image_pull_policy: Some(images.pull_policy.clone()),
            // Kubernetes would put a variable's value, such as the source's password, in place of `$(NAME)`.
            args: Some(self.args.iter().map(|argument| argument.replace('$', "$$")).collect()),
            env: Some(self.env),
            ports: self.port.map(|port| vec![port.declared(), METRICS.declared()]),
            resources: chosen
                .resources
                .or(Some(ResourceRequirements { requests: Some(requests.into()), ..Default::default() })),
            volume_mounts: unless_empty(mounts.collect()),
            startup_probe: self.port.map(|_| probe("/healthz", 2, 300)),
            liveness_probe: self.port.map(|_| probe("/healthz", 10, 6)),
            readiness_probe: self.port.map(|_| probe("/readyz", 2, 3)),
            lifecycle: self.lifecycle,
            // The worker's last lines name the cause and the fix, and the conditions repeat them.
            termination_message_policy: Some("FallbackToLogsOnError".into()),
            security_context: Some(SecurityContext {
                allow_privilege_escalation: Some(false),
                capabilities: Some(Capabilities { drop: Some(vec!["ALL".into()]), add: None }),
                read_only_root_filesystem: Some(true),
                ..Default::default()
            }),
            ..Default::default()
        };
        let pull_secrets = images.pull_secrets.iter().map(|name| LocalObjectReference { name: name.clone() });
        PodTemplateSpec {
            metadata: Some(ObjectMeta {
                labels: role_metadata(replica, str::to_owned, role).labels,
                annotations: Some(chosen.annotations.into_iter().chain(self.annotations).collect()),
                ..Default::default()
            }),
            spec: Some(PodSpec {
                containers: vec![container],
                volumes: unless_empty(self.volumes.into_iter().map(|(_, volume)| volume).collect()),
                image_pull_secrets: unless_empty(pull_secrets.collect()),
                node_selector: chosen.node_selector,
                affinity: chosen.affinity,
                tolerations: chosen.tolerations,
                topology_spread_constraints: chosen.topology_spread_constraints.or(self.spread),
                priority_class_name: chosen.priority_class_name,
                automount_service_account_token: Some(false),
                enable_service_links: Some(false),
                restart_policy: self.port.is_none().then(|| "Never".into()),
                termination_grace_period_seconds: Some(GRACE_SECONDS),
                security_context: Some(unprivileged()),
                ..Default::default()
            }),
        }
    }
}

fn unless_empty<T>(list: Vec<T>) -> Option<Vec<T>> {
    Some(list).filter(|list| !list.is_empty())
}

pub(super) fn empty_dir(name: &str, source: EmptyDirVolumeSource) -> Volume {
    Volume { name: name.into(), empty_dir: Some(source), ..Default::default() }
}

pub(super) fn secret_volume(name: &str, secret: &str) -> Volume {
    let source = SecretVolumeSource {
        secret_name: Some(secret.into()),
        default_mode: Some(0o440),
        ..Default::default()
    };
    Volume { name: name.into(), secret: Some(source), ..Default::default() }
}

fn object_store_credentials(replica: &ReplicaDatabase) -> impl Iterator<Item = EnvVar> {
    let keys =
        [("AWS_ACCESS_KEY_ID", None), ("AWS_SECRET_ACCESS_KEY", None), ("AWS_SESSION_TOKEN", Some(true))];
    replica.spec.storage.object_store.iter().flat_map(move |store| {
        keys.map(|(key, optional)| env_from_secret(key, &store.credentials_secret_ref.name, key, optional))
    })
}

pub(super) fn secret_env(variable: &str, secret: &str, key: &str) -> EnvVar {
    env_from_secret(variable, secret, key, None)
}

fn env_from_secret(variable: &str, secret: &str, key: &str, optional: Option<bool>) -> EnvVar {
    EnvVar {
        name: variable.into(),
        value_from: Some(EnvVarSource {
            secret_key_ref: Some(SecretKeySelector { name: secret.into(), key: key.into(), optional }),
            ..Default::default()
        }),
        ..Default::default()
    }
}

fn probe(path: &str, period_seconds: i32, failure_threshold: i32) -> Probe {
    Probe {
        http_get: Some(HTTPGetAction {
            path: Some(path.into()),
            port: IntOrString::String(METRICS.name.into()),
            ..Default::default()
        }),
        period_seconds: Some(period_seconds),
        failure_threshold: Some(failure_threshold),
        timeout_seconds: Some(5),
        ..Default::default()
    }
}

fn unprivileged() -> PodSecurityContext {
    PodSecurityContext {
        run_as_non_root: Some(true),
        run_as_user: Some(POSTGRES_UID),
        run_as_group: Some(POSTGRES_UID),
        fs_group: Some(POSTGRES_UID),
        fs_group_change_policy: Some("OnRootMismatch".into()),
        seccomp_profile: Some(SeccompProfile { type_: "RuntimeDefault".into(), localhost_profile: None }),
        ..Default::default()
    }
}
