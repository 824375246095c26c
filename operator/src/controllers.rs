//! What the operator watches, and which reconciler each change wakes.

use std::{
    fmt::Debug,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::Result;
use futures::{FutureExt, StreamExt, TryStreamExt};
use k8s_openapi::NamespaceResourceScope;
use kube::{
    Api, Client, Resource,
    api::{ListParams, PartialObjectMeta},
    runtime::{
        Controller, WatchStreamExt,
        controller::{self, Action},
        predicates,
        reflector::{self, ObjectRef, Store},
        watcher,
    },
};
use serde::de::DeserializeOwned;
use tailrace_model::Problem;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};
use tokio_stream::wrappers::ReceiverStream;

use crate::{
    build::Images,
    cache::Cache,
    context::Context,
    errors::{Recovery, recovery},
    events::Events,
    leader::Election,
    replica,
    resources::{ReplicaDatabase, TableResync},
    resync,
    server_version::ServerVersion,
    telemetry::Metrics,
};

const CONCURRENT_RECONCILES: u16 = 16;
/// A new pod changes many times in its first moments. One reconcile handles them all.
const DEBOUNCE: Duration = Duration::from_millis(100);
/// A request that is lost when an API server fails over would otherwise never end.
const RECONCILE_TIMEOUT: Duration = Duration::from_secs(90);
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// A change that finds the queue full waits for its replica's next poll.
const QUEUED_CHANGES: usize = 4096;

#[derive(clap::Args)]
pub struct Options {
    /// Watch only this namespace, instead of all.
    #[arg(long)]
    namespace: Option<String>,
    /// The namespace that the operator runs in. With it, operators elect a leader there.
    #[arg(long, value_name = "NAMESPACE")]
    own_namespace: Option<String>,
    /// Where to serve /metrics, /healthz and /readyz.
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:9187")]
    metrics_listen: SocketAddr,
    #[command(flatten)]
    images: Images,
}

/// Runs both reconcilers until SIGTERM or SIGINT.
pub async fn run(options: Options) -> Result<()> {
    let listener = TcpListener::bind(options.metrics_listen).await.map_err(|error| {
        Problem::new(
            format!("cannot listen on {}: {error}", options.metrics_listen),
            "Choose another --metrics-listen.",
        )
    })?;
    let client = Client::try_default().await.map_err(|error| {
        Problem::new(
            format!("cannot find the cluster: {error}"),
            "Run the operator in a pod, or set KUBECONFIG.",
        )
    })?;
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    let stop = stop.boxed().shared();
    let (metrics, is_ready) = (Arc::new(Metrics::new()?), Arc::new(AtomicBool::new(false)));

    let operate = async {
        let namespace = options.namespace.as_deref();
        let server = tokio::select! {
            server = wait_for_api_server(&client, namespace) => server,
            () = stop.clone() => return Ok(()),
        };
        is_ready.store(true, Ordering::Relaxed);
        let election = options.own_namespace.as_deref().map(|own| Election::new(own, namespace));
        let events = Events::new(client.clone(), election.as_ref().map(Election::lease));
        // Every step of a reconcile can be repeated, so none has to be waited for.
        let work = async {
            tokio::select! {
                () = reconcile(&client, server, events, &metrics, &options) => {}
                () = stop.clone() => {}
            }
        };
        match &election {
            Some(election) => election.lead(client.clone(), stop.clone(), work).await,
            None => work.map(Ok).await,
        }
    };
    let readiness = is_ready.clone();
    tokio::select! {
        served = metrics.serve(listener, move || readiness.load(Ordering::Relaxed)) => Ok(served?),
        ended = operate => ended,
    }
}

/// Waits until both kinds of resource can be listed.
async fn wait_for_api_server(client: &Client, namespace: Option<&str>) -> ServerVersion {
    let one = ListParams::default().limit(1);
    loop {
        let attempt = async {
            watched::<ReplicaDatabase>(client, namespace).list_metadata(&one).await?;
            watched::<TableResync>(client, namespace).list_metadata(&one).await?;
            ServerVersion::fetch(client).await
        };
        match attempt.await {
            Ok(server) => return server,
            Err(error) => {
                tracing::warn!("cannot list the resources. Are the CRDs and RBAC installed? {error}")
            }
        }
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
}

async fn reconcile(
    client: &Client,
    server: ServerVersion,
    events: Events,
    metrics: &Arc<Metrics>,
    options: &Options,
) {
    metrics.leader.set(1);
    let namespace = options.namespace.as_deref();
    let (changes, changed) = mpsc::channel(QUEUED_CHANGES);
    let wake = move |namespace: &str, replica: &str| {
        drop(changes.try_send(ObjectRef::new(replica).within(namespace)))
    };
    let context = Arc::new(Context {
        client: client.clone(),
        server,
        cache: Cache::start(client, namespace, server, wake).await,
        drift: Default::default(),
        events,
        metrics: metrics.clone(),
        images: options.images.clone(),
        own_namespace: options.own_namespace.clone(),
    });
    let metrics = metrics.clone();
    let forget_deleted = move |store: &Store<PartialObjectMeta<ReplicaDatabase>>| {
        metrics
            .retain_replicas(|namespace, name| store.get(&ObjectRef::new(name).within(namespace)).is_some());
    };
    let replicas =
        controller(watched(client, namespace), forget_deleted).reconcile_on(ReceiverStream::new(changed));
    let resyncs = controller(watched::<PartialObjectMeta<TableResync>>(client, namespace), |_| ());
    tokio::join!(
        drive(replicas, replica::reconcile, context.clone()),
        drive(resyncs, resync::reconcile, context)
    );
}

fn watched<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(
    client: &Client,
    namespace: Option<&str>,
) -> Api<K> {
    namespace.map_or_else(|| Api::all(client.clone()), |namespace| Api::namespaced(client.clone(), namespace))
}

/// Makes a controller that wakes for a new spec or a deletion, which both raise the generation. Status writes do not
/// wake it.
fn controller<K>(api: Api<K>, after_event: impl Fn(&Store<K>) + Send + 'static) -> Controller<K>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
{
    let (store, writer) = reflector::store();
    let reader = store.clone();
    let changes = watcher(api, watcher::Config::default())
        .default_backoff()
        .modify(|resource| {
            (resource.meta_mut().managed_fields, resource.meta_mut().annotations) = (None, None)
        })
        .reflect(writer)
        .inspect_ok(move |_| after_event(&reader))
        .applied_objects()
        .predicate_filter(predicates::generation, Default::default());
    Controller::for_stream(changes, store)
}

async fn drive<K, F>(
    controller: Controller<K>,
    reconcile: fn(Arc<K>, Arc<Context>) -> F,
    context: Arc<Context>,
) where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
    F: Future<Output = kube::Result<Action>> + Send + 'static,
{
    let measured = |resource, context: Arc<Context>| async move {
        let attempt = tokio::time::timeout(RECONCILE_TIMEOUT, reconcile(resource, context.clone()));
        let attempt = attempt.map(|outcome| match outcome {
            Ok(Err(error)) if recovery(&error) == Recovery::RetryAtOnce => Ok(Action::requeue(DEBOUNCE)),
            Ok(outcome) => outcome,
            Err(elapsed) => Err(kube::Error::Service(elapsed.into())),
        });
        context.metrics.measure(&K::kind(&()), attempt).await
    };
    controller
        .with_config(controller::Config::default().concurrency(CONCURRENT_RECONCILES).debounce(DEBOUNCE))
        .run(measured, |_, _, _| Action::requeue(RETRY_AFTER), context)
        .for_each(async |outcome| match outcome {
            // `ObjectNotFound` comes from a pod or a poll that outlived its resource.
            Ok(_) | Err(controller::Error::ObjectNotFound(_)) => {}
            Err(error) => tracing::warn!("{error}"),
        })
        .await;
}
