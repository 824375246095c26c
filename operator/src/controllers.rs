//! What the operator watches, and which reconciler each change wakes.

use std::{fmt::Debug, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Result;
use futures::{FutureExt, StreamExt};
use k8s_openapi::{
    NamespaceResourceScope,
    api::{
        apps::v1::{Deployment, StatefulSet},
        core::v1::{ConfigMap, Pod, Service},
    },
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::PartialObjectMeta,
    runtime::{
        Controller,
        controller::{self, Action},
        reflector::{ObjectRef, Store},
        watcher,
    },
};
use tailrace_model::Problem;
use tokio::net::TcpListener;

use crate::{
    build::{INSTANCE_LABEL, MANAGED_BY_LABEL, MANAGER, WorkerImage},
    replica,
    resources::{ReplicaDatabase, TableResync},
    resync,
    telemetry::Metrics,
};

const CONCURRENT_RECONCILES: u16 = 16;
/// A new pod changes many times in its first moments. One reconcile does for them all.
const DEBOUNCE: Duration = Duration::from_millis(100);
const RETRY_AFTER: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Options {
    /// Watch only this namespace, instead of all.
    #[arg(long)]
    namespace: Option<String>,
    /// Where to serve /metrics, /healthz and /readyz.
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:9187")]
    metrics_listen: SocketAddr,
    #[command(flatten)]
    worker_image: WorkerImage,
}

pub(crate) struct Context {
    pub client: Client,
    pub worker_image: WorkerImage,
    namespace: Option<String>,
    metrics: Metrics,
}

impl Context {
    fn watched<K>(&self) -> Api<K>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
    {
        match &self.namespace {
            Some(namespace) => Api::namespaced(self.client.clone(), namespace),
            None => Api::all(self.client.clone()),
        }
    }
}

/// Runs both reconcilers until SIGTERM or SIGINT.
pub async fn run(Options { namespace, metrics_listen, worker_image }: Options) -> Result<()> {
    let listener = TcpListener::bind(metrics_listen).await.map_err(|error| {
        Problem::new(
            format!("cannot listen on {metrics_listen}: {error}"),
            "Choose another --metrics-listen.",
        )
    })?;
    let client = Client::try_default().await.map_err(|error| {
        Problem::new(
            format!("cannot find the cluster: {error}"),
            "Run the operator in a pod, or set KUBECONFIG.",
        )
    })?;
    let context = Arc::new(Context { client, worker_image, namespace, metrics: Metrics::new()? });

    let ours = watcher::Config::default().labels(&format!("{MANAGED_BY_LABEL}={MANAGER}"));
    let replicas =
        Controller::new(context.watched::<PartialObjectMeta<ReplicaDatabase>>(), Default::default())
            .owns(context.watched::<StatefulSet>(), ours.clone())
            .owns(context.watched::<Deployment>(), ours.clone())
            .owns(context.watched::<Service>(), ours.clone())
            .owns(context.watched::<ConfigMap>(), ours.clone())
            .watches(context.watched::<PartialObjectMeta<Pod>>(), ours, |pod| {
                Some(ObjectRef::new(pod.labels().get(INSTANCE_LABEL)?).within(&pod.namespace()?))
            });
    let resyncs = Controller::new(context.watched::<PartialObjectMeta<TableResync>>(), Default::default());

    let stores = (replicas.store(), resyncs.store());
    let is_ready = move || is_listed(&stores.0) && is_listed(&stores.1);
    let reconcilers = futures::future::join(
        drive(replicas, replica::reconcile, context.clone()),
        drive(resyncs, resync::reconcile, context.clone()),
    );
    tokio::select! {
        served = context.metrics.serve(listener, is_ready) => Ok(served?),
        _ = reconcilers => Ok(()),
    }
}

fn is_listed<K: Resource<DynamicType = ()> + Clone>(store: &Store<K>) -> bool {
    matches!(store.wait_until_ready().now_or_never(), Some(Ok(())))
}

async fn drive<K, F>(
    controller: Controller<K>,
    reconcile: fn(Arc<K>, Arc<Context>) -> F,
    context: Arc<Context>,
) where
    K: Resource<DynamicType = ()> + Clone + Debug + serde::de::DeserializeOwned + Send + Sync + 'static,
    F: Future<Output = kube::Result<Action>> + Send + 'static,
{
    let measured = |resource, context: Arc<Context>| async move {
        context.metrics.measure(&K::kind(&()), reconcile(resource, context.clone())).await
    };
    controller
        .with_config(controller::Config::default().concurrency(CONCURRENT_RECONCILES).debounce(DEBOUNCE))
        .shutdown_on_signal()
        .run(measured, |_, _, _| Action::requeue(RETRY_AFTER), context)
        .for_each(async |outcome| match outcome {
            // The second is a pod or a poll that outlived its resource.
            Ok(_) | Err(controller::Error::ObjectNotFound(_)) => {}
            Err(error) => tracing::warn!("{error}"),
        })
        .await;
}
