//! `GET /channels/{namespace}/{name}`, or a POST with no body: decides on a stream, and hands it to the fan-out.

use actix_web::{
    HttpRequest, HttpResponse,
    body::BodyStream,
    http::{
        Method, Version,
        header::{self, HeaderMap, HeaderValue},
    },
};
use bytes::Bytes;

use super::{Call, caller, cors, date, reader::no_run};
use crate::{
    fanout::{Newcomer, Permit},
    feed::cursor::Cursor,
    process::{descriptors::Counted, trace::Span},
    protocol::{
        control_event::Reconnect,
        refusal::{Kind, Refusal},
    },
};

pub fn headers() -> HeaderMap {
    let headers = [
        (header::CONTENT_TYPE, "text/event-stream; charset=utf-8"),
        (header::CACHE_CONTROL, "no-cache, no-store, no-transform"),
        (header::HeaderName::from_static("x-accel-buffering"), "no"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    headers.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))).collect()
}

/// Whether `Accept` names an event stream, other than to turn it down.
pub fn is_accepted(request: &HttpRequest) -> bool {
    let lines = request.headers().get_all(header::ACCEPT).filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).any(|range| {
        let mut parts = range.split(';').map(str::trim);
        parts.next().is_some_and(|media| media.eq_ignore_ascii_case("text/event-stream"))
            && !parts.any(|part| part.strip_prefix("q=").is_some_and(|quality| quality.parse() == Ok(0.0)))
    })
}

impl Call<'_> {
    pub(super) async fn subscribe(&self) -> Result<HttpResponse, Refusal> {
        let mut span = Some(self.span("subscribe"));
        let outcome = self.open_stream(&mut span).await;
        if let (Err(refusal), Some(span)) = (&outcome, &mut span) {
            span.fail(refusal.kind.reason());
        }
        // Only the answer to a HEAD is sent. A stream has taken the connection with it.
        let mut response =
            HttpResponse::Ok().body(BodyStream::new(futures_util::stream::empty::<Result<Bytes, actix_web::Error>>()));
        *response.headers_mut() = headers();
        outcome.map(|has_stream| if has_stream { response } else { no_run() })
    }

    /// Tells whether there is one.
    async fn open_stream(&self, span: &mut Option<Span>) -> Result<bool, Refusal> {
        let (state, request, terms) = (self.state(), self.request, &self.terms);
        let (mut subscription, id) = (self.subscription()?, self.last_event_id()?);
        if subscription.comments && request.version() < Version::HTTP_11 {
            let detail =
                "control=comments needs HTTP/1.1 or later, also from a proxy: in HTTP/1.0 a cut looks like an end";
            return Err(Kind::BadRequest.because(detail));
        }
        self.refuse_while_draining()?;
        let (account, rate) =
            (&self.channel.account, state.has_connect_rate.then_some(&self.channel.tenant.connect_rate));
        // Before the token, whose signature is what a storm would spend the CPU on. Only those who get in spend the rate.
        rate.map_or(Ok(()), |rate| rate.check(account))?;
        let key_generation = terms.gate.key_generation();
        if let Some(presence) = &terms.config.presence {
            subscription.watch_presence(&self.query(), presence)?;
        }
        let admission = self.admit(terms, &subscription.topics, span.as_ref()).await?;
        if request.method() == Method::HEAD {
            return Ok(true);
        }

        let client = self.client(&admission);
        let seat = self.take_seat(client)?;
        // Among neighbours, the claim on the connection has seen to this.
        if request.version() < Version::HTTP_2
            && !state.shares.has_neighbours()
            && Counted::sockets() >= state.descriptors.crowded()
        {
            let detail = format_args!("this gateway is near its limit of {} open files", state.descriptors.limit);
            return Err(Reconnect::Overloaded.because(detail));
        }
        terms.client_rate.as_ref().map_or(Ok(()), |rate| rate.check(client))?;
        rate.map_or(Ok(()), |rate| rate.spend(account))?;
        if terms.config.presence.is_some() {
            Box::pin(self.check_presence(&subscription, admission.pass.as_deref())).await?;
        }
        let wants_all = std::mem::replace(&mut subscription.topics, admission.topics).is_empty();
        let wants_presence = !wants_all && self.query().wants_presence().unwrap_or(false);
        let feed = state.feed(&self.channel);
        let Some((cursor, gap)) = Cursor::open(&feed, &subscription, id.as_deref()).await? else { return Ok(false) };

        let mut headers = headers();
        cors::allow(request, &terms.config.cors, &mut headers);
        date::stamp(request, &mut headers);
        let opened = self.handover().and_then(|handover| handover.open(&headers, request.head()));
        let (Some(opened), Some(span)) = (opened, span.take()) else {
            return Err(Reconnect::Unavailable.because("the connection has an earlier answer unread"));
        };
        let newcomer = Newcomer {
            opened,
            seat,
            cursor,
            gap,
            subscription,
            permit: Permit { terms: terms.clone(), pass: admission.pass, key_generation, wants_all, wants_presence },
            span,
            address: caller::address(request, &state.trusted_proxies),
            user_agent: caller::header(request, header::USER_AGENT).unwrap_or_default(),
            id: id.as_deref(),
        };
        self.routes.fanout.join(state, &self.channel, &feed, newcomer);
        Ok(true)
    }
}
