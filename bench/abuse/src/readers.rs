//! Abuses by subscribers.

use std::{future::pending, time::Duration};

use anyhow::Result;
use futures_util::future::join_all;
use serde_json::json;
use tokio::{net::TcpStream, time::sleep};

use crate::{
    Scale, Tally,
    caller::{Caller, RETRY},
    channels::{self, TOPICS},
};

/// The gateway's `--max-connections`, for [`streams`].
pub fn seats(scale: Scale) -> usize {
    scale.of(5000).max(300)
}

/// Polls on one HTTP/2 connection, and takes only the answers' heads. Most answers have 1 MiB. The last ones are ever
/// smaller, to take what room the others have left.
pub async fn unread_polls(caller: &Caller) -> Result<()> {
    let socket = TcpStream::connect(("127.0.0.1", caller.target.port)).await?;
    let (mut client, connection) = h2::client::handshake(socket).await?;
    tokio::spawn(connection);
    let (polls, mut answers) = (caller.scale.of(1000).min(1000), Vec::new());
    for left in (0..polls).rev() {
        let limit = if left < polls / 5 { 1 << (left * 50 / polls) } else { 1000 };
        let request = http::Request::get(caller.url(0, &format!("/events?from=earliest&limit={limit}"))).body(())?;
        client = client.ready().await?;
        answers.push(client.send_request(request, true)?.0);
        caller.tally.add(Tally::SENT, 1);
    }
    let heads = answers.into_iter().map(async |answer| {
        let answer = answer.await;
        let status = answer.as_ref().map(http::Response::status);
        caller.tally.add(status.as_ref().map_or(Tally::FAILED, |status| status.as_str()), 1);
        answer
    });
    let _unread = join_all(heads).await;
    pending().await
}

/// Publishes 1 MB each second to readers who take nothing, and no two of whom have the same topics.
pub async fn slow_readers(caller: &Caller) {
    let request = |number| caller.get(0, &format!("?topic=all&topic=own.{number}"));
    let mut unread = Vec::new();
    while unread.is_empty() {
        unread = caller.open(caller.scale.of(600), request).await;
        sleep(RETRY).await;
    }
    loop {
        caller.ask(caller.post(0, "?topic=all").body("x".repeat(1_000_000))).await;
        sleep(Duration::from_secs(1)).await;
    }
}

pub async fn snapshots(caller: &Caller, at_a_time: usize) {
    caller.flood(at_a_time, async |_| caller.replay(caller.get(0, "?from=snapshot&topic=user.*")).await).await;
}

/// Opens streams until it is refused, and goes on asking for any seat that comes free.
pub async fn streams(caller: &Caller) {
    let (seats, mut held) = (seats(caller.scale), Vec::new());
    while held.len() <= 2 * seats {
        held.extend(caller.open(if held.is_empty() { seats } else { 16 }, |_| caller.get(0, "")).await);
        sleep(RETRY).await;
    }
}

/// Replays from the start, by turns one topic and everything, of more events than a gateway caches.
pub async fn deep_replays(caller: &Caller) {
    let replay = async |number: usize| {
        let topic = if number.is_multiple_of(3) { "user.*".to_owned() } else { channels::topic(number % TOPICS) };
        caller.replay(caller.get(number, &format!("?from=earliest&topic={topic}"))).await;
    };
    caller.flood(64, replay).await;
}

/// Polls the history with a token that has as many grants as fit its 32 KiB.
pub async fn grants(caller: &Caller) -> Result<()> {
    let topics = Vec::from_iter((0..caller.scale.of(2500).min(2500)).map(|number| format!("{number}.*")));
    let token = channels::jwt(json!({"sub": "greedy", "topics": topics}))?;
    let poll = async |_| match caller.send(caller.get(0, "/events?from=earliest").bearer_auth(&token)).await {
        Ok(answer) => drop(answer.bytes().await),
        Err(refused) => caller.tally.add(Tally::TOO_MANY_GRANTS, refused.detail.contains("grants").into()),
    };
    caller.flood(16, poll).await;
    Ok(())
}
