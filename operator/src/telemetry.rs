//! The operator's own `/metrics`, `/healthz` and `/readyz`.

use std::{future, io};

use axum::{
    Router,
    http::{StatusCode, header::CONTENT_TYPE},
    routing::get,
};
use prometheus::{HistogramVec, IntCounterVec, Registry, TEXT_FORMAT, TextEncoder, histogram_opts, opts};
use tokio::net::TcpListener;

pub(crate) struct Metrics {
    registry: Registry,
    reconciles: IntCounterVec,
    seconds: HistogramVec,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let reconciles = IntCounterVec::new(
            opts!("tailrace_operator_reconciles_total", "Reconciles, by kind of resource and result."),
            &["kind", "result"],
        )?;
        let seconds = HistogramVec::new(
            histogram_opts!("tailrace_operator_reconcile_duration_seconds", "How long reconciles take."),
            &["kind"],
        )?;
        let registry = Registry::new();
        registry.register(Box::new(reconciles.clone()))?;
        registry.register(Box::new(seconds.clone()))?;
        Ok(Self { registry, reconciles, seconds })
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
