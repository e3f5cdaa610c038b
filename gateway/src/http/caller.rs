//! Who sent a request: its address, and the credentials that it brought.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use actix_web::{
    HttpMessage, HttpRequest,
    dev::RequestHead,
    http::header::{self, AsHeaderName},
};
use ipnet::IpNet;

use crate::{
    admission::access::{Ambient, Carrier, Credentials, Gate, Login, MOST_TOKEN_BYTES, TOO_LONG, callback::App},
    protocol::{
        query::Query,
        refusal::{Kind, Refusal},
    },
};

/// Marks a connection, or a request on it, that came over TLS.
#[derive(Clone, Copy)]
pub struct Secure;

/// What a request counts for while it waits: its head, and about this much for its task.
const REQUEST_OVERHEAD: usize = 2048;

pub fn weight(request: &HttpRequest) -> usize {
    head_size(request.head()) + REQUEST_OVERHEAD
}

/// As RFC 9113 counts it, with 32 bytes for each field.
pub fn head_size(head: &RequestHead) -> usize {
    let fields = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 32);
    fields.sum::<usize>() + head.uri.path_and_query().map_or(0, |target| target.as_str().len())
}

/// `None` also for a value that isn't UTF-8.
pub fn header(request: &HttpRequest, name: impl AsHeaderName) -> Option<&str> {
    str::from_utf8(request.headers().get(name)?.as_bytes()).ok()
}

pub fn address(request: &HttpRequest, trusted: &[IpNet]) -> IpAddr {
    let peer = request.peer_addr().map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip());
    let lines = request.headers().get_all(header::X_FORWARDED_FOR).map(|line| line.to_str().unwrap_or_default());
    nearest_untrusted(peer, lines.rev().flat_map(|line| line.rsplit(',')), trusted)
}

/// Each proxy appends whom it heard from. What stands before the last untrusted one is that one's own claim.
fn nearest_untrusted<'a>(peer: IpAddr, mut hops: impl Iterator<Item = &'a str>, trusted: &[IpNet]) -> IpAddr {
    let parse = |hop: &str| hop.parse().ok().or_else(|| hop.parse::<SocketAddr>().ok().map(|socket| socket.ip()));
    let mut address = peer.to_canonical();
    while trusted.iter().any(|range| range.contains(&address))
        && let Some(earlier) = hops.next().and_then(|hop| parse(hop.trim()))
    {
        address = IpAddr::to_canonical(&earlier);
    }
    address
}

/// Another scheme, such as a proxy's own Basic login, is no concern of ours.
pub fn bearer(request: &HttpRequest) -> Result<Option<&[u8]>, Refusal> {
    let value = request.headers().get(header::AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked(7));
    let token =
        value.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer ")).map(|(_, token)| token.trim_ascii());
    token.map(within_limit).transpose()
}

fn within_limit(token: &[u8]) -> Result<&[u8], Refusal> {
    match token.len() {
        ..=MOST_TOKEN_BYTES => Ok(token),
        _ => Err(Kind::Unauthorized.because(TOO_LONG)),
    }
}

/// Where a subscriber's credentials may come from.
#[derive(Clone, Copy)]
pub struct Sources<'a> {
    pub query: Query<'a>,
    /// Whether the request's `Authorization` counts.
    pub authorization: bool,
    /// Why nothing counts that a browser or a proxy adds unasked, such as a cookie.
    pub no_ambient: Option<&'static str>,
}

impl<'a> Sources<'a> {
    /// For a request that reads, on a route of its channel.
    pub fn all(request: &'a HttpRequest) -> Self {
        Self { query: Query(request.query_string()), authorization: true, no_ambient: None }
    }

    fn bearer(&self, request: &'a HttpRequest) -> Result<Option<&'a [u8]>, Refusal> {
        if self.authorization { bearer(request) } else { Ok(None) }
    }
}

pub fn credentials(request: &HttpRequest, sources: Sources<'_>, gate: &Gate) -> Result<Option<Credentials>, Refusal> {
    let found =
        |token, ambient| Ok(Some(Credentials { token: String::from_utf8_lossy(within_limit(token)?).into(), ambient }));
    if let Some(token) = sources.bearer(request)? {
        return found(token, None);
    }
    let parameter = sources.query.last("token")?;
    if let Some(token) = &parameter {
        return found(token.trim().as_bytes(), None);
    }
    let carried = |carrier| {
        let name = gate.name_of(carrier)?;
        let token = match carrier {
            Carrier::Cookie => cookie_value(request, name),
            Carrier::Header => header_value(request, name),
        };
        Some((carrier, name, token?))
    };
    let Some((carrier, name, token)) = carried(Carrier::Cookie).or_else(|| carried(Carrier::Header)) else {
        return Ok(None);
    };
    sources.no_ambient.map_or(Ok(()), |cause| Err(Kind::Unauthorized.because(cause)))?;
    let foreign_origin = foreign_origin(request).map(Into::into);
    found(token, Some(Box::new(Ambient { carrier, name: name.into(), foreign_origin })))
}

/// What the app is to be shown. A browser adds cookies unasked, and a login such as Basic too.
pub fn login(request: &HttpRequest, sources: Sources<'_>, app: &App) -> Result<Login, Refusal> {
    let parameter = sources.query.last("token")?;
    let token = sources.bearer(request)?.or(parameter.as_deref().map(|token| token.trim().as_bytes()));
    let token = token.map(within_limit).transpose()?;
    if token.is_some_and(|token| token.iter().any(u8::is_ascii_control)) {
        return Err(Kind::Unauthorized.because("the token has a control character"));
    }
    let token = token.map(|token| [b"Bearer ", token].concat().into());
    let other = request.headers().get(header::AUTHORIZATION).map(|login| login.as_bytes());
    let other = other.filter(|_| token.is_none() && sources.authorization);
    let cookies = cookies(request).filter(|cookie| app.wants_cookie(cookie)).collect::<Vec<_>>().join(&b"; "[..]);
    if cookies.len() + other.map_or(0, <[u8]>::len) > MOST_TOKEN_BYTES {
        return Err(Kind::Unauthorized.because("the credentials are longer than the limit of 32 KiB"));
    }
    let has_ambient = !cookies.is_empty() || other.is_some();
    let (origin, no_ambient) =
        (foreign_origin(request).filter(|_| has_ambient), sources.no_ambient.filter(|_| has_ambient));
    match token {
        token if no_ambient.is_none() && app.vouches_for(origin) => Ok(Login {
            cookies: (!cookies.is_empty()).then(|| cookies.into()),
            authorization: token.or(other.map(Into::into)),
            foreign_origin: origin.map(Into::into),
        }),
        Some(token) => Ok(Login { authorization: Some(token), ..Login::default() }),
        None => Err(Kind::Unauthorized.because(no_ambient.unwrap_or(
            "a cookie, or a browser's own login, counts only from an origin that cors.allowedOrigins lists by name",
        ))),
    }
}

/// The page's origin, unless it is the gateway's own or the request names none.
pub fn foreign_origin(request: &HttpRequest) -> Option<&str> {
    let origin = request.headers().get(header::ORIGIN).map(|origin| origin.to_str().unwrap_or("null"));
    origin.filter(|origin| !is_own(request, origin))
}

/// Some proxies put `Bearer` before the token, whatever the header.
fn header_value<'a>(request: &'a HttpRequest, name: &str) -> Option<&'a [u8]> {
    let value = request.headers().get(name)?.as_bytes();
    let prefixed = value.split_at_checked(7).filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "));
    Some(prefixed.map_or(value, |(_, token)| token).trim_ascii()).filter(|token| !token.is_empty())
}

/// Each as `name=value`, and in bytes, since any other cookie of the site may hold anything.
fn cookies(request: &HttpRequest) -> impl Iterator<Item = &[u8]> {
    let lines = request.headers().get_all(header::COOKIE);
    lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';')).map(<[u8]>::trim_ascii)
}

fn value_of<'a>(cookie: &'a [u8], name: &str) -> Option<&'a [u8]> {
    cookie.strip_prefix(name.as_bytes())?.strip_prefix(b"=")
}

fn cookie_value<'a>(request: &'a HttpRequest, name: &str) -> Option<&'a [u8]> {
    let value = cookies(request).find_map(|cookie| value_of(cookie, name))?;
    let unquoted = value.strip_prefix(b"\"").and_then(|value| value.strip_suffix(b"\""));
    Some(unquoted.unwrap_or(value)).filter(|value| !value.is_empty())
}

/// Behind a proxy that doesn't say which scheme it served, either is taken for ours.
fn is_own(request: &HttpRequest, origin: &str) -> bool {
    let is_secure = request.conn_data::<Secure>().is_some()
        || request.extensions().contains::<Secure>()
        || header(request, header::X_FORWARDED_PROTO) == Some("https");
    let host = request.uri().authority().map(|authority| authority.as_str()).or(header(request, header::HOST));
    let theirs = origin.strip_prefix("https://").or(origin.strip_prefix("http://").filter(|_| !is_secure));
    host.zip(theirs).is_some_and(|(ours, theirs)| ours.eq_ignore_ascii_case(theirs))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forwarded_address_counts_only_when_a_trusted_proxy_gave_it() {
        let trusted = ["10.0.0.0/8".parse().expect("a range")];
        for (peer, forwarded, client) in [
            ("203.0.113.9", "198.51.100.1", "203.0.113.9"),
            ("10.0.0.1", "198.51.100.1", "198.51.100.1"),
            ("::ffff:10.0.0.1", "192.0.2.6, 198.51.100.1:443, 10.0.0.2", "198.51.100.1"),
            ("10.0.0.1", "198.51.100.1, unknown", "10.0.0.1"),
            ("10.0.0.1", "[2001:db8::1]:80", "2001:db8::1"),
        ] {
            let found = nearest_untrusted(peer.parse().expect("an address"), forwarded.rsplit(','), &trusted);
            assert_eq!(found.to_string(), client);
        }
    }
}
