//! The Secrets that the spec names. They are read from the resource's own namespace, and nowhere else.

use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client, ResourceExt};

use crate::{
    credentials::Identity,
    digest::digest,
    errors::ApplyError,
    names,
    resources::{Finding, Reason, ReplicaDatabase},
};

pub(super) struct UserSecrets<'a> {
    api: Api<Secret>,
    replica: &'a ReplicaDatabase,
}

impl<'a> UserSecrets<'a> {
    pub fn of(client: &Client, replica: &'a ReplicaDatabase) -> Self {
        Self { api: Api::namespaced(client.clone(), &replica.namespace().unwrap_or_default()), replica }
    }

    /// Returns a digest of the connection settings for the primary.
    pub async fn source(&self) -> Result<String, ApplyError> {
        let source = &self.replica.spec.source;
        let uri = &source.uri_secret_ref;
        let secret = self.read("source.uriSecretRef", &uri.name, &[&uri.key]).await?;
        let mut digests = digest_of(&secret, |key| key == uri.key);
        if let Some(files) = &source.tls_secret_ref {
            digests += &digest_of(&self.read("source.tlsSecretRef", &files.name, &[]).await?, |_| true);
        }
        Ok(digest(&[digests.as_bytes(), source.database.as_deref().unwrap_or_default().as_bytes()]))
    }

    /// Checks that the passwords file exists. Pods reload it by themselves, so it needs no digest.
    pub async fn check_passwords(&self) -> Result<(), ApplyError> {
        let Some(file) = &self.replica.spec.source.passwords_secret_ref else { return Ok(()) };
        self.read("source.passwordsSecretRef", &file.name, &[&file.key]).await.map(drop)
    }

    /// Returns a digest of the object store's credentials.
    pub async fn object_store(&self) -> Result<String, ApplyError> {
        let Some(store) = &self.replica.spec.storage.object_store else { return Ok(String::new()) };
        let keys = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];
        let secret = self
            .read("storage.objectStore.credentialsSecretRef", &store.credentials_secret_ref.name, &keys)
            .await?;
        Ok(digest_of(&secret, |key| key.starts_with("AWS_")))
    }

    /// Reads and checks the user's own certificate, if the spec names one.
    pub async fn identity(&self) -> Result<Option<Identity>, ApplyError> {
        const FIELD: &str = "tls.secretRef";
        let Some(reference) = &self.replica.spec.tls.secret_ref else { return Ok(None) };
        let name = &reference.name;
        let data = self.read(FIELD, name, &[]).await?.data.unwrap_or_default();
        let identity = Identity::read(&data).map_err(|key| missing_key(FIELD, name, key))?;
        let (replica, namespace) = (self.replica.name_any(), self.replica.namespace().unwrap_or_default());
        let mut hosts = names::required_hosts(&replica, &namespace);
        hosts.extend(self.replica.spec.proxy.is_some().then(|| names::write_host(&replica, &namespace)));
        identity.check(&hosts).map_err(|why| {
            ApplyError::Blocked(Finding::with_fix(
                Reason::InvalidCertificate,
                format_args!("The certificate in the Secret {name} cannot be used: {why}"),
                format_args!(
                    "Issue one under ca.crt for server and client authentication, with the names {}.",
                    hosts.join(" and ")
                ),
            ))
        })?;
        Ok(Some(identity))
    }

    async fn read(&self, field: &str, name: &str, keys: &[&str]) -> Result<Secret, ApplyError> {
        let secret = self.api.get_opt(name).await?.ok_or_else(|| {
            let cause = format!("There is no Secret {name}, which {field} names");
            ApplyError::Blocked(Finding::with_fix(
                Reason::SecretNotFound,
                cause,
                "Create it in this namespace.",
            ))
        })?;
        if secret.type_.as_deref() == Some("kubernetes.io/service-account-token") {
            let cause = format!("{field} names {name}, which is a service account's token");
            return Err(ApplyError::Blocked(Finding::with_fix(
                Reason::InvalidSpec,
                cause,
                "Name another Secret.",
            )));
        }
        let has = |key: &str| {
            secret.data.as_ref().and_then(|data| data.get(key)).is_some_and(|value| !value.0.is_empty())
        };
        match keys.iter().find(|key| !has(key)) {
            Some(key) => Err(missing_key(field, name, key)),
            None => Ok(secret),
        }
    }
}

fn missing_key(field: &str, name: &str, key: &str) -> ApplyError {
    let cause = format!("The Secret {name} has nothing under the key {key}");
    ApplyError::Blocked(Finding::with_fix(
        Reason::SecretKeyNotFound,
        cause,
        format_args!("Add it, or correct {field}."),
    ))
}

/// Digests the used keys of a Secret. The result goes on pods, so it is salted with the Secret's UID: whoever can
/// read only pods cannot test passwords against it.
fn digest_of(secret: &Secret, is_used: impl Fn(&str) -> bool) -> String {
    let uid = secret.uid().unwrap_or_default();
    let used = secret.data.iter().flatten().filter(|(key, _)| is_used(key));
    digest(
        &used.flat_map(|(key, value)| [key.as_bytes(), &value.0]).chain([uid.as_bytes()]).collect::<Vec<_>>(),
    )
}
