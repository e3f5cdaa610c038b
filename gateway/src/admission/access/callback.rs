//! Access by callback: the app is asked who a subscriber is, and what it may read.

pub mod answer;
mod call;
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

pub use self::turns::set_capacities;
use self::{
    call::{Question, Verdict},
    recent::Recent,
    turns::Calls,
};
use super::{Admission, Grounds, Pass, grants, vouches_for};
use crate::{
    metrics::ChannelMetrics,
    process::{clock, descriptors::Descriptors},
    protocol::{
        control_event::Reconnect,
        refusal::{Kind, Refusal},
    },
    shares::{Account, Standing},
};

const LEAST_RETRY_MS: u64 = 250;

/// What the app is shown of a request. It is kept for as long as the stream, to ask again.
#[derive(Clone, Default)]
pub struct Login {
    pub cookies: Option<Box<[u8]>>,
    pub authorization: Option<Box<[u8]>>,
    /// The origin of a page that isn't the gateway's own, if its browser added any of these unasked.
    pub foreign_origin: Option<Box<str>>,
}

/// A grant that an open stream holds.
pub struct Lease {
    pub login: Login,
    route: u64,
    /// Milliseconds since 1970. `None` while the app is being asked, and when there is no time left to.
    pub renew_at: Option<u64>,
}

/// On whose behalf a call is made.
pub struct Occasion {
    pub account: Arc<Account>,
    /// Known for a reader that is in, and must be asked about again.
    pub standing: Standing,
    pub metrics: Arc<ChannelMetrics>,
    pub descriptors: Descriptors,
    pub traceparent: Option<String>,
    /// An answer whose call began earlier isn't shared.
    pub not_before: u64,
}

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

    /// Whether a pass from before an edit still counts.
    pub fn honours(&self, pass: &Pass) -> bool {
        matches!(&pass.grounds, Grounds::Answer(lease)
            if lease.route == self.route && self.vouches_for(lease.login.foreign_origin.as_deref()))
    }

    /// With nothing `asked` for, admits to all that the app grants.
    pub async fn admit(
        self: &Arc<Self>,
        login: Login,
        asked: &[Pattern],
        occasion: Occasion,
    ) -> Result<Admission, Refusal> {
        let question = Question::new(&occasion.metrics.channel, asked, &login);
        let grant = match self.ask(question, occasion).await? {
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
            Verdict::Overloaded => return Err(self.calls.no_room()),
        };
        let topics = grants::narrow(&grant.topics, asked, "the app")?;
        // At a time of its own, so that streams that came together don't ask again together.
        let renew_at = Some(grant.expires - fastrand::u64(grant.life / 5..=grant.life / 2));
        let pass = Pass {
            grounds: Grounds::Answer(Box::new(Lease { login, route: self.route, renew_at })),
            subject: grant.subject.clone(),
            info: grant.info.clone(),
            issued: grant.issued,
            expires: grant.expires,
            digest: OnceLock::new(),
        };
        Ok(Admission { topics, pass: Some(Box::new(pass)) })
    }

    pub fn tidy(&self) {
        self.recent.lock().tidy(clock::unix_ms());
    }

    async fn ask(self: &Arc<Self>, question: Question, occasion: Occasion) -> Result<Verdict, Refusal> {
        let (key, standing, now) = (question.key(), occasion.standing, clock::unix_ms());
        let answer = {
            let mut recent = self.recent.lock();
            match recent.find(&key, standing, occasion.not_before, now) {
                Some(answer) => answer,
                None => {
                    let count = |_: &_| occasion.metrics.callbacks().outcomes.inc(Verdict::Overloaded.outcome());
                    let (place, app) = (self.calls.place(&occasion).inspect_err(count)?, self.clone());
                    // On a task of its own, so that the bound holds when a subscriber hangs up.
                    let call = tokio::spawn(async move {
                        let call = app.calls.call(&app.rules, question, &occasion);
                        // A stranger has waited its turn to get here, and the call's work is bounded.
                        let verdict = occasion.account.scheduled(Standing::Known, call).await;
                        drop(place);
                        app.recent.lock().settle(&key, (now, standing), &verdict, &occasion.account);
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

impl Lease {
    /// After a renewal that got no answer. Each try leaves most of the time that is left for others.
    pub fn try_again(&mut self, now: u64, expires: u64) {
        let left = expires.saturating_sub(now);
        self.renew_at = Some(now + fastrand::u64(left / 8..=left / 3).max(LEAST_RETRY_MS)).filter(|at| *at < expires);
    }
}
