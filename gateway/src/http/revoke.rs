//! `POST` and `DELETE /channels/{namespace}/{name}/revocations`.

use std::time::Duration;

use actix_web::HttpResponse;
use serde::Deserialize;
use serde_json::Value;
use tidegate_core::units;

use super::{batch, body::Payload, call::Call, publish};
use crate::{
    admission::{Action, access::Unwritten},
    protocol::refusal::{Kind, Refusal},
    shares::Resource,
};

const MOST_BODY_BYTES: usize = 16 * 1024;
const USUAL_PERIOD: Duration = Duration::from_secs(24 * 3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Revocation {
    subject: Value,
    r#for: Option<String>,
}

impl Call<'_> {
    pub(super) async fn revoke(&self, payload: &mut Payload) -> Result<HttpResponse, Refusal> {
        let writer = self.admit_writer(Action::Revoke).await?;
        let body = self
            .body(payload, Resource::RevocationBodies, MOST_BODY_BYTES, || {
                Kind::TooLarge.because("the body is larger than the limit of 16 KiB")
            })
            .await?;
        writer.recheck()?;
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
        answer(self.state.revocation_store.revoke(&self.channel.id, &subject, period).await)
    }

    pub(super) async fn lift_revocation(&self) -> Result<HttpResponse, Refusal> {
        let _writer = self.admit_writer(Action::Revoke).await?;
        let mut subjects = self.query().all("subject");
        match (subjects.next().transpose()?, subjects.next()) {
            (Some(subject), None) if !subject.is_empty() => {
                answer(self.state.revocation_store.lift(&self.channel.id, &subject).await)
            }
            _ => Err(Kind::BadRequest.because("name one subject whose revocation is to be lifted, as ?subject=ann")),
        }
    }
}

fn answer(outcome: Result<(), Unwritten>) -> Result<HttpResponse, Refusal> {
    match outcome {
        Ok(()) => Ok(HttpResponse::NoContent().finish()),
        Err(Unwritten::NoRoom(refusal)) => Err(refusal),
        Err(Unwritten::Failed(error)) => Err(publish::not_stored(error)),
    }
}
