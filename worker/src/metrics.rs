//! The HTTP server for metrics and probes.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use axum::{
    Router,
    http::{StatusCode, header::CONTENT_TYPE},
    routing::get,
};
use prometheus::{Registry, TEXT_FORMAT, TextEncoder};
use tailrace_proto::Credentials;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

/// Serves until the process ends. It is ready while all of `parts` are, and it is not stopping.
pub fn serve(
    listener: TcpListener,
    registry: Registry,
    parts: Vec<Arc<AtomicBool>>,
    credentials: Credentials,
    shutdown: CancellationToken,
) {
    let metrics = async move || match TextEncoder::new().encode_to_string(&registry.gather()) {
        Ok(page) => Ok(([(CONTENT_TYPE, TEXT_FORMAT)], page)),
        Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    };
    let readiness = async move || {
        if !shutdown.is_cancelled() && parts.iter().all(|ready| ready.load(Ordering::Relaxed)) {
            (StatusCode::OK, "ready\n")
        } else {
            (StatusCode::SERVICE_UNAVAILABLE, "not ready\n")
        }
    };
    let fingerprint = async move || match credentials.fingerprint() {
        Some(fingerprint) => Ok(format!("{fingerprint}\n")),
        None => Err((StatusCode::NOT_FOUND, "TAILRACE_TOKEN_FILE and TAILRACE_TLS_DIR are not both set\n")),
    };
    let routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(readiness))
        .route("/credentials", get(fingerprint));
    tokio::spawn(axum::serve(listener, routes).into_future());
}
