//! Server-side apply that writes only when it would change something, and never takes over another's object.

use kube::{
    Api, Resource, ResourceExt,
    api::{ApiResource, DynamicObject, Patch, PatchParams, Preconditions},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::{
    cache::{ObjectKey, typed},
    context::Context,
    digest::digest,
    errors::ApplyError,
    labels, live,
    resources::{Finding, Reason, ReplicaDatabase},
};

/// Fields that the API server lets nobody change. Pods are disposable, so their workload is made anew.
const IMMUTABLE: [(&str, &[&str]); 2] = [
    ("StatefulSet", &["selector", "serviceName", "podManagementPolicy", "volumeClaimTemplates"]),
    ("Deployment", &["selector"]),
];

pub(super) trait Object: Resource<DynamicType = ()> + Clone + Serialize + DeserializeOwned {}
impl<K: Resource<DynamicType = ()> + Clone + Serialize + DeserializeOwned> Object for K {}

/// The objects of one replica, for one reconcile.
pub(super) struct Objects<'a> {
    pub context: &'a Context,
    pub replica: &'a ReplicaDatabase,
    namespace: String,
    /// The kind and name of each that was asked for.
    wanted: Vec<(String, String)>,
}

impl<'a> Objects<'a> {
    pub fn new(context: &'a Context, replica: &'a ReplicaDatabase) -> Self {
        Self { context, replica, namespace: replica.namespace().unwrap_or_default(), wanted: Vec::new() }
    }

    /// Applies an object, and returns it as the API server now has it.
    pub async fn apply<K: Object>(&mut self, wanted: K) -> Result<K, ApplyError> {
        self.apply_from(&wanted.name_any(), |_| Ok(wanted.clone())).await
    }

    /// Applies an object whose wanted state depends on its current one.
    pub async fn apply_from<K: Object>(
        &mut self,
        name: &str,
        mut build: impl FnMut(Option<&K>) -> Result<K, ApplyError>,
    ) -> Result<K, ApplyError> {
        let Context { cache, drift, .. } = self.context;
        let resource = cache.resource::<K>();
        self.wanted.push((resource.kind.clone(), name.into()));
        if let Some(cached) = cache.json::<K>(&self.namespace, name) {
            let object = typed(cached.clone())?;
            if drift.accepts(&cached, &manifest(&build(Some(&object))?, resource)) {
                return Ok(object);
            }
        }

        let api = self.api(resource);
        let found = api.get_opt(name).await?;
        if found.as_ref().is_some_and(|found| !self.owns(found)) {
            return Err(ApplyError::Blocked(Finding::with_fix(
                Reason::NameConflict,
                format_args!("The {} {name} exists and belongs to something else", resource.kind),
                "Give this ReplicaDatabase another name.",
            )));
        }
        let (uid, found) = (found.as_ref().and_then(DynamicObject::uid), found.map(|found| json!(found)));
        let object = found.clone().map(typed).transpose()?;
        let wanted = manifest(&build(object.as_ref())?, resource);
        if let Some((found, object)) = found.zip(object) {
            if drift.accepts(&found, &wanted) {
                return Ok(object);
            }
            if needs_replacing(&resource.kind, &found, &wanted) {
                self.delete(&ObjectKey { resource: resource.clone(), name: name.into(), uid }).await?;
            }
        }
        tracing::info!(kind = resource.kind, name, "applying");
        let applied = json!(
            api.patch(name, &PatchParams::apply(labels::MANAGER).force(), &Patch::Apply(&wanted)).await?
        );
        drift.remember(&applied, &wanted);
        Ok(typed(applied)?)
    }

    /// Sets a workload's number of pods, and nothing else.
    pub async fn scale<K: Object>(&self, name: &str, pods: i32) -> Result<(), ApplyError> {
        let cache = &self.context.cache;
        let Some(cached) = cache.json::<K>(&self.namespace, name) else { return Ok(()) };
        if cached["spec"]["replicas"] != pods {
            let version = &cached["metadata"]["resourceVersion"];
            let patch =
                Patch::Merge(json!({"metadata": {"resourceVersion": version}, "spec": {"replicas": pods}}));
            self.api(cache.resource::<K>()).patch(name, &PatchParams::default(), &patch).await?;
        }
        Ok(())
    }

    /// Deletes what the resource owns and this reconcile did not ask for. The volume has no owner.
    pub async fn prune(&self) -> kube::Result<()> {
        for object in self.context.cache.owned_by(&self.replica.uid().unwrap_or_default()) {
            if !self.wanted.iter().any(|(kind, name)| *kind == object.resource.kind && *name == object.name) {
                self.delete(&object).await?;
            }
        }
        Ok(())
    }

    async fn delete(&self, ObjectKey { resource, name, uid }: &ObjectKey) -> kube::Result<()> {
        tracing::info!(kind = resource.kind, name, "deleting");
        live::delete(&self.api(resource), name, Preconditions { uid: uid.clone(), resource_version: None })
            .await
    }

    fn api(&self, resource: &ApiResource) -> Api<DynamicObject> {
        Api::namespaced_with(self.context.client.clone(), &self.namespace, resource)
    }

    fn owns(&self, object: &DynamicObject) -> bool {
        belongs_to(object, &self.replica.name_any(), &self.replica.uid().unwrap_or_default())
    }
}

/// Whether an object is this replica's, by owner or by labels. Labels cover the volume, which has no owner, and the
/// objects that an earlier resource of this name left.
pub(super) fn belongs_to(object: &impl Resource, replica: &str, uid: &str) -> bool {
    object.owner_references().iter().any(|owner| owner.uid == uid)
        || labels::of_replica(replica).iter().all(|(key, value)| object.labels().get(key) == Some(value))
}

fn manifest(object: &impl Object, resource: &ApiResource) -> Value {
    let mut manifest = json!(object);
    manifest["apiVersion"] = resource.api_version.clone().into();
    manifest["metadata"]["annotations"][labels::APPLIED] = digest(&[manifest.to_string().as_bytes()]).into();
    manifest
}

fn needs_replacing(kind: &str, found: &Value, wanted: &Value) -> bool {
    let mut fields = IMMUTABLE.iter().filter(|(name, _)| *name == kind).flat_map(|(_, fields)| *fields);
    fields.any(|&field| found["spec"][field] != wanted["spec"][field])
}
