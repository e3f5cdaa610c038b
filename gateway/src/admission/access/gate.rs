//! Holds a reader's token to a channel's rules.

use std::sync::{Arc, OnceLock};

use tidegate_core::{
    channel::{Access, Cors, Jwt},
    claim::{self, Claims},
    topic::Pattern,
};
use tokio::sync::futures::Notified;

use super::{
    callback::App,
    claims::{self, Holder},
    credentials::{Ambient, Carrier, Credentials, vouches_for},
    grants,
    info::Info,
    jwks::KeySets,
    jws,
    principal::{Authorization, Principal, Proof},
    token::{Failure, Verifier},
    trail::Trail,
    verified::{MOST_KEPT_BYTES, Verified},
};
use crate::{
    process::clock,
    protocol::refusal::{Kind, Reconnect, Refusal},
    shares,
};

pub(super) enum Denial {
    Refused(Refusal),
    /// The key set has no key for the token, and may have one after its next fetch.
    NoKey(Refusal),
}

/// A channel's kind of access, made ready for use.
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

    /// The app that admits readers, on a channel with a callback.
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
    pub async fn admit(&self, credentials: Option<&Credentials>, asked: &[Pattern]) -> Result<Authorization, Refusal> {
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
    pub fn readmit(&self, principal: Option<&Principal>, asked: &[Pattern]) -> Option<Authorization> {
        let Self::Jwt { rules, cors, verifier } = self else { return self.admit_anybody(asked).ok() };
        let token = principal?.token().filter(|token| verifier.still_trusts(token.signer))?;
        self.honour(token.ambient.as_deref(), cors).ok()?;
        judge(rules, &token.claims(rules)?, asked, &mut Trail::default(), || token.clone()).ok()
    }

    /// Whether a reader that has been admitted to some topics may also publish to them.
    pub fn check_publishing(
        &self,
        Authorization { topics, principal, publish }: &Authorization,
    ) -> Result<(), Refusal> {
        let granted: Arc<[Pattern]> = match (self, publish) {
            (Self::Jwt { rules, .. }, _) => {
                let claims = principal.as_ref().and_then(|principal| principal.token()?.claims(rules));
                let claims = claims.unwrap_or_default();
                rules.publish_topics.iter().filter_map(|grant| grant.resolve(&claims)).collect()
            }
            (_, Some(granted)) => granted.clone(),
            (_, None) => {
                let detail = "the app grants no publishing: its answer needs publish, as a list of topic patterns";
                return Err(Kind::Forbidden.because(detail));
            }
        };
        let grantor = if self.takes_tokens() { "publish.subscribers.topics" } else { "the app's publish" };
        grants::narrow(&granted, topics, grantor).map(drop)
    }

    fn admit_anybody(&self, asked: &[Pattern]) -> Result<Authorization, Refusal> {
        match self {
            Self::Open if asked.is_empty() => Ok(Authorization::to_read([Pattern::everything()].into(), None)),
            Self::Open => Ok(Authorization::to_read(asked.into(), None)),
            _ => Err(Reconnect::Unavailable.because("the channel is not served for now: its status says why")),
        }
    }

    pub(super) async fn check(
        &self,
        credentials: Option<&Credentials>,
        asked: &[Pattern],
        trail: &mut Trail,
    ) -> Result<Authorization, Denial> {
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

/// Holds the claims of a token whose signature is good to the rules. `keep` gives what its principal keeps of it.
fn judge(
    rules: &Jwt,
    claims: &Claims,
    asked: &[Pattern],
    trail: &mut Trail,
    keep: impl FnOnce() -> Verified,
) -> Result<Authorization, Refusal> {
    let holder = claims::check(rules, claims, clock::unix_ms(), trail);
    let Holder { subject, issued, expires } = holder.map_err(|detail| Kind::Unauthorized.because(detail))?;
    let topics = grants::narrow(&grants::granted(rules, claims, trail), asked, "the token")?;
    let info = Info::new(rules.info_claim.as_ref().and_then(|name| claim::find(claims, name)));
    let principal =
        Principal { proof: Proof::Token(Box::new(keep())), subject, info, issued, expires, digest: OnceLock::new() };
    Ok(Authorization::to_read(topics, Some(Box::new(principal))))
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
