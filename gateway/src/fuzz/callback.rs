//! What an app is shown of a request, and what is made of its answer.

use std::sync::LazyLock;

use actix_web::{HttpRequest, http::header};
use serde_json::{Value, json};
use tidegate_core::{channel::Cors, text};

use super::checks::accepted;
use crate::{
    admission::access::callback::{App, answer::Grant},
    http::caller,
};

static APP: LazyLock<App> = LazyLock::new(|| {
    let rules = json!({"url": "https://app.example", "cookies": ["session"], "timeoutMs": 2000, "maxCalls": 1});
    App::new(&serde_json::from_value(rules).expect("rules"), &Cors::default())
});

/// No cookie is passed on but the one that is named, and nothing that could begin another header.
pub fn login(request: &HttpRequest) {
    let Some(login) = accepted(caller::login(request, caller::Sources::all(request), &APP)) else { return };
    let mut cookies = login.cookies.iter().flat_map(|cookies| cookies.split(|byte| *byte == b';'));
    assert!(cookies.all(|cookie| cookie.trim_ascii().starts_with(b"session=")) && login.foreign_origin.is_none());
    let mut values = login.cookies.iter().chain(&login.authorization);
    assert!(values.all(|value| header::HeaderValue::from_bytes(value).is_ok()));
}

/// A grant has exactly the topics that were written, and ends. An error is short, and so quotes nothing.
pub fn answer(body: &[u8]) -> bool {
    let Ok(grant) = Grant::read(body, 0, 0).inspect_err(|error| assert!(error.len() < 100)) else { return false };
    let written: Value = serde_json::from_str(&text::decode(body, None).expect("text")).expect("JSON");
    assert_eq!(json!(grant.topics), written["topics"]);
    assert!((1000..=365 * 86_400_000).contains(&grant.expires));
    assert!(grant.info.as_ref().and_then(|info| info.json()).is_none_or(|info| !info.contains(['\r', '\n'])));
    true
}
