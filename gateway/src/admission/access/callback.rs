//! Access by callback: the app is asked who a subscriber is, and what it may read.

pub mod answer;
mod call;
mod context;
mod recent;
mod turns;

use std::{
    collections::BTreeSet,
    hash::{DefaultHasher, Hash, Hasher},
    sync::{Arc, OnceLock},
};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tidegate_core::{
    channel::{Callback, Cors},
    topic::Pattern,
};

use self::{
    call::{Question, Verdict},
    recent::Recent,
    turns::Calls,
};
pub use self::{context::CallContext, turns::set_capacities};
use super::{
    credentials::{Login, vouches_for},
    grants,
    principal::{Authorization, Lease, Principal, Proof},
};
use crate::{
    process::clock,
    protocol::refusal::{Kind, Reconnect, Refusal},
    shares::Standing,
};

pub struct App {
    pub rules: Callback,
    cookies: BTreeSet<Box<[u8]>>,
    cors: Cors,
    /// Stands for whom we ask, and with which cookies. A grant outlasts any other edit.
    route: u64,
    calls: Calls,
    recent: Mutex<Recent>,
}

impl App {
    pub fn new(rules: &Callback, cors: &Cors) -> Self {
        let mut route = DefaultHasher::new();
        (&rules.url, &rules.cookies).hash(&mut route);
        let (calls, recent) = (Calls::new(rules.max_calls as usize), Mutex::default());
        let cookies = rules.cookies.iter().map(|name| name.as_bytes().into()).collect();
        Self { rules: rules.clone(), cookies, cors: cors.clone(), route: route.finish(), calls, recent }
    }

    /// Takes `name=value`. A request may have tens of thousands of those.
    pub fn wants_cookie(&self, cookie: &[u8]) -> bool {
        cookie.iter().position(|byte| *byte == b'=').is_some_and(|end| self.cookies.contains(&cookie[..end]))
    }

    pub fn vouches_for(&self, foreign_origin: Option<&str>) -> bool {
        vouches_for(&self.cors, foreign_origin)
    }

    /// Whether a principal from before an edit still counts.
    pub fn honours(&self, principal: &Principal) -> bool {
        matches!(&principal.proof, Proof::Answer(lease)
            if lease.route == self.route && self.vouches_for(lease.login.foreign_origin.as_deref()))
    }

    /// With nothing `asked` for, admits to all that the app grants.
    pub async fn admit(
        self: &Arc<Self>,
        login: Login,
        asked: &[Pattern],
        context: CallContext,
    ) -> Result<Authorization, Refusal> {
        let question = Question::new(&context.metrics.channel, asked, &login);
        let grant = match self.ask(question, context).await? {
            Verdict::Granted(grant) => grant,
            Verdict::Unauthorized if login.cookies.is_none() && login.authorization.is_none() => {
                return Err(Kind::Unauthorized.because(self.how_to_send()));
            }
            Verdict::Unauthorized => return Err(Kind::Unauthorized.because("the app doesn't take these credentials")),
            Verdict::Forbidden => return Err(Kind::Forbidden.because("the app doesn't allow this")),
            Verdict::Failed | Verdict::TimedOut => {
                let detail = "the app gave no usable answer in time: the gateway's log says why";
                return Err(Reconnect::Unavailable.because(detail));
            }
            Verdict::Overloaded => return Err(self.calls.overloaded()),
        };
        let topics = grants::narrow(&grant.topics, asked, "the app")?;
        // At a time of its own, so that streams that came together don't ask again together.
        let renew_at = Some(grant.expires - fastrand::u64(grant.life / 5..=grant.life / 2));
        let principal = Principal {
            proof: Proof::Answer(Box::new(Lease { login, route: self.route, renew_at })),
            subject: grant.subject.clone(),
            info: grant.info.clone(),
            issued: grant.issued,
            expires: grant.expires,
            digest: OnceLock::new(),
        };
        Ok(Authorization { topics, principal: Some(Box::new(principal)), publish: grant.publish.clone() })
    }

    pub fn tidy(&self) {
        self.recent.lock().tidy(clock::unix_ms());
    }

    async fn ask(self: &Arc<Self>, question: Question, context: CallContext) -> Result<Verdict, Refusal> {
        let (key, standing, now) = (question.key(), context.standing, clock::unix_ms());
        let answer = {
            let mut recent = self.recent.lock();
            match recent.find(&key, standing, context.not_before, now) {
                Some(answer) => answer,
                None => {
                    let count = |_: &_| context.metrics.callbacks().outcomes.inc(Verdict::Overloaded.outcome());
                    let (place, app) = (self.calls.place(&context).inspect_err(count)?, self.clone());
                    // On a task of its own, so that the bound holds when a subscriber hangs up.
                    let call = tokio::spawn(async move {
                        let call = app.calls.call(&app.rules, question, &context);
                        // A stranger has waited its turn to get here, and the call's work is bounded.
                        let verdict = context.account.scheduled(Standing::Known, call).await;
                        drop(place);
                        app.recent.lock().settle(&key, (now, standing), &verdict, &context.account);
                        verdict
                    });
                    let answer = call.map(|ended| ended.unwrap_or(Verdict::Failed));
                    recent.begin(key, standing, now, answer.boxed().shared())
                }
            }
        };
        Ok(answer.await)
    }

    fn how_to_send(&self) -> String {
        match self.rules.cookies.join(" or ") {
            names if names.is_empty() => "the app wants credentials: send Authorization, or the token parameter".into(),
            names => format!(
                "the app wants credentials, and the request had no cookie {names}. A page on another origin sends \
                 cookies only with withCredentials, and as their Domain and SameSite allow"
            ),
        }
    }
}
