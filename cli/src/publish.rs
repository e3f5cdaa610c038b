//! `tidegate publish`: one HTTP publish.

use std::{
    io::{self, Read, Write},
    time::Duration,
};

use anyhow::{Context, ensure};
use reqwest::{Method, header::HeaderValue};
use tidegate_core::text;

use crate::{
    remote::{self, Target},
    upload,
};

/// Twice the largest batch, for input in UTF-16.
const MOST_INPUT: u64 = 16 << 20;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The event's data, or a batch if the URL ends in /events [default: standard input, less its last newline]
    #[arg(allow_negative_numbers = true)]
    data: Option<String>,
    /// The event's topic
    #[arg(long, env = "TIDEGATE_TOPIC")]
    topic: Option<String>,
    /// The event's name
    #[arg(long, env = "TIDEGATE_EVENT", value_name = "NAME")]
    event: Option<String>,
    /// An idempotency key, which makes it safe to try again
    #[arg(long, env = "TIDEGATE_IDEMPOTENCY_KEY")]
    key: Option<String>,
    /// Send standard input as a run, each line an event as soon as it comes. Exit with 0 if all of it is stored, 3 if the run was cancelled, and else 1
    #[arg(long, env = "TIDEGATE_STREAM", conflicts_with_all = ["data", "key"])]
    stream: bool,
    /// With --stream: standard input is an event stream, as a model's API writes it
    #[arg(long, env = "TIDEGATE_SSE", requires = "stream")]
    sse: bool,
    /// With --stream: the run's id. A second try with the same id passes over what is stored [default: a random one]
    #[arg(long, env = "TIDEGATE_RUN", value_name = "ID", requires = "stream")]
    run: Option<String>,
    /// With --stream: none stores the text as it is, progress bars included, and not line by line
    #[arg(long, env = "TIDEGATE_SPLIT", value_name = "none", value_parser = ["none"], hide_possible_values = true, requires = "stream")]
    split: Option<String>,
}

fn standard_input() -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    io::stdin().take(MOST_INPUT + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MOST_INPUT, "it is larger than the limit of 16 MiB");
    let text = text::decode(&bytes, None)?.replace("\r\n", "\n");
    Ok(text.strip_suffix('\n').unwrap_or(&text).to_owned())
}

/// Prints the gateway's answer.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let remote = args.target.open().map(|mut remote| {
        for (name, value) in [("topic", args.topic), ("event", args.event)] {
            value.inspect(|value| _ = remote.url.query_pairs_mut().append_pair(name, value));
        }
        remote
    });
    if args.stream {
        let options = upload::Options { id: args.run, is_event_stream: args.sse, is_text: args.split.is_some() };
        return upload::run(remote, options).await;
    }
    let remote = remote?;
    let data = args.data.map_or_else(standard_input, Ok).context("can't read standard input")?;
    let mut request = remote.request(Method::POST).timeout(Duration::from_secs(30)).body(data);
    if let Some(key) = args.key {
        request =
            request.header("idempotency-key", HeaderValue::try_from(key).context("--key has a control character")?);
    }
    let answer = request.send().await.map_err(|error| remote.unreachable(error))?;
    if !answer.status().is_success() {
        return Err(remote::refusal(answer).await);
    }
    let receipt = answer.text().await.map_err(|error| remote.unreachable(error))?;
    let _ = writeln!(io::stdout(), "{}", receipt.trim_end());
    Ok(())
}
