//! `POST /channels/{namespace}/{name}` and `…/events`. Success means that JetStream has the event.

use actix_web::{
    HttpResponse,
    http::{StatusCode, header::ContentType},
};
use async_nats::HeaderMap;
use serde::Serialize;
use tidegate_core::nats::{Ack, Error, Outgoing};
use tokio::time::Instant;

use super::{
    batch::{self, Publication},
    body::Payload,
    call::Call,
};
use crate::{
    admission::{Action, quota::BATCH_BYTES},
    broker::{Charge, Outlet},
    log::format::{KEY_HEADER, NAME_HEADER, event_subject},
    process::trace::{self, Span},
    protocol::refusal::{Kind, Reconnect, Refusal},
    shares::Resource,
};

const MESSAGE_TOO_LARGE: u32 = 10054;

#[derive(Serialize)]
struct Receipt<'a> {
    sequence: u64,
    duplicate: bool,
    /// As the request was read, so that a topic in the wrong place shows as `default`.
    topic: &'a str,
}

#[derive(Serialize)]
struct Receipts<'a> {
    results: Vec<Receipt<'a>>,
}

impl Call<'_> {
    pub(super) async fn publish(&self, payload: &mut Payload) -> Result<HttpResponse, Refusal> {
        let writer = self.admit_writer(Action::Publish).await?;
        let (query, limit) = (self.query(), self.settings.config.limits.max_event_size);
        let key = self.request.headers().get("idempotency-key").map(|key| str::from_utf8(key.as_bytes())).transpose();
        let key = key.map_err(|_| Kind::BadRequest.because("the Idempotency-Key is not valid UTF-8"))?;
        let event = Publication::new(query.only("topic")?.as_deref(), query.only("event")?.as_deref(), key)?;
        // In UTF-16 an event that fits may take twice the bytes, and its mark.
        let body = self.body(payload, Resource::Bodies, 2 * limit as usize + 3, || batch::too_large(limit)).await?;
        writer.recheck()?;
        if body.text.is_empty() && query.as_written("data").any(|data| !data.is_empty()) {
            return Err(Kind::BadRequest.because("the body is empty, and data is no parameter: send it as the body"));
        }
        let mut event = event.with_data(body.text.clone(), limit)?;
        let (Outlet { nats, .. }, mut charge) = self.admit_events(std::slice::from_ref(&event)).await?;

        let (mut span, start) = (self.span("publish"), Instant::now());
        span.set("tidegate.topic", || event.topic.as_str().to_owned());
        let message = self.outgoing(&mut event, span.traceparent().as_deref());
        let storing = async {
            match &self.settings.headroom_writer {
                Some(headroom) => Box::pin(headroom.store(&nats, message)).await,
                None => nats.store(message.subject, message.headers, message.payload).await,
            }
        };
        let outcome = nats.under_one_leader(&self.settings.config.stream, storing).await.flatten();
        self.channel.metrics.publish_duration.observe(start.elapsed().as_secs_f64(), span.trace_id());
        refund(&mut charge, &event, &outcome);
        let receipt = self.receipt(outcome, &event, &mut span)?;
        Ok(json(if receipt.duplicate { StatusCode::OK } else { StatusCode::CREATED }, &receipt))
    }

    pub(super) async fn publish_batch(&self, payload: &mut Payload) -> Result<HttpResponse, Refusal> {
        let writer = self.admit_writer(Action::Publish).await?;
        let query = self.query();
        if query.last("topic")?.or(query.last("event")?).is_some()
            || self.request.headers().contains_key("idempotency-key")
        {
            return Err(Kind::BadRequest
                .because("in a batch, each entry has its own topic, event and key: the request takes none"));
        }
        let body = self
            .body(payload, Resource::Bodies, BATCH_BYTES, || {
                Kind::TooLarge.because("the batch is larger than the limit of 8 MiB")
            })
            .await?;
        let (text, limit) = (body.text.clone(), self.settings.config.limits.max_event_size);
        let mut events = self.channel.account.offload_if_large(text.len(), move || batch::parse(&text, limit)).await?;
        writer.recheck()?;
        let (Outlet { nats, .. }, mut charge) = self.admit_events(&events).await?;

        let (mut span, start) = (self.span("publish"), Instant::now());
        span.set("tidegate.events", || events.len() as i64);
        let parent = span.traceparent();
        let messages = events.iter_mut().map(|event| self.outgoing(event, parent.as_deref()));
        let messages = messages.collect();
        let storing = async {
            match &self.settings.headroom_writer {
                Some(headroom) => Box::pin(headroom.store_all(&nats, messages)).await,
                None => nats.store_all(messages).await,
            }
        };
        let outcomes = nats.under_one_leader(&self.settings.config.stream, storing).await;
        self.channel.metrics.publish_duration.observe(start.elapsed().as_secs_f64(), span.trace_id());
        let outcomes = outcomes.map_err(not_stored).inspect_err(|refusal| span.fail(refusal.kind.reason()))?;
        events.iter().zip(&outcomes).for_each(|(event, outcome)| refund(&mut charge, event, outcome));
        let is_untouched = outcomes.iter().all(|outcome| outcome.as_ref().is_err_and(is_certain));
        let failure =
            outcomes.iter().enumerate().find_map(|(place, outcome)| Some((place, outcome.as_ref().err()?.clone())));
        let results: Vec<_> = outcomes
            .into_iter()
            .zip(&events)
            .filter_map(|(outcome, event)| self.receipt(outcome, event, &mut span).ok())
            .collect();
        match failure {
            None => Ok(json(StatusCode::CREATED, &Receipts { results })),
            Some((place, error)) if is_untouched => Err(batch::in_entry(place, not_stored(error))),
            Some((place, error)) => {
                let detail = format!(
                    "{error}. The batch may be partly stored, as {} entries are: retry with the same keys",
                    results.len()
                );
                Err(batch::in_entry(place, Refusal { detail, ..not_stored(error) }))
            }
        }
    }

    async fn admit_events(&self, events: &[Publication]) -> Result<(Outlet, Charge), Refusal> {
        let data = events.iter().map(|event| event.data.len()).sum();
        if self.settings.config.quota.is_some() {
            self.channel.tenant.quota.spend(events.len(), data)?;
        }
        let outlet = self.state.broker.outlet(&self.channel.footprint);
        let events = events.iter().map(|event| (event.topic.as_str(), event.key.as_deref()));
        let charge = outlet.admit(&self.settings.config.subject_prefix, events, data).await?;
        Ok((outlet, charge))
    }

    /// Takes the event's data.
    fn outgoing(
        &self,
        Publication { topic, name, key, data }: &mut Publication,
        traceparent: Option<&str>,
    ) -> Outgoing {
        let mut headers = None;
        for (header, value) in
            [(NAME_HEADER, name.as_deref()), (KEY_HEADER, key.as_deref()), (trace::HEADER, traceparent)]
        {
            if let Some(value) = value {
                headers.get_or_insert_with(HeaderMap::new).insert(header, value);
            }
        }
        Outgoing {
            subject: event_subject(&self.settings.config.subject_prefix, topic.as_str()),
            headers,
            payload: std::mem::take(data),
        }
    }

    fn receipt<'a>(
        &self,
        outcome: Result<Ack, Error>,
        event: &'a Publication,
        span: &mut Span,
    ) -> Result<Receipt<'a>, Refusal> {
        let Ack { sequence, duplicate } =
            outcome.map_err(not_stored).inspect_err(|refusal| span.fail(refusal.kind.reason()))?;
        span.set("tidegate.sequence", || sequence as i64);
        self.channel.metrics.published_events.inc_by((!duplicate).into());
        Ok(Receipt { sequence, duplicate, topic: event.topic.as_str() })
    }
}

pub fn json(status: StatusCode, body: &impl Serialize) -> HttpResponse {
    let mut text = serde_json::to_vec(body).unwrap_or_default();
    text.push(b'\n');
    HttpResponse::build(status).insert_header(ContentType::json()).body(text)
}

/// A stream that refuses an event may keep its key all the same.
fn refund(charge: &mut Charge, event: &Publication, outcome: &Result<Ack, Error>) {
    use Error::{Congested, Disconnected, NoAnswer, TooLarge};
    if let Some(key) = &event.key
        && let Ok(Ack { duplicate: true, .. }) | Err(Disconnected | Congested | NoAnswer | TooLarge) = outcome
    {
        charge.refund(key);
    }
}

/// Whether the message is known not to have been stored.
fn is_certain(error: &Error) -> bool {
    !matches!(error, Error::ConnectionLost | Error::TimedOut | Error::Interrupted(_))
}

pub fn not_stored(error: Error) -> Refusal {
    match error {
        Error::TooLarge | Error::Refused { code: MESSAGE_TOO_LARGE, .. } => Kind::TooLarge.because(error),
        _ if is_certain(&error) => Reconnect::Unavailable.because(format_args!("not stored: {error}")),
        _ => {
            Reconnect::Unavailable.because(format_args!("{error}, so the outcome is unknown: retry with the same key"))
        }
    }
}
