//! The ways to say who may subscribe.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::SecretKeyRef;
use crate::scalar::{
    Count, Span,
    text::{Audience, CookieName, GrantText, HeaderName, HttpUrl, Line, PublicKey, ServiceName, UrlPath},
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Access {
    /// Lets anybody who can reach a gateway read every topic.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub anonymous: Option<bool>,
    /// Requires a JWT from each subscriber, verified by one of `jwksUrl`, `publicKey` and `secretRef`, or else by the keys of
    /// `issuer`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwt: Option<Jwt>,
    /// Asks the app about each subscriber. The operator's --allow-callbacks must name this namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub callback: Option<Callback>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Jwt {
    /// The HTTPS address of the issuer's key set. Redirects aren't followed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwks_url: Option<HttpUrl>,
    /// An RSA, ECDSA or Ed25519 public key, or a certificate that holds one, in PEM.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub public_key: Option<PublicKey>,
    /// The key for HS256, HS384 and HS512: the value's exact bytes, with any last newline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretKeyRef>,
    /// What a JWT's `iss` must be. With no `jwksUrl`, `publicKey` or `secretRef`, its keys are found by OpenID
    /// discovery.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issuer: Option<Line>,
    /// What a JWT's `aud` must hold. This or `audiences`, which takes a list, is required unless the key is `secretRef`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audience: Option<Audience>,
    /// Instead of `audience`: the JWT must be for any one of these.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub audiences: Option<Vec<Line>>,
    /// The claim that holds the audience, such as `client_id`. Absent, `aud`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audience_claim: Option<Line>,
    /// The claim that holds the user id, for limits, revocation and presence, such as `oid`. Absent, `sub`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject_claim: Option<Line>,
    /// A cookie that may carry the JWT.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cookie: Option<CookieName>,
    /// A header that may carry the JWT, as a sign-in proxy sets it. It is tried last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub header: Option<HeaderName>,
    /// What every valid JWT may read, such as `news` or `user.{sub}.>`, where `{sub}` is filled in from the
    /// JWT's claim. With neither this nor `topicsClaim`, a valid JWT reads everything.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub topics: Option<Vec<GrantText>>,
    /// A claim that lists further topic patterns that its JWT may read. Dots lead into objects, as in
    /// `realm_access.roles`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub topics_claim: Option<Line>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Callback {
    /// The app's route, on a Service in the channel's namespace. It is called over plain HTTP.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<Service>,
    /// Instead of `service`: the route's HTTPS address. Redirects aren't followed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<HttpUrl>,
    /// The only cookies that are passed on.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub cookies: Option<Vec<CookieName>>,
    /// How long a subscriber waits for the answer.
    #[serde(default = "usual_timeout")]
    pub timeout: Span<10>,
    /// How many calls each gateway may have under way. Absent, 512.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_calls: Option<Count<4096>>,
}

fn usual_timeout() -> Span<10> {
    Span::seconds("2s", 2)
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Service {
    /// The Service's name.
    pub name: ServiceName,
    /// The number of its port.
    pub port: Count<65535>,
    /// The route's path.
    pub path: UrlPath,
}
