//! What a catalog entry may use that not every gateway knows.
//!
//! A gateway passes over fields that are new to it, and keeps its last good entry when it can't read one. Either way it
//! would admit people under the wrong rules. So an entry that needs a feature holds the channel twice: as it is, for the
//! gateways that have the feature, and [`closed`] for all others. See [`crate::catalog`].
//!
//! To add one, name it in [`ALL`], detect it in [`needed_by`], and see that [`closed`] leaves no trace of it.

use std::collections::BTreeSet;

use crate::{
    algorithm::Algorithm,
    channel::{Access, ChannelConfig, Jwt, JwtKey},
    claim,
    origin::OriginPattern,
    public_key::PublicKey,
};

/// Stored in entries and in reports, and shown in a channel's status. A name never changes.
pub type Feature = &'static str;

const DISCOVERY: Feature = "OpenID discovery";
const CERTIFICATE: Feature = "a certificate as publicKey";
const P521: Feature = "a P-521 publicKey";
const AUDIENCES: Feature = "audiences";
const AUDIENCE_CLAIM: Feature = "audienceClaim";
const SUBJECT_CLAIM: Feature = "subjectClaim";
const HEADER: Feature = "header";
const NESTED_CLAIMS: Feature = "nested claims";
const REVOKE: Feature = "revoke";
const ANY_PORT: Feature = "an origin with any port";
const RUNS: Feature = "runs";
const CALLBACK: Feature = "access by callback";
const PRESENCE: Feature = "presence";
const TRANSIENT: Feature = "transient";
const SUBSCRIBERS_PUBLISH: Feature = "publish.subscribers";
/// No entry needs this. Gateways start no named run until all of them report it.
pub const NAMED_RUNS: Feature = "named runs";

/// What this version's gateway has.
pub const ALL: &[Feature] = &[
    DISCOVERY,
    CERTIFICATE,
    P521,
    AUDIENCES,
    AUDIENCE_CLAIM,
    SUBJECT_CLAIM,
    HEADER,
    NESTED_CLAIMS,
    REVOKE,
    ANY_PORT,
    RUNS,
    CALLBACK,
    PRESENCE,
    NAMED_RUNS,
    TRANSIENT,
    SUBSCRIBERS_PUBLISH,
];

pub fn needed_by(channel: &ChannelConfig) -> BTreeSet<Feature> {
    let mut uses = vec![
        (RUNS, channel.runs.is_some()),
        (PRESENCE, channel.presence.is_some()),
        (TRANSIENT, channel.transient.is_some()),
        (SUBSCRIBERS_PUBLISH, channel.subscriber_publishing.is_some()),
        (REVOKE, channel.revoke_tokens.is_some()),
        (ANY_PORT, channel.cors.allowed_origins.iter().any(OriginPattern::has_any_port)),
    ];
    match &channel.access {
        Access::Anonymous | Access::Closed => {}
        Access::Callback(_) => uses.push((CALLBACK, true)),
        Access::Jwt(jwt) => uses.extend(used_by_jwt(jwt)),
    }
    uses.into_iter().filter_map(|(feature, is_used)| is_used.then_some(feature)).collect()
}

fn used_by_jwt(jwt: &Jwt) -> impl Iterator<Item = (Feature, bool)> {
    // Every field is named, so that a new one doesn't compile before it has been thought of here.
    let Jwt {
        key,
        issuer: _,
        audience: _,
        cookie: _,
        audiences,
        audience_claim,
        subject_claim,
        header,
        topics,
        topics_claim,
        info_claim,
        publish_topics,
    } = jwt;
    let (discovers, pem) = match key {
        JwtKey::Hmac(_) | JwtKey::JwksUrl(_) => (false, None),
        JwtKey::PublicKey(pem) => (false, Some(pem)),
        JwtKey::Discovery(_) => (true, None),
    };
    let mut claims = topics.iter().flatten().flat_map(|grant| grant.claims()).chain(topics_claim.as_deref());
    [
        (DISCOVERY, discovers),
        (CERTIFICATE, pem.is_some_and(|pem| pem.trim_start().starts_with("-----BEGIN CERTIFICATE"))),
        (P521, pem.is_some_and(|pem| PublicKey::from_pem(pem).is_ok_and(|key| key.fits(Algorithm::ES512)))),
        (AUDIENCES, !audiences.is_empty()),
        (AUDIENCE_CLAIM, audience_claim.is_some()),
        (SUBJECT_CLAIM, subject_claim.is_some()),
        (PRESENCE, info_claim.is_some()),
        (SUBSCRIBERS_PUBLISH, !publish_topics.is_empty()),
        (HEADER, header.is_some()),
        (NESTED_CLAIMS, claims.any(claim::seems_nested)),
    ]
    .into_iter()
}

/// The channel in a form that needs no feature, and that nobody may read. Its publishers mostly go on, so no event is lost.
pub(crate) fn closed(channel: &ChannelConfig) -> ChannelConfig {
    let mut closed = ChannelConfig { access: Access::Closed, revoke_tokens: None, ..channel.clone() };
    (closed.runs, closed.presence, closed.transient, closed.subscriber_publishing) = Default::default();
    // A gateway would store a transient event, and refuse a subscriber's for good. With no tokens it answers 503.
    if channel.transient.is_some() || channel.subscriber_publishing.is_some() && channel.publish_tokens.is_none() {
        closed.publish_tokens = Some(Vec::new());
    }
    closed.cors.allowed_origins.retain(|origin| !origin.has_any_port());
    closed
}
