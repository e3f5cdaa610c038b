//! `GET /channels/{namespace}/{name}`, or a POST with no body: decides on a stream, and hands it to the fan-out.

use std::rc::Rc;

use actix_web::{
    HttpRequest, HttpResponse,
    body::BodyStream,
    http::{
        Method, Version,
        header::{self, HeaderMap},
    },
};
use bytes::Bytes;

use super::{
    answer::no_run,
    call::{Call, with_handover},
    caller, cors, date, event_stream,
};
use crate::{
    admission::{Admitted, Permit, limits::Seat},
    fanout::{Fanout, NewConnection, NewSubscription},
    link::{Opened, Way},
    process::{descriptors::Counted, trace::Span},
    protocol::{
        refusal::{Reconnect, Refusal},
        request::ReadRequest,
    },
    reading::{self, Place},
    state::GatewayState,
};

pub(super) enum Decision {
    Stream(Stream),
    /// The request is a HEAD, and would get a stream.
    HeadOnly,
    NoRun,
}

/// A stream that lacks only its link.
pub(super) struct Stream {
    pub subscription: NewSubscription,
    seat: Seat,
    span: Span,
}

impl Stream {
    pub fn open(self, way: Way, request: &HttpRequest, state: &GatewayState, fanout: &Rc<Fanout>) {
        let (Self { subscription, seat, span }, address) = (self, caller::address(request, &state.trusted_proxies));
        let user_agent = caller::header(request, header::USER_AGENT).unwrap_or_default();
        fanout.open(NewConnection { way, seat, span, address, user_agent }, subscription);
    }
}

/// Takes the connection, or the HTTP/2 stream, from the HTTP server.
pub(super) fn begin_response(request: &HttpRequest, mut headers: HeaderMap) -> Result<Opened, Refusal> {
    date::stamp(request, &mut headers);
    let opened = with_handover(request, |handover| handover.open(&headers, request.head())).flatten();
    opened.ok_or_else(|| Reconnect::Unavailable.because("the connection has an earlier answer unread"))
}

impl Call<'_> {
    pub(super) async fn subscribe(&self) -> Result<HttpResponse, Refusal> {
        let id = self.last_event_id();
        match self.decide(id.as_ref().map(Option::as_deref)).await? {
            Decision::NoRun => return Ok(no_run()),
            Decision::HeadOnly => {}
            Decision::Stream(mut stream) => {
                let mut headers = event_stream::headers();
                cors::allow(self.request, &self.settings.config.cors, &mut headers);
                let opened = begin_response(self.request, headers)
                    .inspect_err(|refusal| stream.span.fail(refusal.kind.reason()))?;
                stream.open(Way::Whole(opened), self.request, self.state, self.fanout);
            }
        }
        // Only the answer to a HEAD is sent. A stream has taken the connection with it.
        let mut response =
            HttpResponse::Ok().body(BodyStream::new(futures_util::stream::empty::<Result<Bytes, actix_web::Error>>()));
        *response.headers_mut() = event_stream::headers();
        Ok(response)
    }

    /// `id` is the position that the reader has given, or why that can't be read.
    pub(super) async fn decide(&self, id: Result<Option<&str>, &Refusal>) -> Result<Decision, Refusal> {
        let mut span = self.span("subscribe");
        let place = async {
            let (request, id) = (self.stream_request()?, id.map_err(Refusal::clone)?);
            let admitted = self.admit_stream(&request, &span).await?;
            match *self.request.method() {
                Method::HEAD => Ok(None),
                _ => self.find_place(request, admitted, id).await.map(Some),
            }
        };
        Ok(match place.await.inspect_err(|refusal: &Refusal| span.fail(refusal.kind.reason()))? {
            None => Decision::HeadOnly,
            Some(None) => Decision::NoRun,
            Some(Some((seat, subscription))) => Decision::Stream(Stream { subscription, seat, span }),
        })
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

    /// `None` if the request names a run, and there is none.
    async fn find_place(
        &self,
        request: ReadRequest,
        Admitted { permit, topics }: Admitted,
        id: Option<&str>,
    ) -> Result<Option<(Seat, NewSubscription)>, Refusal> {
        let seat = self.take_stream_seat(&permit)?;
        if self.settings.config.presence.is_some() {
            Box::pin(self.check_presence(&request, permit.principal.as_deref())).await?;
        }
        let (request, feed) = (request.with_topics(topics), self.state.feed(&self.channel));
        let Place::At(cursor, gap) = reading::open(&feed, &request, id).await? else { return Ok(None) };
        let (channel, id) = (self.channel.clone(), id.map(Into::into));
        Ok(Some((seat, NewSubscription { channel, feed, request, permit, cursor, gap, id })))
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
        self.settings.client_rate.as_ref().map_or(Ok(()), |rate| rate.spend(client, 1))?;
        if self.state.has_connect_rate {
            self.channel.tenant.connect_rate.spend(&self.channel.account)?;
        }
        Ok(seat)
    }
}
