//! The objects that carry the operator's label, kept current by one watch for each kind.
//!
//! The cache may be behind. So it is trusted only to say that nothing needs doing: every write is decided on an
//! object fresh from the API server.

use std::collections::HashMap;

use futures::StreamExt;
use k8s_openapi::api::{
    apps::v1::{Deployment, StatefulSet},
    core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Secret, Service},
    networking::v1::NetworkPolicy,
    policy::v1::PodDisruptionBudget,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, DynamicObject, ObjectMeta},
    runtime::{
        WatchStreamExt,
        reflector::{ObjectRef, Store, store::Writer},
        watcher,
    },
};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::{labels, server_version::ServerVersion};

/// Limits the memory that one page of a list request takes.
const PAGE_SIZE: u32 = 50;

pub(crate) struct Cache {
    kinds: HashMap<String, (ApiResource, Store<DynamicObject>)>,
}

/// Identifies an object.
pub(crate) struct ObjectKey {
    pub resource: ApiResource,
    pub name: String,
    pub uid: Option<String>,
}

impl Cache {
    /// Starts the watches, and returns once every kind is listed. `changed` gets the namespace and name of the
    /// replica of each object that changes.
    pub async fn start(
        client: &Client,
        namespace: Option<&str>,
        server: ServerVersion,
        changed: impl Fn(&str, &str) + Clone + Send + 'static,
    ) -> Self {
        let mut budgets = ApiResource::erase::<PodDisruptionBudget>(&());
        if !server.has_policy_v1() {
            (budgets.version, budgets.api_version) = ("v1beta1".into(), "policy/v1beta1".into());
        }
        let resources = [
            ApiResource::erase::<ConfigMap>(&()),
            ApiResource::erase::<Deployment>(&()),
            ApiResource::erase::<NetworkPolicy>(&()),
            ApiResource::erase::<PersistentVolumeClaim>(&()),
            ApiResource::erase::<Pod>(&()),
            ApiResource::erase::<Secret>(&()),
            ApiResource::erase::<Service>(&()),
            ApiResource::erase::<StatefulSet>(&()),
            budgets,
        ];
        let mut kinds = HashMap::new();
        for resource in resources {
            let api = match namespace {
                Some(namespace) => Api::namespaced_with(client.clone(), namespace, &resource),
                None => Api::all_with(client.clone(), &resource),
            };
            let writer = Writer::new(resource.clone());
            let store = writer.as_reader();
            tokio::spawn(watch(api, writer, changed.clone()));
            store.wait_until_ready().await.expect("a watch never ends");
            kinds.insert(resource.kind.clone(), (resource, store));
        }
        Self { kinds }
    }

    /// Returns the API version of `K` that this server has.
    pub fn resource<K: Resource<DynamicType = ()>>(&self) -> &ApiResource {
        &self.kind::<K>().0
    }

    fn kind<K: Resource<DynamicType = ()>>(&self) -> &(ApiResource, Store<DynamicObject>) {
        self.kinds.get(&*K::kind(&())).expect("each kind that the operator reads is watched")
    }

    pub fn json<K: Resource<DynamicType = ()>>(&self, namespace: &str, name: &str) -> Option<Value> {
        let (resource, store) = self.kind::<K>();
        unpacked(store.get(&ObjectRef::new_with(name, resource.clone()).within(namespace))?.as_ref())
    }

    pub fn get<K: Resource<DynamicType = ()> + DeserializeOwned>(
        &self,
        namespace: &str,
        name: &str,
    ) -> Option<K> {
        typed(self.json::<K>(namespace, name)?).ok()
    }

    /// Returns a replica's pods, sorted by name.
    pub fn pods(&self, namespace: &str, replica: &str) -> Vec<Pod> {
        let found = self.kind::<Pod>().1.state_filter(|pod| belongs_to(pod, namespace, replica));
        let mut pods: Vec<Pod> = found.iter().filter_map(|pod| typed(unpacked(pod)?).ok()).collect();
        pods.sort_by_key(Pod::name_any);
        pods
    }

    /// Lists the objects that the resource with this UID controls, except those being deleted.
    pub fn owned_by(&self, uid: &str) -> Vec<ObjectKey> {
        let is_owned = |object: &DynamicObject| {
            object.metadata.deletion_timestamp.is_none()
                && object
                    .owner_references()
                    .iter()
                    .any(|owner| owner.uid == uid && owner.controller == Some(true))
        };
        let of_kind = |(resource, store): &(ApiResource, Store<DynamicObject>)| {
            let key = |object: &DynamicObject| ObjectKey {
                resource: resource.clone(),
                name: object.name_any(),
                uid: object.uid(),
            };
            store.state_filter(is_owned).iter().map(|object| key(object)).collect::<Vec<_>>()
        };
        self.kinds.values().flat_map(of_kind).collect()
    }
}

async fn watch(api: Api<DynamicObject>, writer: Writer<DynamicObject>, changed: impl Fn(&str, &str)) {
    let ours = format!("{}={}", labels::MANAGED_BY, labels::MANAGER);
    let config = watcher::Config::default().labels(&ours).page_size(PAGE_SIZE);
    let mut events = watcher(api, config).default_backoff().modify(pack).reflect(writer).boxed();
    while let Some(event) = events.next().await {
        match event {
            Ok(watcher::Event::Apply(object) | watcher::Event::Delete(object)) => {
                if let Some((namespace, replica)) =
                    object.namespace().zip(object.labels().get(labels::INSTANCE))
                {
                    changed(&namespace, replica);
                }
            }
            // The next poll finds what a new listing has changed.
            Ok(_) => {}
            Err(error) => tracing::warn!("cannot watch: {error}"),
        }
    }
}

fn belongs_to(object: &DynamicObject, namespace: &str, replica: &str) -> bool {
    object.metadata.namespace.as_deref() == Some(namespace)
        && object.labels().get(labels::INSTANCE).is_some_and(|label| label == replica)
}

/// Replaces the object with its JSON text, which takes a tenth of the memory. Only the metadata for lookups stays.
fn pack(object: &mut DynamicObject) {
    object.metadata.managed_fields = None;
    object.data = json!(object).to_string().into();
    let ObjectMeta { name, namespace, uid, labels, owner_references, deletion_timestamp, .. } =
        std::mem::take(&mut object.metadata);
    let labels = labels.map(|all| all.into_iter().filter(|(key, _)| key == labels::INSTANCE).collect());
    object.metadata = ObjectMeta {
        name,
        namespace,
        uid,
        labels,
        owner_references,
        deletion_timestamp,
        ..Default::default()
    };
}

fn unpacked(object: &DynamicObject) -> Option<Value> {
    serde_json::from_str(object.data.as_str()?).ok()
}

/// Parses an object as `K`, whatever its API version.
pub(crate) fn typed<K: DeserializeOwned>(mut object: Value) -> kube::Result<K> {
    if let Some(fields) = object.as_object_mut() {
        fields.remove("apiVersion");
    }
    serde_json::from_value(object).map_err(kube::Error::SerdeError)
}
