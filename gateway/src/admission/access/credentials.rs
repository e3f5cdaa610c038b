//! What a reader brings to prove who it is.

use tidegate_core::channel::Cors;

/// What a request brought to prove who it is.
pub struct Credentials {
    pub token: Box<str>,
    pub ambient: Option<Box<Ambient>>,
}

/// Where a token came from, if a browser or a proxy added it without the page's asking.
#[derive(Clone)]
pub struct Ambient {
    pub carrier: Carrier,
    pub name: Box<str>,
    /// The page's origin, unless it is the gateway's own or the request named none.
    pub foreign_origin: Option<Box<str>>,
}

#[derive(Clone, Copy)]
pub enum Carrier {
    Cookie,
    Header,
}

/// What the app is shown of a request. It is kept for as long as the stream, to ask again.
#[derive(Clone, Default)]
pub struct Login {
    pub cookies: Option<Box<[u8]>>,
    pub authorization: Option<Box<[u8]>>,
    /// The origin of a page that isn't the gateway's own, if its browser added any of these unasked.
    pub foreign_origin: Option<Box<str>>,
}

/// A browser sends a cookie along with any page's request, and a proxy its header, so `*` can't vouch for one.
pub(super) fn vouches_for(cors: &Cors, foreign_origin: Option<&str>) -> bool {
    let is_listed = |origin| cors.allowed_origins.iter().any(|allowed| !allowed.is_any() && allowed.matches(origin));
    foreign_origin.is_none_or(is_listed)
}
