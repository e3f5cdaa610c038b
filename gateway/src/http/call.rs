//! A request for a channel that exists, as every route's handler gets it.

use std::{
    borrow::Cow,
    cell::{Cell, OnceCell, RefCell},
    rc::Rc,
    sync::Arc,
};

use actix_web::{HttpMessage, HttpRequest};
use tidegate_core::secret::TokenHash;

use super::{
    caller::{self, Sources},
    publisher,
};
use crate::{
    admission::{
        Caller, Settings,
        access::{Credentials, Gate, Login, callback::App},
    },
    catalog::channel::Channel,
    fanout::Fanout,
    link::Handover,
    process::trace::{self, Span},
    protocol::{query::Query, refusal::Refusal, request::ReadRequest},
    shares::Held,
    state::GatewayState,
};

pub struct Call<'a> {
    pub state: &'a Arc<GatewayState>,
    pub fanout: &'a Rc<Fanout>,
    pub request: &'a HttpRequest,
    /// Its parameters and credentials. A subscription of a shared connection has its own.
    pub sources: Sources<'a>,
    pub channel: Arc<Channel>,
    /// The channel's, when the request came.
    pub settings: Arc<Settings>,
    /// What a stranger's request counts for.
    pub head: RefCell<Option<Held>>,
    /// The channel has no capacity left for its connection.
    pub must_close: Cell<bool>,
    /// The hash of the first token that it offers, which is mostly the only one.
    pub first_token: OnceCell<Option<TokenHash>>,
}

impl<'a> Call<'a> {
    pub fn new(
        state: &'a Arc<GatewayState>,
        fanout: &'a Rc<Fanout>,
        request: &'a HttpRequest,
        channel: Arc<Channel>,
    ) -> Self {
        let ((head, must_close, first_token), settings) = (Default::default(), channel.settings.load_full());
        Self {
            state,
            fanout,
            request,
            sources: Sources::all(request),
            channel,
            settings,
            head,
            must_close,
            first_token,
        }
    }

    pub fn query(&self) -> Query<'_> {
        self.sources.query
    }

    pub fn read_request(&self) -> Result<ReadRequest, Refusal> {
        self.query().read_request_with_run(self.settings.config.runs.as_ref())
    }

    /// A header that isn't text is an id all the same, and gets its gap.
    pub fn last_event_id(&self) -> Result<Option<Cow<'_, str>>, Refusal> {
        match self.request.headers().get("last-event-id").filter(|id| !id.is_empty()) {
            Some(id) => Ok(Some(String::from_utf8_lossy(id.as_bytes()))),
            None => self.query().last("lastEventId"),
        }
    }

    pub fn span(&self, name: &'static str) -> Span {
        let span = Span::server(name, &self.channel.metrics.channel, caller::header(self.request, trace::HEADER));
        if let Some(id) = span.trace_id() {
            // For the request's lines in the log.
            self.request.extensions_mut().insert(id);
        }
        span
    }

    /// Whether it has one of the tokens that a channel may have.
    pub fn offers(&self, tokens: &Option<Vec<TokenHash>>) -> bool {
        tokens.as_ref().is_some_and(|tokens| self.offers_one_of(tokens))
    }

    pub fn claim_connection(&self) -> Result<(), Refusal> {
        let claimed = with_handover(self.request, |handover| handover.claim(&self.channel.account));
        claimed.unwrap_or(Ok(())).inspect_err(|_| self.must_close.set(true))
    }
}

/// HTTP/1 keeps the handover with the connection, and HTTP/2 with the request.
pub fn with_handover<T>(request: &HttpRequest, act: impl FnOnce(&Handover) -> T) -> Option<T> {
    match request.conn_data() {
        Some(handover) => Some(act(handover)),
        None => request.extensions().get().map(act),
    }
}

impl Caller for Call<'_> {
    fn credentials(&self, gate: &Gate) -> Result<Option<Credentials>, Refusal> {
        caller::credentials(self.request, self.sources, gate)
    }

    fn login(&self, app: &App) -> Result<Login, Refusal> {
        caller::login(self.request, self.sources, app)
    }

    fn offers_one_of(&self, tokens: &[TokenHash]) -> bool {
        let offered = || publisher::offered(self.request);
        self.first_token.get_or_init(|| offered().next().map(|token| TokenHash::of(&token))).as_ref().is_some_and(
            |first| tokens.contains(first) || offered().skip(1).any(|token| tokens.contains(&TokenHash::of(&token))),
        )
    }

    fn offers_a_token(&self) -> Result<bool, Refusal> {
        caller::bearer(self.request).map(|_| publisher::offered(self.request).next().is_some())
    }
}
