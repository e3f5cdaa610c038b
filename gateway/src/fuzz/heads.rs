//! A request's credentials, address and other headers.

use std::cell::RefCell;

use actix_web::{
    HttpRequest,
    dev::ServiceRequest,
    http::header::{self, HeaderName, HeaderValue},
    test::TestRequest,
};
use ipnet::IpNet;

use super::{
    checks::{accepted, first_line},
    tokens::GATE,
};
use crate::{
    admission::access::Carrier,
    http::{caller, event_stream, publisher},
    server::transport::malformed::Witness,
};

thread_local! {
    /// Used again and again, since actix never frees a test's request.
    static REQUEST: RefCell<ServiceRequest> = TestRequest::post().peer_addr(([10, 0, 0, 1], 1).into()).to_srv_request().into();
}

/// A URL, and then a header a line.
pub fn head(input: &[u8]) -> bool {
    let mut witness = Witness::default();
    witness.read(input);
    assert!(witness.explain(input).is_none() || memchr::memmem::find(input, b"\r\ncontent-length: 0\r\n").is_some());

    let (url, lines) = first_line(input);
    let Ok(url) = url.try_into() else { return false };
    let fields = lines.split(|byte| *byte == b'\n').filter_map(|line| {
        let (name, value) = line.split_at(memchr::memchr(b':', line)?);
        Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?))
    });
    REQUEST.with_borrow_mut(|request| {
        (request.head_mut().uri, request.head_mut().headers) = (url, fields.take(96).collect());
        check(request.request(), &String::from_utf8_lossy(input).to_lowercase())
    })
}

fn check(request: &HttpRequest, text: &str) -> bool {
    let (trusted, has) = ([IpNet::new_assert([10, 0, 0, 0].into(), 8)], |name| request.headers().contains_key(name));
    assert_eq!(caller::address(request, &[]).to_string(), "10.0.0.1");
    assert!(caller::address(request, &trusted).to_string() == "10.0.0.1" || has(header::X_FORWARDED_FOR));
    assert!(!event_stream::is_accepted(request) || text.contains("text/event-stream"));

    let offered: Vec<_> = publisher::offered(request).collect();
    assert!(offered.len() <= 3 && offered.iter().all(|token| !token.is_empty()));
    assert!(offered.is_empty() || has(header::AUTHORIZATION) || request.query_string().contains("token="));

    super::callback::login(request);
    let Some(Some(credentials)) = accepted(caller::credentials(request, caller::Sources::all(request), &GATE)) else {
        return !offered.is_empty();
    };
    if let Some(ambient) = credentials.ambient {
        match ambient.carrier {
            Carrier::Cookie => assert!(text.contains("session=") && !credentials.token.contains(';')),
            Carrier::Header => assert!(request.headers().contains_key("x-token")),
        }
        // A page counts as our own only if it has the request's host.
        if ambient.foreign_origin.is_none() && has(header::ORIGIN) {
            let host = request.uri().authority().map(|host| host.as_str()).or(caller::header(request, header::HOST));
            let (origin, host) = caller::header(request, header::ORIGIN).zip(host).expect("an origin and a host");
            assert!(origin.split_once("://").is_some_and(|(_, theirs)| theirs.eq_ignore_ascii_case(host)));
        }
    }
    true
}
