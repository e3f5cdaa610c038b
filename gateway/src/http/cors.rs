//! The headers that let a page on another origin read an answer.

use actix_web::{
    HttpRequest, HttpResponse,
    http::header::{self, HeaderMap, HeaderValue},
};
use tidegate_core::{channel::Cors, text::quoted};

use super::caller;
use crate::protocol::refusal::{Kind, Refusal};

fn is_allowed(request: &HttpRequest, cors: &Cors) -> bool {
    caller::header(request, header::ORIGIN)
        .is_some_and(|origin| cors.allowed_origins.iter().any(|allowed| allowed.matches(origin)))
}

/// An origin that isn't allowed is served all the same, and its browser withholds the answer.
pub fn allow(request: &HttpRequest, cors: &Cors, headers: &mut HeaderMap) {
    if cors.allowed_origins.iter().any(|allowed| allowed.is_any()) {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    } else if is_allowed(request, cors) {
        reflect(request, cors.allow_credentials, headers);
    } else if !cors.allowed_origins.is_empty() {
        headers.insert(header::VARY, HeaderValue::from_static("Origin"));
    }
}

/// A refusal holds no event, and no cookie counts for a foreign origin, so any page may read why it failed.
pub fn allow_anybody(request: &HttpRequest, headers: &mut HeaderMap) {
    reflect(request, true, headers);
    if request.headers().contains_key(header::ORIGIN) {
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("Retry-After"));
    }
}

fn reflect(request: &HttpRequest, with_credentials: bool, headers: &mut HeaderMap) {
    let Some(origin) = request.headers().get(header::ORIGIN) else { return };
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
    headers.insert(header::VARY, HeaderValue::from_static("Origin"));
    if with_credentials {
        headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    }
}

pub fn preflight(request: &HttpRequest, cors: &Cors) -> Result<HttpResponse, Refusal> {
    check(request, caller::header(request, header::ORIGIN), cors).map(|()| leave(request, "600"))
}

/// For where no browser would withhold the answer. `origin` is the request's, if that is to be checked.
pub fn check(request: &HttpRequest, origin: Option<&str>, cors: &Cors) -> Result<(), Refusal> {
    match origin {
        Some(origin) if !is_allowed(request, cors) => Err(Kind::Forbidden
            .because(format_args!("origin {} is not in the channel's cors.allowedOrigins", quoted(origin)))),
        _ => Ok(()),
    }
}

/// Why a page's cookies can't count, where no browser would withhold the answer for that reason.
pub fn why_no_cookies(request: &HttpRequest, cors: &Cors) -> Option<&'static str> {
    let counts = caller::foreign_origin(request).is_none() || cors.allow_credentials && is_allowed(request, cors);
    (!counts).then_some(
        "here a cookie, or a proxy's or a browser's own login, counts only from an origin that cors.allowedOrigins \
         lists, and with cors.allowCredentials",
    )
}

/// Isn't cached, since the channel may come to exist with other origins.
pub fn preflight_for_anybody(request: &HttpRequest) -> HttpResponse {
    let mut response = leave(request, "0");
    reflect(request, true, response.headers_mut());
    response
}

fn leave(request: &HttpRequest, seconds: &'static str) -> HttpResponse {
    let mut response = HttpResponse::NoContent();
    response.insert_header((header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, POST"));
    response.insert_header((header::ACCESS_CONTROL_MAX_AGE, seconds));
    if let Some(names) = request.headers().get(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        response.insert_header((header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone()));
    }
    response.finish()
}
