//! The routes. Paths are split by hand, since there are few and none may redirect.

mod abandoned;
mod admin;
mod admit;
mod answer;
pub mod batch;
pub mod body;
mod call;
pub mod caller;
mod cors;
mod date;
pub mod event_stream;
mod poll;
mod presence;
mod publish;
pub mod publisher;
mod record;
mod refuse;
mod revoke;
mod runs;
mod sender;
mod shared;
mod subscribe;
mod transient;
mod unread;

use std::{pin::pin, rc::Rc, sync::Arc};

use actix_web::{
    HttpRequest, HttpResponse,
    http::{ConnectionType, Method},
    web,
};
use futures_util::StreamExt;
use tidegate_core::text::quoted;

pub use self::caller::Secure;
use self::{body::Payload, call::Call, shared::SharedRequest};
use crate::{
    fanout::Fanout,
    protocol::refusal::{Kind, Refusal},
    shares::{self, Standing},
    state::GatewayState,
};

/// What one worker answers on one port.
pub struct Routes {
    pub state: Arc<GatewayState>,
    pub fanout: Rc<Fanout>,
    pub is_admin: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Resource<'a> {
    Channel,
    Events,
    Presence,
    Revocations,
    Runs,
    /// With its id, unchecked.
    NamedRun(&'a str),
}

/// The channel's `namespace/name`, and which of its resources.
fn split(path: &str) -> Option<(&str, Resource<'_>)> {
    let rest = path.strip_prefix("/channels/")?;
    let rest = rest.strip_suffix('/').unwrap_or(rest);
    let mut slashes = rest.match_indices('/').map(|(place, _)| place);
    slashes.next()?;
    match slashes.next().map(|place| rest.split_at(place)) {
        None => Some((rest, Resource::Channel)),
        Some((name, "/events")) => Some((name, Resource::Events)),
        Some((name, "/revocations")) => Some((name, Resource::Revocations)),
        Some((name, "/presence")) => Some((name, Resource::Presence)),
        Some((name, "/runs")) => Some((name, Resource::Runs)),
        Some((name, rest)) => Some((name, Resource::NamedRun(rest.strip_prefix("/runs/")?))),
    }
}

impl Routes {
    pub async fn answer(self: Rc<Self>, request: HttpRequest, payload: web::Payload) -> HttpResponse {
        // A named run keeps the whole events of a request that is cut.
        if request.method() == Method::POST && matches!(split(request.path()), Some((_, Resource::NamedRun(_)))) {
            let answer = Box::pin(self.route(request.clone(), payload));
            return abandoned::outlive_client(request, answer).await;
        }
        self.route(request, payload).await
    }

    async fn route(self: Rc<Self>, request: HttpRequest, payload: web::Payload) -> HttpResponse {
        let mut payload = payload.peekable();
        let mut response = match split(request.path()) {
            Some(_) if request.path().trim_end_matches('/') == shared::PATH => {
                Box::pin(self.share_connection(&request, &mut payload)).await
            }
            Some((name, resource)) => self.answer_for_channel(&request, &mut payload, name, resource).await,
            None if self.is_admin
                && let Some(response) = admin::answer(&self.state, &request).await =>
            {
                response
            }
            // Load balancers check `/` unless they are told otherwise.
            None if request.path() == "/" && matches!(*request.method(), Method::GET | Method::HEAD) => {
                admin::readiness(&self.state)
            }
            None => {
                let detail =
                    format!("there is no route {}: channels are at /channels/NAMESPACE/NAME", quoted(request.path()));
                Box::pin(self.refuse_stray(&request, Kind::NotFound.because(detail), false)).await
            }
        };
        if self.state.admission.drain.has_begun() || self.state.admission.capacity.headroom.is_tight() {
            response.head_mut().set_connection_type(ConnectionType::Close);
        }
        unread::close_after(response, &request, payload)
    }

    async fn share_connection(&self, request: &HttpRequest, payload: &mut Payload) -> HttpResponse {
        let shared = SharedRequest { state: self.state.clone(), fanout: self.fanout.clone(), request: request.clone() };
        match shared.answer(payload).await {
            Ok(response) => response,
            Err(refusal) => self.refuse_stray(request, refusal, false).await,
        }
    }

    /// A request for no channel of ours waits its turn like any stranger's, or a flood of them would come first.
    async fn refuse_stray(&self, request: &HttpRequest, refusal: Refusal, is_stream: bool) -> HttpResponse {
        let refuse = || {
            record::refusal(&self.state, request, None, &refusal);
            refuse::response(request, &refusal, None, is_stream)
        };
        match self.state.nobody.take(shares::Resource::Heads, caller::weight(request)) {
            Ok(_head) => self.state.nobody.scheduled(Standing::Stranger, async { refuse() }).await,
            Err(_) => refuse(),
        }
    }

    async fn answer_for_channel(
        &self,
        request: &HttpRequest,
        payload: &mut Payload,
        name: &str,
        resource: Resource<'_>,
    ) -> HttpResponse {
        let wants_stream = match (request.method(), resource) {
            (&Method::GET | &Method::HEAD, Resource::Channel) => Ok(true),
            // Clients that are built on `fetch` often subscribe by POST.
            (&Method::POST, Resource::Channel) if event_stream::is_accepted(request) => {
                Box::pin(body::is_absent(request, payload)).await
            }
            _ => Ok(false),
        };
        let is_stream = matches!(wants_stream, Ok(true));
        let channel = match wants_stream.and_then(|_| self.state.catalog.find(name)) {
            Ok(channel) => channel,
            // So that the page gets to read the refusal that follows.
            Err(_) if request.method() == Method::OPTIONS => return cors::preflight_for_anybody(request),
            Err(refusal) => return Box::pin(self.refuse_stray(request, refusal, is_stream)).await,
        };
        let call = Call::new(&self.state, &self.fanout, request, channel);
        match call.in_turn(resource, is_stream, payload).await {
            Ok(mut response) => {
                cors::allow(request, &call.settings.config.cors, response.headers_mut());
                if call.must_close.get() {
                    response.head_mut().set_connection_type(ConnectionType::Close);
                }
                if request.method() == Method::GET {
                    date::stamp(request, response.headers_mut());
                }
                response
            }
            Err(refusal) => {
                record::refusal(&self.state, request, Some(&call.channel.metrics), &refusal);
                refuse::response(request, &refusal, Some(&call.settings.config), is_stream)
            }
        }
    }
}

impl Call<'_> {
    /// Handles the request in its namespace's share of the worker. A caller counts as a stranger until it is admitted.
    async fn in_turn(
        &self,
        resource: Resource<'_>,
        is_stream: bool,
        payload: &mut Payload,
    ) -> Result<HttpResponse, Refusal> {
        let (account, config) = (&self.channel.account, &self.settings.config);
        let writes = !is_stream && matches!(*self.request.method(), Method::POST | Method::DELETE);
        let standing = if writes
            && (self.offers(&config.publish_tokens)
                || resource == Resource::Revocations && self.offers(&config.revoke_tokens))
        {
            // One that is over its share is still served, and its connection is then closed.
            drop(self.claim_connection());
            Standing::Known
        } else {
            self.head.replace(Some(account.take(shares::Resource::Heads, caller::weight(self.request))?));
            Standing::Stranger
        };
        account.scheduled(standing, pin!(self.dispatch(resource, is_stream, payload))).await
    }

    /// The rarer handlers are boxed, so that a publish doesn't carry their futures' size.
    async fn dispatch(
        &self,
        resource: Resource<'_>,
        is_stream: bool,
        payload: &mut Payload,
    ) -> Result<HttpResponse, Refusal> {
        match (self.request.method(), resource) {
            (&Method::OPTIONS, _) => cors::preflight(self.request, &self.settings.config.cors),
            _ if is_stream => Box::pin(self.subscribe()).await,
            (&Method::GET | &Method::HEAD, Resource::Events) => Box::pin(self.poll()).await,
            (&Method::GET | &Method::HEAD, Resource::Presence) => Box::pin(self.members()).await,
            (&Method::POST, Resource::Channel | Resource::Events) if self.is_from_subscriber() => {
                Box::pin(self.publish_as_subscriber(resource == Resource::Events, payload)).await
            }
            (&Method::POST, Resource::Channel) => self.publish(payload).await,
            (&Method::POST, Resource::Events) => Box::pin(self.publish_batch(payload)).await,
            (&Method::POST, Resource::Revocations) => Box::pin(self.revoke(payload)).await,
            (&Method::DELETE, Resource::Revocations) => Box::pin(self.lift_revocation()).await,
            (&Method::POST, Resource::Runs) => Box::pin(self.upload(payload)).await,
            (&Method::DELETE, Resource::Runs) => Box::pin(self.cancel_run()).await,
            (&Method::GET | &Method::HEAD, Resource::Runs) => Box::pin(self.list_runs()).await,
            (&Method::POST, Resource::NamedRun(id)) => Box::pin(self.write_named_run(id, payload)).await,
            (&Method::DELETE, Resource::NamedRun(id)) => Box::pin(self.cancel_named_run(id)).await,
            (method, _) => {
                let allowed = match resource {
                    Resource::Channel | Resource::Events => "GET, HEAD, POST, OPTIONS",
                    Resource::Presence => "GET, HEAD, OPTIONS",
                    Resource::Runs => "GET, HEAD, POST, DELETE, OPTIONS",
                    Resource::Revocations | Resource::NamedRun(_) => "POST, DELETE, OPTIONS",
                };
                let detail = format_args!("this route takes {allowed}, and not {}", quoted(method.as_str()));
                Err(Kind::WrongMethod(allowed).because(detail))
            }
        }
    }
}
