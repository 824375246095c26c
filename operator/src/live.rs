//! Reading a resource, and writing its status and finalizer.
//!
//! The controllers watch metadata only, and each reconcile reads its resource from the API server. So a
//! spec that does not parse stalls no watch, and no decision rests on a cached status. Each write names the
//! version that was read, and fails with a conflict if the resource has changed since.

use k8s_openapi::api::core::v1::ObjectReference;
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{
        ApiResource, DeleteParams, DynamicObject, ObjectMeta, PartialObjectMeta, Patch, PatchParams,
        PostParams, Preconditions,
    },
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::resources::{Finding, Reason};

const FINALIZER: &str = "tailrace.dev/cleanup";

pub(crate) struct Live<K, S> {
    api: Api<DynamicObject>,
    object: DynamicObject,
    pub resource: Result<K, Finding>,
    pub status: S,
}

impl<K, S> Live<K, S>
where
    K: Resource<DynamicType = ()> + DeserializeOwned,
    S: Default + PartialEq + Serialize + DeserializeOwned,
{
    /// Reads a resource. Returns `None` if it is gone, or is being deleted and no longer has the finalizer.
    pub async fn read(client: &Client, watched: &PartialObjectMeta<K>) -> kube::Result<Option<Self>> {
        let namespace = watched.namespace().unwrap_or_default();
        let api: Api<DynamicObject> =
            Api::namespaced_with(client.clone(), &namespace, &ApiResource::erase::<K>(&()));
        let live = api.get_opt(&watched.name_any()).await?.map(|mut object| {
            let status = serde_json::from_value(object.data["status"].take()).unwrap_or_default();
            let resource = serde_json::from_value(json!(object))
                .map_err(|error| Finding::with_fix(Reason::InvalidSpec, error, "Correct the spec."));
            Self { api, object, resource, status }
        });
        Ok(live.filter(|live| !live.is_deleted() || live.has_finalizer()))
    }

    pub fn metadata(&self) -> &ObjectMeta {
        &self.object.metadata
    }

    pub fn name(&self) -> String {
        self.object.name_any()
    }

    pub fn namespace(&self) -> String {
        self.object.namespace().unwrap_or_default()
    }

    pub fn uid(&self) -> String {
        self.object.uid().unwrap_or_default()
    }

    /// Returns a field of the spec, even if the rest does not parse.
    pub fn spec_field(&self, name: &str) -> &Value {
        &self.object.data["spec"][name]
    }

    pub fn reference(&self) -> ObjectReference {
        self.object.object_ref(&ApiResource::erase::<K>(&()))
    }

    pub fn is_deleted(&self) -> bool {
        self.object.metadata.deletion_timestamp.is_some()
    }

    pub fn has_finalizer(&self) -> bool {
        self.object.finalizers().iter().any(|name| name == FINALIZER)
    }

    /// Adds the finalizer, which blocks the resource's deletion until [`Self::remove_finalizer`].
    pub async fn add_finalizer(&mut self) -> kube::Result<()> {
        self.set_finalizer(true).await
    }

    pub async fn remove_finalizer(&mut self) -> kube::Result<()> {
        self.set_finalizer(false).await
    }

    async fn set_finalizer(&mut self, is_wanted: bool) -> kube::Result<()> {
        if is_wanted != self.has_finalizer() {
            let others =
                self.object.finalizers().iter().map(String::as_str).filter(|&name| name != FINALIZER);
            let finalizers: Vec<_> = others.chain(is_wanted.then_some(FINALIZER)).collect();
            let patch = json!({"metadata": {"resourceVersion": self.object.resource_version(), "finalizers": finalizers}});
            self.object = self.api.patch(&self.name(), &PatchParams::default(), &Patch::Merge(patch)).await?;
        }
        Ok(())
    }

    /// Writes the status, unless it is unchanged.
    pub async fn set_status(&mut self, status: S) -> kube::Result<()> {
        if status != self.status {
            self.object.data["status"] = json!(status);
            self.object = self.api.replace_status(&self.name(), &PostParams::default(), &self.object).await?;
            self.status = status;
        }
        Ok(())
    }

    pub async fn delete(&self) -> kube::Result<()> {
        let unchanged =
            Preconditions { uid: self.object.uid(), resource_version: self.object.resource_version() };
        delete(&self.api, &self.name(), unchanged).await
    }
}

/// Deletes an object with its dependents. One that is gone already is fine.
pub(crate) async fn delete(api: &Api<DynamicObject>, name: &str, only_if: Preconditions) -> kube::Result<()> {
    match api.delete(name, &DeleteParams::background().preconditions(only_if)).await {
        Err(kube::Error::Api(refusal)) if refusal.is_not_found() => Ok(()),
        outcome => outcome.map(drop),
    }
}
