//! What the admin port answers. The public one shares its readiness alone.

mod console;
mod metrics;
mod openapi;
mod shares;

use std::sync::Arc;

use actix_web::{HttpRequest, HttpResponse, http::header::ContentType};

use crate::state::GatewayState;

/// Prometheus sends it with each scrape, and a person or a probe doesn't.
const SCRAPE_HEADER: &str = "x-prometheus-scrape-timeout-seconds";

pub fn readiness(state: &GatewayState) -> HttpResponse {
    let plain = ContentType::plaintext();
    match state.unready() {
        None => HttpResponse::Ok().insert_header(plain).body("ok\n"),
        Some(reason) => HttpResponse::ServiceUnavailable().insert_header(plain).body(format!("{reason}\n")),
    }
}

pub async fn answer(state: &Arc<GatewayState>, request: &HttpRequest) -> Option<HttpResponse> {
    Some(match request.path() {
        "/healthz" => HttpResponse::Ok().insert_header(ContentType::plaintext()).body("ok\n"),
        "/readyz" => readiness(state),
        "/metrics" => {
            let (_awaited, state) = (state.admission.drain.request(), state.clone());
            let scraper = request.peer_addr().filter(|_| request.headers().contains_key(SCRAPE_HEADER));
            match tokio::task::spawn_blocking(move || metrics::render(state, scraper.map(|peer| peer.ip()))).await {
                Ok(Ok(page)) => HttpResponse::Ok()
                    .content_type("application/openmetrics-text; version=1.0.0; charset=utf-8")
                    .body(page),
                _ => HttpResponse::InternalServerError().finish(),
            }
        }
        "/openapi.json" => openapi::answer(),
        path => return console::answer(state, path),
    })
}
