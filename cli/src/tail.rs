//! `tidegate tail`: follows a channel as a browser would, and prints its events.

use std::{
    io::{self, ErrorKind, IsTerminal, Write},
    time::Duration,
};

use anyhow::{Error, anyhow};
use futures_util::StreamExt;
use reqwest::{Method, StatusCode};
use serde_json::{Value, json};
use sse_stream::{Sse, SseByteStream};
use tokio::time::{sleep, timeout};

use crate::remote::{self, Remote, Target, note};

const LONGEST_BACKOFF: Duration = Duration::from_secs(30);

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Print a line of JSON for each event and each gap, and not just the data
    #[arg(long, env = "TIDEGATE_JSON")]
    json: bool,
    /// Start after this event
    #[arg(long, env = "TIDEGATE_LAST_EVENT_ID", value_name = "ID")]
    last_event_id: Option<String>,
    /// Follow the topic's latest run, and exit by its end: 0 complete, 3 cancelled, 4 aborted, 5 complete after a gap
    #[arg(long, env = "TIDEGATE_UNTIL_END")]
    until_end: bool,
    /// For a run that was published with --split none: print its text as it was written
    #[arg(long, env = "TIDEGATE_SPLIT", value_name = "none", value_parser = ["none"], hide_possible_values = true)]
    split: Option<String>,
}

struct Tail {
    remote: Remote,
    json: bool,
    is_text: bool,
    last_id: Option<String>,
    retry: Duration,
    /// A stream that is silent for longer is dead.
    patience: Duration,
    failures: u32,
    had_gap: bool,
}

/// Why a connection ended.
enum Stop {
    SentAway(String),
    Failed(Error),
    Final(Error),
    NobodyReads,
    /// With the exit status.
    RunEnded(i32),
}

/// Data goes to standard output, and everything else to standard error.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut remote = args.target.open()?;
    let is_text = remote.take_split()? || args.split.is_some();
    if args.json || is_text {
        remote.url.query_pairs_mut().append_pair("envelope", "json");
    }
    if args.until_end && !remote.url.query_pairs().any(|(name, _)| name == "run") {
        remote.url.query_pairs_mut().append_pair("run", "latest");
    }
    let (retry, patience) = (Duration::from_secs(1), Duration::from_secs(30));
    let mut tail = Tail {
        remote,
        json: args.json,
        is_text,
        last_id: args.last_event_id,
        retry,
        patience,
        failures: 0,
        had_gap: false,
    };
    loop {
        let Err(stop) = tail.follow().await;
        let (cause, delay) = match stop {
            Stop::Final(error) => return Err(error),
            Stop::NobodyReads | Stop::RunEnded(0) => return Ok(()),
            Stop::RunEnded(status) => std::process::exit(status),
            Stop::SentAway(reason) => (format!("the gateway said {reason}"), tail.retry),
            Stop::Failed(error) => {
                tail.failures += 1;
                (error.to_string(), tail.retry.saturating_mul(1 << (tail.failures - 1).min(10)).min(LONGEST_BACKOFF))
            }
        };
        note(&format!("{cause}; trying again in {:.1} s", delay.as_secs_f64()));
        sleep(delay).await;
    }
}

impl Tail {
    async fn follow(&mut self) -> Result<std::convert::Infallible, Stop> {
        let mut request = self.remote.request(Method::GET).header("accept", "text/event-stream");
        if let Some(id) = &self.last_id {
            request = request.header("last-event-id", id);
        }
        let silent = |_| Stop::Failed(anyhow!("the gateway has gone silent"));
        let answer = timeout(self.patience, request.send()).await.map_err(silent)?.map_err(|error| {
            match error.is_builder() {
                true => Stop::Final(anyhow!("--last-event-id is not an event id")),
                false => Stop::Failed(self.remote.unreachable(error)),
            }
        })?;
        match answer.status() {
            StatusCode::OK => {}
            StatusCode::NO_CONTENT => return Err(Stop::Final(anyhow!("there is no run to follow"))),
            status if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                return Err(Stop::Failed(remote::refusal(answer).await));
            }
            _ => return Err(Stop::Final(remote::refusal(answer).await)),
        }
        if !answer.headers().get("content-type").is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream")) {
            return Err(Stop::Final(anyhow!(
                "the answer is not an event stream: a channel is at /channels/NAMESPACE/NAME"
            )));
        }
        let mut blocks = SseByteStream::new(answer.bytes_stream());
        while let Some(Ok(block)) = timeout(self.patience, blocks.next()).await.map_err(silent)? {
            self.take(block)?;
        }
        Err(Stop::Failed(anyhow!("the connection was cut")))
    }

    fn take(&mut self, Sse { event, data, id, retry }: Sse) -> Result<(), Stop> {
        self.retry = retry.map_or(self.retry, Duration::from_millis);
        self.last_id = id.clone().or(self.last_id.take());
        let Some(data) = data else { return Ok(()) };
        let fields = || serde_json::from_str::<Value>(&data).unwrap_or_default();
        let reason = || remote::reason(&data);
        match event.as_deref() {
            Some("ping") => Ok(()),
            Some("ready") => {
                self.patience = fields()["heartbeatMs"]
                    .as_u64()
                    .map_or(self.patience, |ms| Duration::from_millis(ms.saturating_mul(2)));
                self.failures = 0;
                note("live");
                Ok(())
            }
            Some("reconnect") => Err(Stop::SentAway(reason())),
            Some("close") => {
                let status = match &*reason() {
                    "complete" if self.had_gap => 5,
                    "complete" => 0,
                    "cancelled" => 3,
                    "aborted" => 4,
                    reason => return Err(Stop::Final(anyhow!("the gateway closed the stream: {reason}"))),
                };
                note(&format!("the run is {}", reason()));
                Err(Stop::RunEnded(status))
            }
            Some("gap") => {
                self.had_gap = true;
                note(&format!("gap ({}): events may have been lost", reason()));
                if self.json { print(&json!({"event": "gap", "reason": reason()}).to_string()) } else { Ok(()) }
            }
            _ if self.json => {
                let mut event = if let Value::Object(envelope) = fields() { envelope } else { Default::default() };
                event.insert("id".to_owned(), json!(id));
                print(&Value::Object(event).to_string())
            }
            _ if self.is_text => write(&harmless(fields()["data"].as_str().unwrap_or_default())),
            _ => print(&harmless(&data)),
        }
    }
}

/// A publisher's text must not be able to drive the terminal. A CR only redraws its own line.
fn harmless(text: &str) -> String {
    let is_terminal = io::stdout().is_terminal();
    text.replace(|c: char| is_terminal && c.is_control() && !matches!(c, '\n' | '\t' | '\r'), "\u{fffd}")
}

fn print(line: &str) -> Result<(), Stop> {
    write(&format!("{line}\n"))
}

fn write(text: &str) -> Result<(), Stop> {
    let mut output = io::stdout().lock();
    output.write_all(text.as_bytes()).and_then(|()| output.flush()).map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => Stop::NobodyReads,
        _ => Stop::Final(anyhow!("can't write the output: {error}")),
    })
}
