//! Reading a resource and writing its status.
//!
//! The controllers watch metadata only, and each reconcile reads its resource from the API server. So a
//! spec that does not parse stalls no watch, and no decision rests on a cached status.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, DynamicObject, PartialObjectMeta, PostParams},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;

use crate::resources::{Finding, Reason};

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
    /// Gives `None` for a resource that is gone or going.
    pub async fn read(client: &Client, watched: &PartialObjectMeta<K>) -> kube::Result<Option<Self>> {
        let namespace = watched.namespace().unwrap_or_default();
        let api: Api<DynamicObject> =
            Api::namespaced_with(client.clone(), &namespace, &ApiResource::erase::<K>(&()));
        let found = api.get_opt(&watched.name_any()).await?;
        Ok(found.filter(|object| object.metadata.deletion_timestamp.is_none()).map(|mut object| {
            let status = serde_json::from_value(object.data["status"].take()).unwrap_or_default();
            let resource = serde_json::from_value(json!(object))
                .map_err(|error| Finding::with_fix(Reason::InvalidSpec, error, "Correct the spec."));
            Self { api, object, resource, status }
        }))
    }

    pub fn metadata(&self) -> &ObjectMeta {
        &self.object.metadata
    }

    /// Writes nothing if the status is the same, or if the resource has changed since it was read: that
    /// change brings another reconcile. Says whether it wrote.
    pub async fn set_status(mut self, status: S) -> kube::Result<bool> {
        if status == self.status {
            return Ok(false);
        }
        self.object.data["status"] = json!(status);
        match self.api.replace_status(&self.object.name_any(), &PostParams::default(), &self.object).await {
            Ok(_) => Ok(true),
            Err(kube::Error::Api(refusal)) if refusal.is_conflict() || refusal.is_not_found() => Ok(false),
            Err(error) => Err(error),
        }
    }
}
