//! One call to an app.

use std::{sync::Arc, time::Duration};

use aws_lc_rs::digest::{Context, SHA256};
use reqwest::{
    StatusCode,
    header::{self, HeaderMap, HeaderValue},
};
use serde_json::json;
use tidegate_core::{channel::Callback, topic::Pattern};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::{field::display, warn};

use super::{CallContext, answer::Grant, turns::Calls};
use crate::{
    admission::access::{Login, outbound},
    process::{
        clock,
        descriptors::Counted,
        log_allowance,
        trace::{self, Span},
    },
    shares::{Account, Standing},
};

const MOST_KIB: usize = 16;

pub type Key = [u8; 32];

pub struct Question {
    body: String,
    login: Login,
}

#[derive(Clone)]
pub enum Verdict {
    Granted(Arc<Grant>),
    Unauthorized,
    Forbidden,
    Failed,
    TimedOut,
    /// No call was made.
    Overloaded,
}

impl Question {
    pub fn new(channel: &str, topics: &[Pattern], login: &Login) -> Self {
        Self { body: json!({"channel": channel, "topics": topics}).to_string(), login: login.clone() }
    }

    pub fn key(&self) -> Key {
        let mut digest = Context::new(&SHA256);
        for part in [Some(self.body.as_bytes()), self.login.cookies.as_deref(), self.login.authorization.as_deref()] {
            digest.update(&part.map_or(0, <[u8]>::len).to_le_bytes());
            digest.update(part.unwrap_or_default());
        }
        let mut key = Key::default();
        key.copy_from_slice(digest.finish().as_ref());
        key
    }

    fn headers(&self, span: &Span) -> Result<HeaderMap, String> {
        let (mut headers, json) = (HeaderMap::new(), HeaderValue::from_static("application/json"));
        headers.insert(header::CONTENT_TYPE, json.clone());
        // Without it, frameworks answer a guest with a redirect to their sign-in page.
        headers.insert(header::ACCEPT, json);
        for (name, value) in [(header::COOKIE, &self.login.cookies), (header::AUTHORIZATION, &self.login.authorization)]
        {
            let Some(value) = value else { continue };
            let mut value =
                HeaderValue::from_bytes(value).map_err(|_| format!("the request's {name} can't be sent"))?;
            value.set_sensitive(true);
            headers.insert(name, value);
        }
        if let Some(parent) = span.traceparent().and_then(|parent| parent.parse().ok()) {
            headers.insert(trace::HEADER, parent);
        }
        Ok(headers)
    }
}

impl Verdict {
    pub fn outcome(&self) -> &'static str {
        match self {
            Self::Granted(_) => "granted",
            Self::Unauthorized | Self::Forbidden => "refused",
            Self::Failed => "failed",
            Self::TimedOut => "timeout",
            Self::Overloaded => "overloaded",
        }
    }
}

impl Calls {
    /// The caller holds a [place](Self::place).
    pub async fn call(&self, rules: &Callback, question: Question, context: &CallContext) -> Verdict {
        let (limit, channel) = (Duration::from_millis(rules.timeout_ms), &context.metrics.channel);
        let (arrived, metrics) = (Instant::now(), context.metrics.callbacks());
        // A stranger's call that began any later would be the app's work for nothing. One who is in outwaits any
        // call that is under way, and then has the whole timeout.
        let is_known = context.standing == Standing::Known;
        let Ok(Some(_turn)) = timeout(if is_known { 2 * limit } else { limit / 4 }, self.turn(context.standing)).await
        else {
            metrics.outcomes.inc(Verdict::Overloaded.outcome());
            return Verdict::Overloaded;
        };
        let deadline = if is_known { Instant::now() } else { arrived } + limit;
        let (_socket, began) = (Counted::one_more(), Instant::now());
        let mut span = Span::client("callback", channel, context.traceparent.as_deref());
        let (verdict, failure) = match timeout_at(deadline, post(rules, question, &span, &context.account)).await {
            Ok(Ok(verdict)) => (verdict, None),
            Ok(Err(failure)) => (Verdict::Failed, Some(failure)),
            Err(_) => (Verdict::TimedOut, Some(format!("no answer within the timeout of {} ms", rules.timeout_ms))),
        };
        let outcome = verdict.outcome();
        metrics.outcomes.inc(outcome);
        metrics.duration.observe(began.elapsed().as_secs_f64(), span.trace_id());
        span.set("tidegate.outcome", || outcome);
        if let Some(error) = failure {
            span.fail(outcome);
            if let Some(line) = log_allowance::APP_FAULTS.take(channel, outcome, ()) {
                let trace_id = span.trace_id().map(display);
                warn!(channel, outcome, error, trace_id, skipped = line.skipped, "sse_callback_failed");
            }
        }
        verdict
    }
}

async fn post(rules: &Callback, question: Question, span: &Span, account: &Arc<Account>) -> Result<Verdict, String> {
    let (issued, client) = (clock::unix_ms(), outbound::client_for(&rules.url).await?);
    let request = client.post(&rules.url).headers(question.headers(span)?).body(question.body);
    let answer = outbound::send(request, account).await?;
    match answer.status() {
        StatusCode::OK => {
            let body = outbound::body(answer, MOST_KIB).await?;
            Ok(Verdict::Granted(Arc::new(Grant::read(&body, issued, clock::unix_ms())?)))
        }
        StatusCode::UNAUTHORIZED => Ok(Verdict::Unauthorized),
        StatusCode::FORBIDDEN => Ok(Verdict::Forbidden),
        _ => Err(outbound::unwanted_status(&answer)),
    }
}
