//! The routes. Paths are split by hand, since there are few and none may redirect.

mod admin;
mod answer;
pub mod batch;
pub mod body;
pub mod caller;
mod cors;
mod date;
mod poll;
mod presence;
mod publish;
pub mod publisher;
mod reader;
mod record;
mod refuse;
mod revoke;
mod runs;
pub mod subscribe;
mod unread;

use std::{
    cell::{Cell, OnceCell, RefCell},
    pin::pin,
    rc::Rc,
    sync::Arc,
};

use actix_web::{
    HttpMessage, HttpRequest, HttpResponse,
    http::{ConnectionType, Method},
    web,
};
use futures_util::StreamExt;
use tidegate_core::text::quoted;

use self::body::Payload;
pub use self::caller::Secure;
use crate::{
    catalog::channel::{Channel, Terms},
    fanout::Fanout,
    link::Handover,
    protocol::refusal::{Kind, Refusal},
    shares::{self, Held, Standing},
    state::GatewayState,
};

/// What one worker answers on one port.
pub struct Routes {
    pub state: Arc<GatewayState>,
    pub fanout: Rc<Fanout>,
    pub is_admin: bool,
}

/// A request for a channel that exists.
struct Call<'a> {
    routes: &'a Routes,
    request: &'a HttpRequest,
    channel: Arc<Channel>,
    terms: Arc<Terms>,
    /// Whether it has a publish token of `terms`.
    is_publisher: OnceCell<bool>,
    /// What a stranger's request counts for.
    head: RefCell<Option<Held>>,
    /// The channel has no room for its connection.
    must_close: Cell<bool>,
}

#[derive(Clone, Copy, PartialEq)]
enum Resource {
    Channel,
    Events,
    Presence,
    Revocations,
    Runs,
}

/// The channel's `namespace/name`, and which of its resources.
fn split(path: &str) -> Option<(&str, Resource)> {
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
        Some(_) => None,
    }
}

impl Routes {
    pub async fn answer(self: Rc<Self>, request: HttpRequest, payload: web::Payload) -> HttpResponse {
        let mut payload = payload.peekable();
        let mut response = match split(request.path()) {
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
        if self.state.drain.has_begun() || self.state.capacity.headroom.is_tight() {
            response.head_mut().set_connection_type(ConnectionType::Close);
        }
        unread::close_after(response, &request, payload)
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
        resource: Resource,
    ) -> HttpResponse {
        let wants_stream = match (request.method(), resource) {
            (&Method::GET | &Method::HEAD, Resource::Channel) => Ok(true),
            // Clients that are built on `fetch` often subscribe by POST.
            (&Method::POST, Resource::Channel) if subscribe::is_accepted(request) => {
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
        let (is_publisher, head, must_close) = Default::default();
        let call =
            Call { routes: self, request, terms: channel.terms.load_full(), channel, is_publisher, head, must_close };
        match call.in_turn(resource, is_stream, payload).await {
            Ok(mut response) => {
                cors::allow(request, &call.terms.config.cors, response.headers_mut());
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
                refuse::response(request, &refusal, Some(&call.terms.config), is_stream)
            }
        }
    }
}

impl Call<'_> {
    /// Handles the request in its namespace's share of the worker. A caller counts as a stranger until it is admitted.
    async fn in_turn(
        &self,
        resource: Resource,
        is_stream: bool,
        payload: &mut Payload,
    ) -> Result<HttpResponse, Refusal> {
        let account = &self.channel.account;
        let writes = !is_stream && matches!(*self.request.method(), Method::POST | Method::DELETE);
        let standing =
            if writes && (self.has_publish_token() || resource == Resource::Revocations && self.has_revoke_token()) {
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
        resource: Resource,
        is_stream: bool,
        payload: &mut Payload,
    ) -> Result<HttpResponse, Refusal> {
        match (self.request.method(), resource) {
            (&Method::OPTIONS, _) => cors::preflight(self.request, &self.terms.config.cors),
            _ if is_stream => Box::pin(self.subscribe()).await,
            (&Method::GET | &Method::HEAD, Resource::Events) => Box::pin(self.poll()).await,
            (&Method::GET | &Method::HEAD, Resource::Presence) => Box::pin(self.members()).await,
            (&Method::POST, Resource::Channel) => self.publish(payload).await,
            (&Method::POST, Resource::Events) => Box::pin(self.publish_batch(payload)).await,
            (&Method::POST, Resource::Revocations) => Box::pin(self.revoke(payload)).await,
            (&Method::DELETE, Resource::Revocations) => Box::pin(self.lift_revocation()).await,
            (&Method::POST, Resource::Runs) => Box::pin(self.upload(payload)).await,
            (&Method::DELETE, Resource::Runs) => Box::pin(self.cancel_run()).await,
            (method, _) => {
                let allowed = match resource {
                    Resource::Channel | Resource::Events => "GET, HEAD, POST, OPTIONS",
                    Resource::Presence => "GET, HEAD, OPTIONS",
                    Resource::Revocations | Resource::Runs => "POST, DELETE, OPTIONS",
                };
                let detail = format_args!("this route takes {allowed}, and not {}", quoted(method.as_str()));
                Err(Kind::WrongMethod(allowed).because(detail))
            }
        }
    }

    fn claim_connection(&self) -> Result<(), Refusal> {
        let claimed = self.handover().map(|handover| handover.claim(&self.channel.account));
        claimed.unwrap_or(Ok(())).inspect_err(|_| self.must_close.set(true))
    }

    /// HTTP/1 keeps it with the connection, and HTTP/2 with the request.
    fn handover(&self) -> Option<Handover> {
        self.request.conn_data().cloned().or_else(|| self.request.extensions().get().cloned())
    }

    fn state(&self) -> &Arc<GatewayState> {
        &self.routes.state
    }
}
