//! Writes a named run in short requests, which pass any proxy at its defaults. Each is repeated until it is answered.

use std::{sync::Arc, time::Duration};

use anyhow::{Error, anyhow, ensure};
use reqwest::{Method, StatusCode};
use serde_json::{Value, json};
use tidegate_core::text::quoted;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{
    pieces::Format,
    spool::{Batch, Spool},
    unnamed,
};
use crate::remote::{Answer, Remote, note};

/// While the input is silent, an empty request keeps the run alive, and shows whether it was cancelled.
pub const KEEP_ALIVE: Duration = Duration::from_millis(750);
/// Lines that come within this time share a request.
const GATHER: Duration = Duration::from_millis(20);
/// Half of what nginx takes by default.
const LARGEST_BODY: usize = 512 * 1024;
/// A quota can make a request slower than this. The next is then smaller.
const ANSWER: Duration = Duration::from_secs(25);
/// Nobody else can go on with a run whose id is made up. If this process is killed, its run needn't wait for longer.
const OWN_IDLE_TIMEOUT: &str = "30s";

/// How long it tries with no success: while the input goes on, and after its end.
const PATIENCE: [Duration; 2] = [Duration::from_secs(300), Duration::from_secs(45)];
/// The same if no gateway has answered yet.
const FIRST_PATIENCE: [Duration; 2] = [PATIENCE[0], Duration::from_secs(10)];
/// The same if the topic has an open run. It outlasts that of a command that was killed.
const TOPIC_PATIENCE: [Duration; 2] = [Duration::from_secs(40); 2];

pub enum Stop {
    Cancelled,
    Failed(Error),
}

pub struct Writer {
    /// The URL of the channel's runs.
    remote: Remote,
    id: String,
    is_id_made_up: bool,
    format: Format,
    offset: u64,
    has_started: bool,
    has_had_answer: bool,
    /// The run stays open if the input breaks off.
    is_left_open: bool,
    largest_body: usize,
}

/// What follows a request that has failed.
enum Next {
    /// With how long that may go on.
    Repeat(Error, [Duration; 2]),
    /// The pieces have been made smaller.
    Resend,
    Stop(Stop),
    /// Some gateways are of a release that has no named runs.
    LeaveUnnamed,
}

impl Writer {
    pub fn new(remote: Remote, id: Option<String>, format: Format) -> anyhow::Result<Self> {
        let (is_id_made_up, id) = (id.is_none(), id.unwrap_or_else(|| format!("log-{:016x}", fastrand::u64(..))));
        let is_word = !id.is_empty() && id.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_'));
        ensure!(is_word, "a run's id has only ASCII letters, digits, - and _, and this one is {}", quoted(&id));
        let (offset, has_started, has_had_answer, is_left_open) = Default::default();
        Ok(Self {
            remote,
            id,
            is_id_made_up,
            format,
            offset,
            has_started,
            has_had_answer,
            is_left_open,
            largest_body: LARGEST_BODY,
        })
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// Only a run whose id the user has chosen can have one.
    pub fn leave_to_another_try(&mut self) {
        self.is_left_open = !self.is_id_made_up;
    }

    /// Gives the gateway's last answer, with the run's id.
    pub async fn write(&mut self, spool: &Arc<Spool>) -> Result<Value, Stop> {
        let mut failing = None;
        loop {
            let (batch, sent) = (spool.batch(self.largest_body), Instant::now());
            let fault = spool.fault().filter(|_| batch.is_last);
            let end = if fault.is_some() { "aborted" } else { "complete" };
            let end = (batch.is_last && !self.is_left_open).then_some(end);
            let next = match self.send(&batch, end).await {
                Ok(Answer { status: StatusCode::OK, json: mut run, .. }) if run["events"].is_u64() => {
                    spool.forget(batch.pieces);
                    (self.offset, self.has_started, failing) = (self.offset + batch.count, true, None);
                    self.largest_body = LARGEST_BODY.min(self.largest_body + self.largest_body / 4);
                    match (run["end"].as_str(), fault) {
                        (Some("cancelled"), _) => return Err(Stop::Cancelled),
                        (_, Some(fault)) => return Err(Stop::Failed(fault)),
                        (Some("aborted"), _) => return Err(Stop::Failed(anyhow!("the run was aborted"))),
                        _ if batch.is_last => {
                            run["id"] = json!(self.id);
                            return Ok(run);
                        }
                        _ if batch.body.len() < self.largest_body / 4 => sleep_until(sent + GATHER).await,
                        _ => {}
                    }
                    drop(timeout(KEEP_ALIVE, spool.news()).await);
                    continue;
                }
                Ok(answer) => self.after_refusal(&answer, &batch, spool),
                Err(error) if self.has_had_answer => Next::Repeat(error, PATIENCE),
                Err(error) => Next::Repeat(error, FIRST_PATIENCE),
            };
            match next {
                Next::Resend => {}
                Next::LeaveUnnamed => return unnamed::write(&self.remote, spool, self.format).await,
                Next::Stop(stop) => return Err(self.abort(stop).await),
                Next::Repeat(error, [during, after]) => {
                    let since = *failing.get_or_insert_with(|| {
                        note(&format!("{error:#}; trying again"));
                        Instant::now()
                    });
                    if since.elapsed() > during || spool.ended().is_some_and(|end| end.max(since).elapsed() > after) {
                        return Err(Stop::Failed(error));
                    }
                    sleep((since.elapsed() / 2).clamp(Duration::from_millis(50), Duration::from_secs(1))).await;
                }
            }
        }
    }

    async fn send(&mut self, batch: &Batch, end: Option<&str>) -> anyhow::Result<Answer> {
        let is_text = self.format == Format::Text;
        let parameters = [
            ("offset", Some(&*self.offset.to_string())),
            ("end", end),
            ("split", is_text.then_some("none")),
            ("idleTimeout", self.is_id_made_up.then_some(OWN_IDLE_TIMEOUT)),
        ]
        .map(|(name, value)| (name, value.map(str::to_owned)));
        let body = if batch.body.is_empty() && !self.has_started && !is_text { ":\n" } else { &batch.body };
        let request = self.remote.request_below(Method::POST, &self.id).query(&parameters).timeout(ANSWER);
        let request = request.header("content-type", if is_text { "text/plain" } else { "text/event-stream" });
        let answer =
            request.header("content-length", body.len()).body(body.to_owned()).send().await.map_err(|error| {
                self.largest_body /= if error.is_timeout() && self.largest_body > 64 { 8 } else { 1 };
                self.remote.unreachable(error)
            })?;
        self.has_had_answer = true;
        Ok(Answer::read(answer).await)
    }

    fn after_refusal(&mut self, answer: &Answer, batch: &Batch, spool: &Spool) -> Next {
        let (error, json) = (answer.refusal(), &answer.json);
        let is_unknown_route = json["detail"].as_str().is_some_and(|detail| detail.starts_with("there is no route"));
        let may_be_unnamed = self.is_id_made_up && !self.has_started && self.format != Format::Text;
        match answer.status {
            _ if may_be_unnamed && (is_unknown_route || json["awaits"] == "upgrade") => Next::LeaveUnnamed,
            _ if json["end"] == "cancelled" => Next::Stop(Stop::Cancelled),
            // An earlier release's answer, in the middle of a rollout.
            StatusCode::NOT_FOUND if is_unknown_route => {
                Next::Repeat(error, if self.has_started { PATIENCE } else { FIRST_PATIENCE })
            }
            StatusCode::CONFLICT if json["conflict"] == "topic-busy" => Next::Repeat(error, TOPIC_PATIENCE),
            // One of our own earlier tries has come late.
            StatusCode::CONFLICT if json["conflict"] == "taken-over" => Next::Repeat(error, PATIENCE),
            StatusCode::PAYLOAD_TOO_LARGE => {
                // Without the channel's limit, the refusal is a proxy's or NATS's.
                let limit = json["maxEventSize"].as_u64().map(|limit| limit as usize);
                if limit.is_none() && batch.pieces > 1 {
                    self.largest_body = batch.body.len() / 2;
                    return Next::Resend;
                }
                let most = limit.unwrap_or(batch.body.len() / 2);
                let has_folded = self.format == Format::Lines && spool.fold(batch.pieces, most);
                if has_folded { Next::Resend } else { Next::Stop(Stop::Failed(error)) }
            }
            StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS => Next::Repeat(error, PATIENCE),
            // A gateway whose answer was cut short.
            StatusCode::OK if self.has_started => Next::Repeat(error, PATIENCE),
            status if status.is_server_error() => Next::Repeat(error, PATIENCE),
            _ if json["conflict"].is_null() && json["events"].is_u64() => {
                self.has_started = true;
                Next::Stop(Stop::Failed(error))
            }
            // The run is not this input's, or the gateway takes nothing of ours.
            _ => {
                self.has_started &= self.is_id_made_up;
                Next::Stop(Stop::Failed(error))
            }
        }
    }

    /// Tells the run's readers at once that nothing more comes.
    async fn abort(&mut self, stop: Stop) -> Stop {
        if self.has_started && matches!(stop, Stop::Failed(_)) {
            self.offset = 0;
            drop(timeout(Duration::from_secs(2), self.send(&Batch::default(), Some("aborted"))).await);
        }
        stop
    }
}
