//! `tidegate probe`: publishes an event and waits for it, as `helm test` does.

use std::{
    io::{self, Write},
    time::Duration,
};

use anyhow::{Error, anyhow};
use futures_util::StreamExt;
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use sse_stream::SseByteStream;
use tokio::time::{Instant, sleep, timeout_at};

use crate::remote::{self, Remote, Target};

const PAUSE: Duration = Duration::from_millis(500);
/// For one attempt, since a connection to a pod that has gone may hang.
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// How long to go on trying, while the gateway or the channel isn't there yet
    #[arg(long, value_name = "SECONDS", default_value_t = 120, value_parser = clap::value_parser!(u16).range(1..))]
    timeout: u16,
}

enum Failure {
    Passing(Error),
    Final(Error),
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let remote = args.target.open()?;
    let end = Instant::now() + Duration::from_secs(args.timeout.into());
    loop {
        let cause = match timeout_at(end.min(Instant::now() + PATIENCE), pass_an_event(&remote)).await {
            Ok(Ok(())) => break,
            Ok(Err(Failure::Final(error))) => return Err(error),
            Ok(Err(Failure::Passing(error))) => error,
            Err(_) => anyhow!("the gateway has gone silent"),
        };
        // An attempt with no time left would hide the cause.
        if Instant::now() + PAUSE * 3 > end {
            return Err(cause.context(format!("no event came through in {} s", args.timeout)));
        }
        sleep(PAUSE).await;
    }
    let _ = writeln!(io::stdout(), "published an event, and received it");
    Ok(())
}

async fn pass_an_event(remote: &Remote) -> Result<(), Failure> {
    let mark = format!("tidegate probe {:016x}", fastrand::u64(..));
    let answer = send(remote, remote.request(Method::GET).header("accept", "text/event-stream")).await?;
    let mut blocks = SseByteStream::new(answer.bytes_stream());
    while let Some(Ok(block)) = blocks.next().await {
        if block.event.as_deref() == Some("ready") {
            send(remote, remote.request(Method::POST).body(mark.clone())).await?;
        } else if block.data.as_ref() == Some(&mark) {
            return Ok(());
        } else if block.event.as_deref() == Some("reconnect") {
            let reason = remote::reason(&block.data.unwrap_or_default());
            return Err(Failure::Passing(anyhow!("the gateway said {reason}")));
        }
    }
    Err(Failure::Passing(anyhow!("the stream ended before the event came")))
}

async fn send(remote: &Remote, request: RequestBuilder) -> Result<Response, Failure> {
    let answer = request.send().await.map_err(|error| Failure::Passing(remote.unreachable(error)))?;
    match answer.status() {
        status if status.is_success() => Ok(answer),
        status
            if status.is_server_error() || matches!(status, StatusCode::NOT_FOUND | StatusCode::TOO_MANY_REQUESTS) =>
        {
            Err(Failure::Passing(remote::refusal(answer).await))
        }
        _ => Err(Failure::Final(remote::refusal(answer).await)),
    }
}
