//! `POST /channels/{namespace}/{name}` and `…/events`. Success means that JetStream has the event, unless that is
//! transient.

use actix_web::{
    HttpResponse,
    http::{StatusCode, header::ContentType},
};
use async_nats::HeaderMap;
use bytes::Bytes;
use serde::Serialize;
use tidegate_core::nats::{Ack, Error, Outgoing};
use tokio::time::Instant;

use super::{
    batch::{self, Publication},
    body::Payload,
    call::Call,
    transient,
};
use crate::{
    admission::{Action, quota::BATCH_BYTES},
    broker::{Charge, Outlet},
    log::format::{BY_HEADER, KEY_HEADER, NAME_HEADER, by_header, event_subject},
    process::trace::{self, Span},
    protocol::refusal::{Kind, Reconnect, Refusal},
    shares::Resource,
};

const MESSAGE_TOO_LARGE: u32 = 10054;

#[derive(Serialize)]
struct Receipt<'a> {
    /// A transient event has none.
    sequence: Option<u64>,
    duplicate: bool,
    /// As the request was read, so that a topic in the wrong place shows as `default`.
    topic: &'a str,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    transient: bool,
}

impl<'a> Receipt<'a> {
    fn transient(event: &'a Publication) -> Self {
        Self { sequence: None, duplicate: false, topic: event.topic.as_str(), transient: true }
    }
}

#[derive(Serialize)]
struct Receipts<'a> {
    results: Vec<Receipt<'a>>,
}

impl Call<'_> {
    pub(super) async fn publish(&self, payload: &mut Payload) -> Result<HttpResponse, Refusal> {
        let writer = self.admit_writer(Action::Publish).await?;
        let (event, limit) = (self.publication()?, self.settings.config.limits.max_event_size);
        // In UTF-16 an event that fits may take twice the bytes, and its mark.
        let body = self.body(payload, Resource::Bodies, 2 * limit as usize + 3, || batch::too_large(limit)).await?;
        writer.recheck()?;
        self.publish_one(self.with_body(event, body.text.clone())?, None).await
    }

    /// The event that the request's head describes.
    pub(super) fn publication(&self) -> Result<Publication, Refusal> {
        let key = self.request.headers().get("idempotency-key").map(|key| str::from_utf8(key.as_bytes())).transpose();
        let key = key.map_err(|_| Kind::BadRequest.because("the Idempotency-Key is not valid UTF-8"))?;
        Publication::new(self.query().only("topic")?.as_deref(), self.query().only("event")?.as_deref(), key)
    }

    pub(super) fn with_body(&self, event: Publication, body: Bytes) -> Result<Publication, Refusal> {
        if body.is_empty() && self.query().as_written("data").any(|data| !data.is_empty()) {
            return Err(Kind::BadRequest.because("the body is empty, and data is no parameter: send it as the body"));
        }
        event.with_data(body, self.settings.config.limits.max_event_size)
    }

    /// `by` is the subscriber who publishes it, if one does.
    pub(super) async fn publish_one(&self, mut event: Publication, by: Option<&str>) -> Result<HttpResponse, Refusal> {
        let events = std::slice::from_ref(&event);
        if self.settings.config.is_transient(event.topic.as_str()) {
            transient::check_size(&event)?;
            self.spend_quota(events)?;
            self.admit_transient(events, by)?.send();
            return Ok(json(StatusCode::ACCEPTED, &Receipt::transient(&event)));
        }
        self.spend_quota(events)?;
        let (Outlet { nats, .. }, mut charge) = self.admit_events(events, by).await?;

        let (mut span, start) = (self.span("publish"), Instant::now());
        span.set("tidegate.topic", || event.topic.as_str().to_owned());
        let message = self.outgoing(&mut event, by, span.traceparent().as_deref());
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
        self.check_batch_head()?;
        let body = self
            .body(payload, Resource::Bodies, BATCH_BYTES, || {
                Kind::TooLarge.because("the batch is larger than the limit of 8 MiB")
            })
            .await?;
        let (text, limit) = (body.text.clone(), self.settings.config.limits.max_event_size);
        let events = self.channel.account.offload_if_large(text.len(), move || batch::parse(&text, limit)).await?;
        writer.recheck()?;
        self.publish_all(events, None).await
    }

    pub(super) fn check_batch_head(&self) -> Result<(), Refusal> {
        let query = self.query();
        if query.last("topic")?.or(query.last("event")?).is_some()
            || self.request.headers().contains_key("idempotency-key")
        {
            return Err(Kind::BadRequest
                .because("in a batch, each entry has its own topic, event and key: the request takes none"));
        }
        Ok(())
    }

    /// The transient events go last, so that a refusal means that nobody has had any of them.
    pub(super) async fn publish_all(
        &self,
        mut events: Vec<Publication>,
        by: Option<&str>,
    ) -> Result<HttpResponse, Refusal> {
        let is_transient: Vec<_> =
            events.iter().map(|event| self.settings.config.is_transient(event.topic.as_str())).collect();
        let places = |kind| (0..is_transient.len()).filter(|place| is_transient[*place] == kind).collect::<Vec<_>>();
        for place in places(true) {
            transient::check_size(&events[place]).map_err(|refusal| batch::in_entry(place, refusal))?;
        }
        self.spend_quota(&events)?;
        let mut kinds = is_transient.iter();
        let unstored: Vec<_> = events.extract_if(.., |_| kinds.next() == Some(&true)).collect();
        let outbound = (!unstored.is_empty()).then(|| self.admit_transient(&unstored, by)).transpose()?;
        let (status, stored) = match events.is_empty() && outbound.is_some() {
            true => (StatusCode::ACCEPTED, Vec::new()),
            false => (StatusCode::CREATED, self.store_all(&mut events, &places(false), by).await?),
        };
        outbound.into_iter().for_each(transient::Outbound::send);
        let (mut stored, mut unstored) = (stored.into_iter(), unstored.iter().map(Receipt::transient));
        let results = is_transient.iter().filter_map(|kind| if *kind { unstored.next() } else { stored.next() });
        Ok(json(status, &Receipts { results: results.collect() }))
    }

    /// `places` are those of the events in their batch.
    async fn store_all<'a>(
        &self,
        events: &'a mut [Publication],
        places: &[usize],
        by: Option<&str>,
    ) -> Result<Vec<Receipt<'a>>, Refusal> {
        let (Outlet { nats, .. }, mut charge) = self.admit_events(events, by).await?;

        let (mut span, start) = (self.span("publish"), Instant::now());
        span.set("tidegate.events", || events.len() as i64);
        let parent = span.traceparent();
        let messages = events.iter_mut().map(|event| self.outgoing(event, by, parent.as_deref()));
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
            places.iter().zip(&outcomes).find_map(|(place, outcome)| Some((*place, outcome.as_ref().err()?.clone())));
        let results: Vec<_> = outcomes
            .into_iter()
            .zip(&*events)
            .filter_map(|(outcome, event)| self.receipt(outcome, event, &mut span).ok())
            .collect();
        match failure {
            None => Ok(results),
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

    fn spend_quota(&self, events: &[Publication]) -> Result<(), Refusal> {
        if self.settings.config.quota.is_none() {
            return Ok(());
        }
        self.channel.tenant.quota.spend(events.len(), events.iter().map(|event| event.data.len()).sum())
    }

    async fn admit_events(&self, events: &[Publication], by: Option<&str>) -> Result<(Outlet, Charge), Refusal> {
        let data = events.iter().map(|event| event.data.len() + by.map_or(0, str::len)).sum();
        let outlet = self.state.broker.outlet(&self.channel.footprint);
        let events = events.iter().map(|event| (event.topic.as_str(), event.key.as_deref()));
        let charge = outlet.admit(&self.settings.config.subject_prefix, events, data).await?;
        Ok((outlet, charge))
    }

    /// Takes the event's data.
    fn outgoing(
        &self,
        Publication { topic, name, key, data }: &mut Publication,
        by: Option<&str>,
        traceparent: Option<&str>,
    ) -> Outgoing {
        let (mut headers, by) = (None, by.map(by_header));
        for (header, value) in [
            (NAME_HEADER, name.as_deref()),
            (KEY_HEADER, key.as_deref()),
            (BY_HEADER, by.as_deref()),
            (trace::HEADER, traceparent),
        ] {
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
        Ok(Receipt { sequence: Some(sequence), duplicate, topic: event.topic.as_str(), transient: false })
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
