//! `GET /channels/{namespace}/{name}`, or a POST with no body: decides on a stream, and hands it to the fan-out.

use actix_web::{
    HttpResponse,
    body::BodyStream,
    http::{Method, Version, header},
};
use bytes::Bytes;

use super::{answer::no_run, call::Call, caller, cors, date, event_stream};
use crate::{
    admission::{Admitted, Permit, limits::Seat},
    fanout::{NewConnection, NewSubscription},
    link::Opened,
    process::{descriptors::Counted, trace::Span},
    protocol::{
        refusal::{Reconnect, Refusal},
        request::ReadRequest,
    },
    reading::{self, Place},
};

#[expect(clippy::large_enum_variant, reason = "nearly all are the large one, and a box would cost each an allocation")]
enum Decision<'a> {
    Stream(Opened, Seat, NewSubscription<'a>),
    /// The request is a HEAD, and would get a stream.
    HeadOnly,
    NoRun,
}

impl Call<'_> {
    pub(super) async fn subscribe(&self) -> Result<HttpResponse, Refusal> {
        let (mut span, id) = (self.span("subscribe"), self.last_event_id());
        let decision =
            async { self.decide(self.stream_request()?, id.as_ref().map_err(Refusal::clone)?.as_deref(), &span).await };
        match decision.await.inspect_err(|refusal| span.fail(refusal.kind.reason()))? {
            Decision::NoRun => return Ok(no_run()),
            Decision::HeadOnly => {}
            Decision::Stream(opened, seat, subscription) => {
                let address = caller::address(self.request, &self.state.trusted_proxies);
                let user_agent = caller::header(self.request, header::USER_AGENT).unwrap_or_default();
                self.fanout.open(NewConnection { opened, seat, span, address, user_agent }, vec![subscription]);
            }
        }
        // Only the answer to a HEAD is sent. A stream has taken the connection with it.
        let mut response =
            HttpResponse::Ok().body(BodyStream::new(futures_util::stream::empty::<Result<Bytes, actix_web::Error>>()));
        *response.headers_mut() = event_stream::headers();
        Ok(response)
    }

    fn stream_request(&self) -> Result<ReadRequest, Refusal> {
        let mut request = self.read_request()?;
        if self.request.version() < Version::HTTP_11 {
            request.encoding.check_for_http_10()?;
        }
        if let Some(presence) = &self.settings.config.presence {
            request.watch_presence(&self.query(), presence)?;
        }
        Ok(request)
    }

    async fn decide<'a>(
        &self,
        request: ReadRequest,
        id: Option<&'a str>,
        span: &Span,
    ) -> Result<Decision<'a>, Refusal> {
        let Admitted { permit, topics } = self.admit_stream(&request, span).await?;
        if self.request.method() == Method::HEAD {
            return Ok(Decision::HeadOnly);
        }
        let seat = self.take_stream_seat(&permit)?;
        if self.settings.config.presence.is_some() {
            Box::pin(self.check_presence(&request, permit.principal.as_deref())).await?;
        }
        let (request, feed) = (request.with_topics(topics), self.state.feed(&self.channel));
        let Place::At(cursor, gap) = reading::open(&feed, &request, id).await? else { return Ok(Decision::NoRun) };
        let subscription = NewSubscription { channel: self.channel.clone(), feed, request, permit, cursor, gap, id };
        Ok(Decision::Stream(self.begin_response()?, seat, subscription))
    }

    async fn admit_stream(&self, request: &ReadRequest, span: &Span) -> Result<Admitted, Refusal> {
        self.state.admission.drain.refuse_once_begun()?;
        // Before the token, whose signature is what a storm would spend the CPU on. Only those who get in spend the
        // rate.
        if self.state.has_connect_rate {
            self.channel.tenant.connect_rate.check(&self.channel.account)?;
        }
        let mut admitted = self.admit_reader(&request.filter, span).await?;
        admitted.permit.wants_presence = !admitted.permit.wants_all && self.query().wants_presence().unwrap_or(false);
        Ok(admitted)
    }

    /// Besides a seat, a stream needs a descriptor, and counts toward the rates of connecting.
    fn take_stream_seat(&self, permit: &Permit) -> Result<Seat, Refusal> {
        let (client, descriptors) = (self.client(permit), self.state.admission.descriptors);
        let seat = self.take_seat(client)?;
        // Among neighbours, the claim on the connection has seen to this.
        if self.request.version() < Version::HTTP_2
            && !self.state.shares.has_neighbours()
            && Counted::sockets() >= descriptors.crowded()
        {
            let detail = format_args!("this gateway is near its limit of {} open files", descriptors.limit);
            return Err(Reconnect::Overloaded.because(detail));
        }
        self.settings.client_rate.as_ref().map_or(Ok(()), |rate| rate.check(client))?;
        if self.state.has_connect_rate {
            self.channel.tenant.connect_rate.spend(&self.channel.account)?;
        }
        Ok(seat)
    }

    /// Takes the connection, or the HTTP/2 stream, from the HTTP server.
    fn begin_response(&self) -> Result<Opened, Refusal> {
        let mut headers = event_stream::headers();
        cors::allow(self.request, &self.settings.config.cors, &mut headers);
        date::stamp(self.request, &mut headers);
        let opened = self.with_handover(|handover| handover.open(&headers, self.request.head())).flatten();
        opened.ok_or_else(|| Reconnect::Unavailable.because("the connection has an earlier answer unread"))
    }
}
