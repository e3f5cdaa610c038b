//! `POST /channels/{namespace}/{name}/revocations`.

use std::time::Duration;

use actix_web::HttpResponse;
use serde::Deserialize;
use serde_json::Value;
use tidegate_core::units;

use super::{Call, batch, body::Payload, publish, publisher};
use crate::{
    admission::drain,
    protocol::{
        control_event::Reconnect,
        refusal::{Kind, Refusal},
    },
    shares::Resource,
};

const MOST_BODY_BYTES: usize = 16 * 1024;
/// All channels share one bucket, and one of them must not be able to fill it.
const MOST_SUBJECTS: usize = 10_000;
const USUAL_PERIOD: Duration = Duration::from_secs(24 * 3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Revocation {
    subject: Value,
    r#for: Option<String>,
}

impl Call<'_> {
    /// Takes a token of `revoke`, or a publish token.
    fn authorize_revoker(&self) -> Result<drain::Request<'_>, Refusal> {
        let (own, publishes) = (&self.terms.config.revoke_tokens, self.terms.config.publish_tokens.is_some());
        let tokens = match own {
            Some(tokens) => tokens,
            None if publishes => return self.authorize_publisher(),
            None => {
                return Err(Kind::Forbidden.because("nobody may revoke: the channel's spec has no revoke or publish"));
            }
        };
        if self.has_revoke_token() {
            return self.hold_open();
        }
        let cause = match publisher::offered(self.request).next() {
            _ if tokens.is_empty() => "the channel has no revoke token: its Secret is missing or empty",
            Some(_) => "the revoke token is wrong",
            None => "revoking needs the channel's revoke token: send it as Authorization: Bearer",
        };
        match self.authorize_publisher() {
            Err(refusal) if matches!(refusal.kind, Kind::Unauthorized | Kind::Forbidden) => {
                Err(Kind::Unauthorized.because(cause))
            }
            as_publisher => as_publisher,
        }
    }

    pub(super) async fn revoke(&self, payload: &mut Payload) -> Result<HttpResponse, Refusal> {
        let _request = self.authorize_revoker()?;
        let body = self
            .body(payload, Resource::Bodies, MOST_BODY_BYTES, || {
                Kind::TooLarge.because("the body is larger than the limit of 16 KiB")
            })
            .await?;
        let revocation: Revocation = serde_json::from_slice(&body.text).map_err(batch::invalid)?;
        let subject = match revocation.subject {
            Value::String(text) if !text.is_empty() => text,
            Value::Number(number) => number.to_string(),
            _ => return Err(Kind::BadRequest.because("subject must be a token's or a grant's: a string or a number")),
        };
        let period = match revocation.r#for.as_deref().map(units::parse_duration) {
            None => USUAL_PERIOD,
            Some(Ok(period)) if period >= Duration::from_secs(1) => period,
            Some(Ok(_)) => return Err(Kind::BadRequest.because("for must be 1s or more")),
            Some(Err(error)) => return Err(Kind::BadRequest.because(format_args!("for: {error}"))),
        };
        if self.state().revocations.others(&self.channel.id, &subject) >= MOST_SUBJECTS {
            let detail = format_args!(
                "the channel is at its limit of {MOST_SUBJECTS} revoked subjects: revoke for less time, or change its key"
            );
            return Err(Reconnect::Overloaded.because(detail));
        }
        self.state().revocations.revoke(&self.channel.id, &subject, period).await.map_err(publish::not_stored)?;
        Ok(HttpResponse::NoContent().finish())
    }
}
