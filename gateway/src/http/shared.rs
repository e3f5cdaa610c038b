//! `POST /channels/-/stream`: one response for many subscriptions. Each is decided on as its own request would be, and
//! gets a branch of the response.

use std::{rc::Rc, sync::Arc};

use actix_web::{
    HttpRequest, HttpResponse,
    http::{Method, header::HeaderMap},
};
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::task::spawn_local;

use super::{
    body::{Payload, stranger},
    call::Call,
    caller::{self, Sources},
    cors, event_stream, record,
    subscribe::{Decision, Stream, begin_response},
};
use crate::{
    fanout::Fanout,
    link::{Branch, Way},
    process::clock,
    protocol::{
        control_event::retry_delay,
        query::Query,
        refusal::{Kind, Refusal},
        shared::{self, Listed},
    },
    shares::{Resource, Standing},
    state::GatewayState,
};

pub const PATH: &str = "/channels/-/stream";
const BODY: (&str, usize) = ("a list of subscriptions", 128 << 10);

/// It outlives its handler, which the HTTP server drops once the response has begun.
pub struct SharedRequest {
    pub state: Arc<GatewayState>,
    pub fanout: Rc<Fanout>,
    pub request: HttpRequest,
}

/// A stream, or the last words of a subscription that gets none.
type Outcome = Result<Box<Stream>, String>;

impl SharedRequest {
    pub async fn answer(self, payload: &mut Payload) -> Result<HttpResponse, Refusal> {
        match *self.request.method() {
            Method::POST => {}
            Method::OPTIONS => return Ok(cors::preflight_for_anybody(&self.request)),
            _ => return Err(Kind::WrongMethod("POST, OPTIONS").because("a shared connection is opened by a POST")),
        }
        let (list, shared) = (self.read_list(payload).await?, Rc::new(self));
        let marks: Vec<_> = list.iter().map(Listed::mark).collect();
        let decide = |(place, listed)| {
            let shared = shared.clone();
            async move { (place, shared.decide(&listed).await) }
        };
        let mut undecided: FuturesUnordered<_> = list.into_iter().enumerate().map(decide).collect();
        // Until one is admitted, the connection stays the HTTP server's, as a stranger's does.
        let mut refused = Vec::new();
        let first = loop {
            match undecided.next().await {
                Some((place, Ok(stream))) => break (place, Ok(stream)),
                Some((place, Err(words))) => refused.push((place, words)),
                None => {
                    let body = refused.iter().flat_map(|(place, words)| [&*marks[*place], words]).collect::<String>();
                    let mut response = HttpResponse::Ok().body(body);
                    *response.headers_mut() = shared.headers();
                    return Ok(response);
                }
            }
        };
        let opened = begin_response(&shared.request, shared.headers())?;
        let mut branches: Vec<_> =
            Branch::split(opened, marks.into_iter(), clock::steady_ms()).into_iter().map(Some).collect();
        let mut conclude = move |(place, outcome): (usize, Outcome)| {
            if let Some(branch) = branches[place].take() {
                shared.conclude(branch, outcome);
            }
        };
        refused.into_iter().map(|(place, words)| (place, Err(words))).chain([first]).for_each(&mut conclude);
        if !undecided.is_empty() {
            spawn_local(undecided.map(conclude).collect::<()>());
        }
        Ok(HttpResponse::Ok().finish())
    }

    async fn read_list(&self, payload: &mut Payload) -> Result<Vec<Listed>, Refusal> {
        shared::check_for_control(&Query(self.request.query_string()))?;
        let nobody = &self.state.nobody;
        let read = async { shared::parse(&stranger::read(&self.request, payload, nobody, BODY).await?) };
        nobody.scheduled(Standing::Stranger, read).await
    }

    /// Any page may read the response, since each subscription is held to its own channel's origins.
    fn headers(&self) -> HeaderMap {
        let mut headers = event_stream::headers();
        cors::allow_anybody(&self.request, &mut headers);
        headers
    }

    async fn decide(&self, listed: &Listed) -> Outcome {
        let Self { state, fanout, request } = self;
        let call = listed.target().and_then(|(name, query)| {
            let call = Call::new(state, fanout, request, state.catalog.find(name)?);
            let no_ambient = cors::why_no_cookies(request, &call.settings.config.cors);
            Ok(Call { sources: Sources { query, authorization: false, no_ambient }, ..call })
        });
        let decision = match &call {
            Ok(call) => call.decide_as_branch().await,
            Err(refusal) => state.nobody.scheduled(Standing::Stranger, async { Err(refusal.clone()) }).await,
        };
        match (decision, call.as_ref().ok()) {
            (Ok(Decision::Stream(stream)), _) => Ok(Box::new(stream)),
            (Ok(Decision::NoRun | Decision::HeadOnly), _) => Err(shared::no_run()),
            (Err(refusal), call) => {
                record::refusal(state, request, call.map(|call| &*call.channel.metrics), &refusal);
                Err(shared::refused(&refusal, retry_delay(call.map(|call| &call.settings.config)) + refusal.wait))
            }
        }
    }

    fn conclude(&self, branch: Branch, outcome: Outcome) {
        match outcome {
            Ok(stream) => {
                branch.count_for(&stream.subscription.channel.account);
                stream.open(Way::Branch(branch), &self.request, &self.state, &self.fanout);
            }
            Err(words) => branch.end_with(&words, clock::steady_ms()),
        }
    }
}

impl Call<'_> {
    /// In its namespace's share of the worker, and as a stranger until it is admitted.
    async fn decide_as_branch(&self) -> Result<Decision, Refusal> {
        let (account, query) = (&self.channel.account, self.query());
        self.head.replace(Some(account.take(Resource::Heads, caller::weight(self.request) + query.0.len())?));
        let decide = async {
            cors::check(self.request, caller::foreign_origin(self.request), &self.settings.config.cors)?;
            shared::check_for_control(&query)?;
            self.decide(query.last("lastEventId").as_ref().map(Option::as_deref)).await
        };
        account
            .scheduled(Standing::Stranger, Box::pin(decide))
            .await
            .map_err(|refusal| shared::explain(refusal, &query))
    }
}
