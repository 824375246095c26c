//! The ingest worker's volume. A change that cannot be applied to it blocks nothing else.

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use tailrace_model::settings::ByteSize;

use super::apply::Objects;
use crate::{
    build,
    errors::ApplyError,
    labels, names,
    resources::{Finding, Reason, ReplicaDatabase, ReplicaDatabaseStatus},
};

/// Applies the claim. Returns the replica's id, and the part of `storage` that could not be applied.
pub(super) async fn apply(
    objects: &mut Objects<'_>,
    status: &ReplicaDatabaseStatus,
) -> Result<(String, Option<Finding>), ApplyError> {
    let replica = objects.replica;
    let (mut id, mut refusal, mut old_size) = (String::new(), None, None);
    let build = |found: Option<&PersistentVolumeClaim>| {
        id = build::replica_id(&replica.uid().unwrap_or_default(), status, found);
        old_size = found.and_then(size);
        let mut possible = replica.clone();
        refusal = found.and_then(|found| keep_what_cannot_change(&mut possible, found));
        let mut claim = build::volume_claim(&possible, &id);
        let given = found.and_then(given_size).map_or(0, |size| size.0).max(replica.spec.storage.size.0);
        claim.annotations_mut().insert(labels::SIZE.into(), ByteSize(given).to_string());
        Ok(claim)
    };
    let outcome = objects.apply_from(&names::volume(&replica.name_any()), build).await;
    let old_size = old_size.filter(|size| size.0 < replica.spec.storage.size.0);
    match (outcome, old_size) {
        (Ok(_), _) => Ok((id, refusal)),
        (Err(ApplyError::Refused { finding: refusal, .. }), Some(size)) => {
            let fix =
                format!("Allow volume expansion in its storage class, or set storage.size back to {size}.");
            Ok((id, Some(Finding::with_fix(Reason::VolumeCannotGrow, refusal.cause(), fix))))
        }
        (Err(error), _) => Err(error),
    }
}

fn size(volume: &PersistentVolumeClaim) -> Option<ByteSize> {
    volume.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")?.0.clone().try_into().ok()
}

fn given_size(volume: &PersistentVolumeClaim) -> Option<ByteSize> {
    volume
        .annotations()
        .get(labels::SIZE)
        .and_then(|given| given.clone().try_into().ok())
        .or_else(|| size(volume))
}

fn keep_what_cannot_change(replica: &mut ReplicaDatabase, found: &PersistentVolumeClaim) -> Option<Finding> {
    let (storage, name, mut refusal) = (&mut replica.spec.storage, found.name_any(), None);
    let class = found.spec.as_ref()?.storage_class_name.clone();
    // With no class in the spec, the volume's own is applied all the same: leaving it out would remove it.
    if storage.storage_class_name.is_some() && storage.storage_class_name != class {
        refusal = Some(Finding::with_fix(
            Reason::StorageClassChanged,
            format_args!(
                "The volume {name} has the class {:?}, which cannot change",
                class.as_deref().unwrap_or_default()
            ),
            "Set storage.storageClassName back, or delete the volume and the ingest pod to copy the data anew.",
        ));
    }
    storage.storage_class_name = class;
    if let Some(size) = given_size(found).filter(|size| size.0 > storage.size.0) {
        refusal = Some(Finding::with_fix(
            Reason::VolumeCannotShrink,
            format_args!("The volume {name} has {size}, and cannot shrink to {}", storage.size),
            format_args!("Set storage.size to {size} or more."),
        ));
    }
    storage.size.0 = storage.size.0.max(size(found).map_or(0, |size| size.0));
    refusal
}
