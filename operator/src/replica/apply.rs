//! Server-side apply that writes only when it would change something, and never takes over another's object.

use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{Patch, PatchParams},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::Halt;
use crate::{
    build::{self, MANAGER},
    resources::{Finding, Reason, ReplicaDatabase},
};

/// A digest of what was last applied. Comparing values alone would miss a field that is no longer wanted.
const APPLIED_ANNOTATION: &str = "tailrace.dev/applied";

/// Returns the object as the API server now has it.
pub(super) async fn apply<K>(client: &Client, replica: &ReplicaDatabase, mut wanted: K) -> Result<K, Halt>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + Serialize
        + DeserializeOwned,
{
    let api = Api::<K>::namespaced(client.clone(), &replica.namespace().unwrap_or_default());
    let name = wanted.name_any();
    let digest = build::digest(&[json!(wanted).to_string().as_bytes()]);
    wanted.annotations_mut().insert(APPLIED_ANNOTATION.into(), digest);

    if let Some(found) = api.get_opt(&name).await? {
        if !belongs_to(&found, replica) {
            return Err(Halt::Blocked(Finding::with_fix(
                Reason::NameConflict,
                format_args!("The {} {name} exists and belongs to something else", K::kind(&())),
                "Give this ReplicaDatabase another name.",
            )));
        }
        if contains(&json!(found), &json!(wanted)) {
            return Ok(found);
        }
    }
    tracing::info!(kind = %K::kind(&()), name, "applying");
    Ok(api.patch(&name, &PatchParams::apply(MANAGER).force(), &Patch::Apply(&wanted)).await?)
}

/// Labels count too: the volume has no owner, and what an earlier resource of this name left is taken up.
fn belongs_to(object: &impl Resource, replica: &ReplicaDatabase) -> bool {
    object.owner_references().iter().any(|owner| Some(&owner.uid) == replica.metadata.uid.as_ref())
        || build::instance_labels(replica).iter().all(|(key, value)| object.labels().get(key) == Some(value))
}

/// Whether `found` has all of `wanted`, beside the defaults and whatever others have added.
fn contains(found: &Value, wanted: &Value) -> bool {
    match (found, wanted) {
        (Value::Object(found), Value::Object(wanted)) => {
            wanted.iter().all(|(key, wanted)| found.get(key).is_some_and(|found| contains(found, wanted)))
        }
        // A list of objects is merged by key, so others may add to it. A list of values is all ours.
        (Value::Array(found), Value::Array(wanted)) if wanted.iter().any(Value::is_object) => {
            wanted.iter().all(|wanted| found.iter().any(|found| contains(found, wanted)))
        }
        _ => found == wanted,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn additions_are_not_drift_and_changes_are() {
        let wanted = json!({"containers": [{"name": "node", "args": ["serve"]}]});
        let has = |containers: Value| contains(&json!({"containers": containers, "default": 1}), &wanted);
        assert!(has(json!([{"name": "sidecar"}, {"name": "node", "args": ["serve"], "default": 1}])));
        assert!(!has(json!([{"name": "node", "args": ["serve", "--more"]}])));
        assert!(!has(json!([{"name": "node"}])));
        assert!(!has(json!([])));
    }
}
