//! Who may read a channel, and which of its topics.

pub mod callback;
mod claims;
mod explain;
mod grants;
mod info;
pub mod jwks;
pub mod jws;
mod key;
mod outbound;
mod revocations;
mod token;
mod trail;
mod verified;

use std::sync::{Arc, OnceLock};

use tidegate_core::{
    channel::{Access, Cors, Jwt},
    claim::{self, Claims},
    topic::Pattern,
};
use tokio::sync::futures::Notified;

use self::{
    callback::{App, Lease},
    claims::Holder,
    revocations::Digest,
    token::{Failure, Verifier},
    trail::Trail,
    verified::{MOST_KEPT_BYTES, Verified},
};
pub use self::{
    explain::{Explanation, explain},
    info::Info,
    jwks::KeySets,
    revocations::{Revocations, Revoked, Unwritten, Watch},
    token::{MOST_TOKEN_BYTES, TOO_LONG},
};
use crate::{
    process::clock,
    protocol::{
        control_event::Reconnect,
        refusal::{Kind, Refusal},
    },
    shares,
};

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

pub enum Grounds {
    Token(Box<Verified>),
    /// The app's.
    Answer(Box<Lease>),
}

/// Somebody whom a token or the app vouches for.
pub struct Pass {
    pub grounds: Grounds,
    pub subject: Option<Box<str>>,
    /// Boxed, since most channels have none.
    pub info: Option<Box<Info>>,
    /// Milliseconds since 1970, like the next. Zero if the token doesn't say.
    pub issued: u64,
    pub expires: u64,
    /// The subject's, once a revocation has called for it.
    digest: OnceLock<Digest>,
}

impl Pass {
    pub fn token(&self) -> Option<&Verified> {
        if let Grounds::Token(token) = &self.grounds { Some(token) } else { None }
    }

    fn digest(&self) -> Option<Digest> {
        self.subject.as_deref().map(|subject| *self.digest.get_or_init(|| Digest::of(subject)))
    }

    pub fn lease(&mut self) -> Option<&mut Lease> {
        if let Grounds::Answer(lease) = &mut self.grounds { Some(lease) } else { None }
    }

    /// When it must be renewed, or else expires.
    pub fn due(&self) -> u64 {
        let Grounds::Answer(lease) = &self.grounds else { return self.expires };
        lease.renew_at.unwrap_or(self.expires)
    }
}

pub struct Admission {
    /// Exactly what may be delivered.
    pub topics: Box<[Pattern]>,
    /// `None` on an anonymous channel.
    pub pass: Option<Box<Pass>>,
}

enum Denial {
    Refused(Refusal),
    /// The key set has no key for the token, and may have one after its next fetch.
    NoKey(Refusal),
}

pub enum Gate {
    Open,
    Closed,
    Jwt { rules: Box<Jwt>, cors: Cors, verifier: Verifier },
    Callback(Arc<App>),
}

impl Gate {
    pub fn new(access: &Access, cors: &Cors, namespace: &str, key_sets: &KeySets) -> Self {
        match access {
            Access::Anonymous => Self::Open,
            Access::Closed => Self::Closed,
            Access::Callback(rules) => Self::Callback(Arc::new(App::new(rules, cors))),
            Access::Jwt(rules) => Verifier::new(&rules.key, namespace, key_sets)
                .map_or(Self::Closed, |verifier| Self::Jwt { rules: rules.clone(), cors: cors.clone(), verifier }),
        }
    }

    pub fn takes_tokens(&self) -> bool {
        matches!(self, Self::Jwt { .. })
    }

    /// Its subscribers are admitted by that, and not by the methods here.
    pub fn app(&self) -> Option<&Arc<App>> {
        if let Self::Callback(app) = self { Some(app) } else { None }
    }

    /// The name of the cookie or the header that may carry a token.
    pub fn name_of(&self, carrier: Carrier) -> Option<&str> {
        let Self::Jwt { rules, .. } = self else { return None };
        match carrier {
            Carrier::Cookie => rules.cookie.as_deref(),
            Carrier::Header => rules.header.as_deref(),
        }
    }

    /// Changes when the keys do. Zero for a key set that has never been fetched, nor failed to be.
    pub fn key_generation(&self) -> u32 {
        let Self::Jwt { verifier, .. } = self else { return 1 };
        verifier.key_set().map_or(1, |keys| keys.generation())
    }

    /// Ends when the keys change after this call. `None` if they can't.
    pub fn new_keys(&self) -> Option<Notified<'_>> {
        let Self::Jwt { verifier, .. } = self else { return None };
        verifier.key_set().map(|keys| keys.changed())
    }

    /// With nothing `asked` for, admits to all that the caller may read. Fetches the key set again for a key that it
    /// lacks.
    pub async fn admit(&self, credentials: Option<&Credentials>, asked: &[Pattern]) -> Result<Admission, Refusal> {
        let Self::Jwt { verifier, .. } = self else { return self.admit_anybody(asked) };
        let before = verifier.key_set().map(|keys| (keys.generation(), keys.is_failing())).unwrap_or_default();
        let trail = &mut Trail::default();
        let mut verdict = self.check(credentials, asked, trail).await;
        if let (Err(Denial::NoKey(_)), Some(keys)) = (&verdict, verifier.key_set()) {
            keys.look_again().await;
            if before != (keys.generation(), keys.is_failing()) {
                verdict = self.check(credentials, asked, trail).await;
            }
        }
        verdict.map_err(|(Denial::Refused(refusal) | Denial::NoKey(refusal))| refusal)
    }

    /// What [`admit`](Self::admit) would say today to a reader that is in, or `None` for a refusal. It remembers who
    /// signed the token, and so tries no key.
    pub fn readmit(&self, pass: Option<&Pass>, asked: &[Pattern]) -> Option<Admission> {
        let Self::Jwt { rules, cors, verifier } = self else { return self.admit_anybody(asked).ok() };
        let token = pass?.token().filter(|token| verifier.still_trusts(token.signer))?;
        self.honour(token.ambient.as_deref(), cors).ok()?;
        judge(rules, &token.claims(rules)?, asked, &mut Trail::default(), || token.clone()).ok()
    }

    fn admit_anybody(&self, asked: &[Pattern]) -> Result<Admission, Refusal> {
        match self {
            Self::Open if asked.is_empty() => Ok(Admission { topics: [Pattern::everything()].into(), pass: None }),
            Self::Open => Ok(Admission { topics: asked.into(), pass: None }),
            _ => Err(Reconnect::Unavailable.because("the channel is not served for now: its status says why")),
        }
    }

    async fn check(
        &self,
        credentials: Option<&Credentials>,
        asked: &[Pattern],
        trail: &mut Trail,
    ) -> Result<Admission, Denial> {
        let unauthorized = |detail: String| Denial::Refused(Kind::Unauthorized.because(detail));
        let Self::Jwt { rules, cors, verifier } = self else {
            return self.admit_anybody(asked).map_err(Denial::Refused);
        };
        let Credentials { token, ambient } = credentials.ok_or_else(|| unauthorized(how_to_send(rules)))?;
        self.honour(ambient.as_deref(), cors).map_err(unauthorized)?;
        let (payload, signer) = verifier.verify(token, trail).await.map_err(|failure| match failure {
            Failure::Invalid(detail) => unauthorized(detail),
            Failure::NoKey(detail) => Denial::NoKey(Kind::Unauthorized.because(detail)),
            Failure::KeysUnavailable => Denial::NoKey(
                Reconnect::Unavailable.because("the channel's JWKS can't be fetched: the gateway's log says why"),
            ),
        })?;
        let (claims, is_long) = (jws::claims(&payload).map_err(unauthorized)?, token.len() > MOST_KEPT_BYTES);
        if is_long {
            shares::pace().await;
        }
        let keep = || match is_long {
            true => Verified::abridged(signer, ambient.clone(), rules, &claims),
            false => Verified::whole(signer, ambient.clone(), &payload),
        };
        judge(rules, &claims, asked, trail, keep).map_err(Denial::Refused)
    }

    fn honour(&self, ambient: Option<&Ambient>, cors: &Cors) -> Result<(), String> {
        let Some(Ambient { carrier, name, foreign_origin }) = ambient else { return Ok(()) };
        if self.name_of(*carrier) == Some(name) && vouches_for(cors, foreign_origin.as_deref()) {
            return Ok(());
        }
        let carrier = match carrier {
            Carrier::Cookie => "a cookie",
            Carrier::Header => "a proxy's header",
        };
        Err(format!("{carrier} counts only from an origin that cors.allowedOrigins lists by name"))
    }
}

/// Holds the claims of a token whose signature is good to the rules. `keep` gives what its pass keeps of it.
fn judge(
    rules: &Jwt,
    claims: &Claims,
    asked: &[Pattern],
    trail: &mut Trail,
    keep: impl FnOnce() -> Verified,
) -> Result<Admission, Refusal> {
    let holder = claims::check(rules, claims, clock::unix_ms(), trail);
    let Holder { subject, issued, expires } = holder.map_err(|detail| Kind::Unauthorized.because(detail))?;
    let topics = grants::narrow(&grants::granted(rules, claims, trail), asked, "the token")?;
    let info = Info::new(rules.info_claim.as_ref().and_then(|name| claim::find(claims, name)));
    let pass =
        Pass { grounds: Grounds::Token(Box::new(keep())), subject, info, issued, expires, digest: OnceLock::new() };
    Ok(Admission { topics, pass: Some(Box::new(pass)) })
}

/// A browser sends a cookie along with any page's request, and a proxy its header, so `*` can't vouch for one.
fn vouches_for(cors: &Cors, foreign_origin: Option<&str>) -> bool {
    let is_listed = |origin| cors.allowed_origins.iter().any(|allowed| !allowed.is_any() && allowed.matches(origin));
    foreign_origin.is_none_or(is_listed)
}

fn how_to_send(rules: &Jwt) -> String {
    let cookie = rules.cookie.iter().map(|name| format!("in the cookie {name}, "));
    let ambient: String = cookie.chain(rules.header.iter().map(|name| format!("in the header {name}, "))).collect();
    let remark = match rules.cookie {
        Some(_) => {
            ". A page on another origin sends cookies only with withCredentials, and as their Domain and SameSite allow"
        }
        None => "",
    };
    format!("the channel needs a JWT: send it {ambient}as Authorization: Bearer, or as the token parameter{remark}")
}
