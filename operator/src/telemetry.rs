//! The operator's own `/metrics`, `/healthz` and `/readyz`.

use std::{collections::HashSet, future, io};

use axum::{
    Router,
    http::{StatusCode, header::CONTENT_TYPE},
    routing::get,
};
use k8s_openapi::jiff::Timestamp;
use parking_lot::Mutex;
use prometheus::{
    HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Registry, TEXT_FORMAT, TextEncoder,
};
use tailrace_common::metrics::Registrar;
use tokio::net::TcpListener;

pub(crate) struct Metrics {
    registry: Registry,
    reconciles: IntCounterVec,
    seconds: HistogramVec,
    pub leader: IntGauge,
    pub detach_failures: IntCounter,
    ready: IntGaugeVec,
    suspended: IntGaugeVec,
    expiry: IntGaugeVec,
    /// The namespace and name of each replica that has series.
    replicas: Mutex<HashSet<[String; 2]>>,
}

pub(crate) struct ReplicaGauges {
    pub is_ready: bool,
    pub is_suspended: bool,
    pub certificate_expiry: Option<Timestamp>,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let add = Registrar(&registry);
        let by_replica =
            |name: &str, help: &str| add.gauge_vec(name, help, &["replica_namespace", "replica"]);
        Ok(Self {
            reconciles: add.counter_vec(
                "tailrace_operator_reconciles_total",
                "Reconciles, by kind of resource and result.",
                &["kind", "result"],
            )?,
            seconds: add.histogram_vec(
                "tailrace_operator_reconcile_duration_seconds",
                "How long reconciles take.",
                &["kind"],
            )?,
            leader: add.gauge("tailrace_operator_leader", "1 in the pod that reconciles.")?,
            detach_failures: add
                .counter("tailrace_operator_detach_failures_total", "Deletions that may have left a slot.")?,
            ready: by_replica("tailrace_operator_replica_ready", "1 while the condition Ready is true.")?,
            suspended: by_replica(
                "tailrace_operator_replica_suspended",
                "1 while the replica is suspended.",
            )?,
            expiry: by_replica(
                "tailrace_operator_certificate_expiry_timestamp_seconds",
                "When the certificate that the replica's pods show expires.",
            )?,
            replicas: Mutex::default(),
            registry,
        })
    }

    pub fn record_replica(&self, namespace: &str, name: &str, gauges: &ReplicaGauges) {
        let labels = [namespace, name];
        self.replicas.lock().insert(labels.map(Into::into));
        self.ready.with_label_values(&labels).set(gauges.is_ready.into());
        self.suspended.with_label_values(&labels).set(gauges.is_suspended.into());
        if let Some(expiry) = gauges.certificate_expiry {
            self.expiry.with_label_values(&labels).set(expiry.as_second());
        }
    }

    pub fn retain_replicas(&self, exists: impl Fn(&str, &str) -> bool) {
        for labels in self.replicas.lock().extract_if(|[namespace, name]| !exists(namespace, name)) {
            for gauges in [&self.ready, &self.suspended, &self.expiry] {
                // A replica that never had a certificate lacks one of the three.
                let _ = gauges.remove_label_values(&labels);
            }
        }
    }

    pub async fn measure<T, E>(
        &self,
        kind: &str,
        reconcile: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let _timer = self.seconds.with_label_values(&[kind]).start_timer();
        let result = reconcile.await;
        self.reconciles.with_label_values(&[kind, if result.is_ok() { "ok" } else { "error" }]).inc();
        result
    }

    pub async fn serve(
        &self,
        listener: TcpListener,
        is_ready: impl Fn() -> bool + Clone + Send + Sync + 'static,
    ) -> io::Result<()> {
        let registry = self.registry.clone();
        let metrics = move || {
            let text = TextEncoder::new().encode_to_string(&registry.gather());
            text.map(|text| ([(CONTENT_TYPE, TEXT_FORMAT)], text))
                .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        };
        let ready = move || match is_ready() {
            true => (StatusCode::OK, "ok\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "cannot list its resources yet\n"),
        };
        let routes = Router::new()
            .route("/metrics", get(move || future::ready(metrics())))
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(move || future::ready(ready())));
        axum::serve(listener, routes).await
    }
}
