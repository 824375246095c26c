//! Keeps the token and the authority, and moves the pods' credentials toward them one step at a time.

use futures::{StreamExt, stream};
use k8s_openapi::{
    api::core::v1::{Pod, Secret},
    jiff::Timestamp,
};
use kube::ResourceExt;

use super::{apply::Objects, pods};
use crate::{
    build,
    credentials::{self, Data, Identity, Mounted, TOKEN_KEY, Wanted, authority},
    errors::ApplyError,
    names,
    resources::{Finding, Reason},
    workers,
};

const CONCURRENT_CALLS: usize = 16;

fn data_of(secret: Option<&Secret>) -> Data {
    secret.and_then(|secret| secret.data.clone()).unwrap_or_default()
}

/// Takes the next step of a rotation, and returns the mounted credentials and the rotation's state. With
/// `was_rotating`, the rotation ends only once every pod has loaded its last step.
pub(super) async fn advance(
    objects: &mut Objects<'_>,
    users_identity: Option<Identity>,
    pods: &[Pod],
    was_rotating: bool,
) -> Result<(Mounted, Finding), ApplyError> {
    let (replica, now) = (objects.replica, Timestamp::now());
    let (name, namespace) = (replica.name_any(), replica.namespace().unwrap_or_default());
    let identity = match users_identity {
        Some(identity) => identity,
        None => own_identity(objects, now).await?,
    };
    let wanted = Wanted { token: token(objects).await?, identity };

    let cached = workers::mounted(&objects.context.cache, &namespace, &name);
    let asked =
        cached.filter(|mounted| was_rotating || !mounted.is(&wanted)).map(|mounted| mounted.fingerprint());
    let outdated_pod = match &asked {
        Some(fingerprint) => first_outdated_pod(fingerprint, pods).await,
        None => None,
    };
    let is_loaded = |mounted: &Mounted| outdated_pod.is_none() && asked == Some(mounted.fingerprint());

    let (hosts, overlap) = (names::required_hosts(&name, &namespace), replica.spec.tls.overlap.0);
    let (mut mounted, mut has_moved) = (Mounted::new(&wanted, now), false);
    let step = |found: Option<&Secret>| {
        let before = Mounted::read(&data_of(found));
        mounted = match before.as_ref().filter(|before| before.is(&wanted) || before.is_valid(&hosts)) {
            Some(before) => before.next(&wanted, is_loaded(before), overlap, now),
            None => Mounted::new(&wanted, now),
        };
        has_moved = before.is_some_and(|before| before != mounted);
        Ok(build::secret(replica, names::credentials, mounted.data()))
    };
    objects.apply_from(&names::credentials(&name), step).await?;

    let rotating = |message: String| Finding::new(Reason::Rotating, message);
    let finding = if let Some(pod) = &outdated_pod {
        rotating(format!("Waiting for the pod {pod} to load new credentials. That takes a minute or two."))
    } else if let Some(end) = mounted.overlap_end(&wanted, overlap).filter(|&end| end > now) {
        rotating(format!(
            "Applications have until {end:.0} to load ca.crt from {}.",
            names::connection(&name)
        ))
    } else if has_moved || !mounted.is(&wanted) || (was_rotating && !is_loaded(&mounted)) {
        rotating("New credentials are on their way to the pods.".into())
    } else {
        let expiry = mounted.expiry().unwrap_or_default();
        Finding::new(Reason::Current, format!("The certificate is valid until {expiry}."))
    };
    Ok((mounted, finding))
}

async fn token(objects: &mut Objects<'_>) -> Result<String, ApplyError> {
    let (replica, mut token) = (objects.replica, String::new());
    let keep_or_make = |found: Option<&Secret>| {
        token = credentials::token_or_new(&data_of(found));
        Ok(build::secret(replica, names::token, credentials::data([(TOKEN_KEY, &token)])))
    };
    objects.apply_from(&names::token(&replica.name_any()), keep_or_make).await?;
    Ok(token)
}

async fn own_identity(objects: &mut Objects<'_>, now: Timestamp) -> Result<Identity, ApplyError> {
    let (replica, name) = (objects.replica, objects.replica.name_any());
    let hosts = names::all_hosts(&name, &replica.namespace().unwrap_or_default());
    let unusable = |why: String| {
        let fix = format!("Delete the Secret {}, or set tls.secretRef.", names::authority(&name));
        ApplyError::Blocked(Finding::with_fix(
            Reason::InvalidCertificate,
            format_args!("No certificate can be made: {why}"),
            fix,
        ))
    };
    let renew = |found: Option<&Secret>| {
        let data =
            authority::renewed(&data_of(found), &hosts, now).map_err(|error| unusable(error.to_string()))?;
        Ok(build::secret(replica, names::authority, data))
    };
    let secret = objects.apply_from(&names::authority(&name), renew).await?;
    Identity::read(&data_of(Some(&secret))).map_err(|key| unusable(format!("{key} is missing")))
}

/// Finds a running pod that has not loaded these credentials. Pods that start later load them anyway. Terminating
/// pods count, since they may still be draining.
async fn first_outdated_pod(fingerprint: &str, all: &[Pod]) -> Option<String> {
    let is_behind = async |pod: &Pod| match workers::loaded_credentials(pod).await {
        Some(loaded) => loaded != fingerprint,
        None => workers::is_ready(pod) && !pods::is_terminating(pod),
    };
    let running: Vec<Pod> = all.iter().filter(|pod| pods::is_running(pod)).cloned().collect();
    let answers =
        stream::iter(running).map(|pod| async move { is_behind(&pod).await.then(|| pod.name_any()) });
    answers.buffered(CONCURRENT_CALLS).filter_map(std::future::ready).boxed().next().await
}
