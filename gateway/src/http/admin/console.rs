//! The console's files, and its list of channels. It reads and publishes through the usual routes.

use actix_web::{HttpResponse, http::header};
use serde_json::{Value, json};
use tidegate_core::channel::Access;

use crate::state::GatewayState;

const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! embed {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../../console/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = embed![
    "channels.js",
    "console.css",
    "dom.js",
    "events.js",
    "gateway.js",
    "icon.svg",
    "index.html",
    "main.js",
    "members.js",
    "publish.js",
    "rate.js",
    "snippet.js",
    "tail.js",
];

pub fn answer(state: &GatewayState, path: &str) -> Option<HttpResponse> {
    let name = if path == "/" { "index.html" } else { path.strip_prefix("/console/")? };
    let mut response = HttpResponse::Ok();
    response
        .insert_header((header::CACHE_CONTROL, "no-cache"))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"));
    if name == "channels" {
        return Some(response.json(channels(state)));
    }
    let (_, text) = FILES.iter().find(|(file, _)| *file == name)?;
    let content_type = match name.rsplit_once('.')?.1 {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Some(response.content_type(content_type).insert_header((header::CONTENT_SECURITY_POLICY, POLICY)).body(*text))
}

fn channels(state: &GatewayState) -> Value {
    let mut channels = state.catalog.channels();
    channels.sort_by(|a, b| a.id.cmp(&b.id));
    let channels = channels.iter().map(|channel| {
        let config = &channel.settings.load().config;
        json!({
            "channel": channel.id,
            "path": channel.id.path(),
            "access": match config.access {
                Access::Anonymous => "anonymous",
                Access::Jwt(_) => "jwt",
                Access::Callback(_) => "callback",
                Access::Closed => "closed",
            },
            "publish": config.publish_tokens.is_some(),
            "presence": config.presence.as_ref().map(|presence| &presence.topics),
            "maintenance": config.maintenance_retry_ms.is_some(),
            "subscribers": channel.metrics.subscribers(),
        })
    });
    json!({ "listen": state.listen, "tls": state.tls, "channels": channels.collect::<Value>() })
}
