//! Abuses by the holder of a publish token, or of a login to NATS.

use std::{convert::Infallible, io::Write, time::Duration};

use anyhow::Result;
use bytes::Bytes;
use flate2::{Compression, write::ZlibEncoder};
use futures_util::{StreamExt, future::join_all, stream};
use reqwest::Body;
use serde_json::{Value, json};
use tokio::{
    sync::mpsc,
    time::{MissedTickBehavior, interval, sleep},
};

use crate::{
    Tally,
    caller::{Caller, RETRY},
    channels,
    nats::Publisher,
};

const SECOND: Duration = Duration::from_secs(1);

/// A valid zlib stream of `text`, behind about `bytes` of blocks that hold nothing.
fn behind_empty_blocks(text: &str, bytes: usize) -> Result<Vec<u8>> {
    /// Four blocks with the fixed codes, of ten bits each.
    const EMPTY: [u8; 5] = [0x02, 0x08, 0x20, 0x80, 0x00];
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes())?;
    let plain = encoder.finish()?;
    let (header, blocks) = plain.split_at(2);
    Ok([header, &EMPTY.repeat(bytes / EMPTY.len()), blocks].concat())
}

pub async fn deflate(caller: &Caller) -> Result<()> {
    let body = Bytes::from(behind_empty_blocks(r#"{"data":"x"}"#, caller.scale.of(7_500_000).min(7_500_000))?);
    let request = || caller.post(0, "/events").header("content-encoding", "deflate").body(body.clone());
    // On a slow core, a body may take longer than the whole bout. A mistake in it would be answered at once.
    let unanswered = async {
        sleep(Duration::from_secs(2)).await;
        caller.tally.add(Tally::BEING_WORKED_ON, caller.tally.is_unanswered().into());
    };
    tokio::join!(caller.flood(2, async |_| caller.ask(request()).await), unanswered);
    Ok(())
}

/// Sends all but the last byte of bodies, until no room is left. A whole body of each size goes first, to find out
/// whether it fits. The sizes follow the gateway's memory for bodies, and not the scale.
pub async fn stalled_bodies(caller: &Caller) {
    const LARGEST: usize = 8_000_000;
    const MOST_BODIES: usize = 100;
    let junk = Bytes::from(vec![b'x'; LARGEST]);
    let stall = async |size: usize| {
        let body = stream::iter([Ok::<_, Infallible>(junk.slice(..size))]).chain(stream::pending());
        caller.ask(caller.post(0, "/events").header("content-length", size + 1).body(Body::wrap_stream(body))).await;
    };
    let (sizes, fitting) = mpsc::channel(1);
    let search = async {
        let mut size = LARGEST;
        loop {
            let answer = caller.send(caller.post(0, "/events").body(junk.slice(..size))).await;
            if answer.is_err_and(|refused| refused.status == 400) && sizes.send(size).await.is_ok() {
                size = LARGEST.min(size * 2);
            } else if size >= 4 {
                size /= 4;
            } else {
                caller.tally.add(Tally::NO_ROOM, 1);
                sleep(RETRY).await;
            }
        }
    };
    let fitting = stream::unfold(fitting, async |mut fitting| Some((fitting.recv().await?, fitting)));
    tokio::join!(search, fitting.for_each_concurrent(MOST_BODIES, stall));
}

/// Publishes full batches, in which every event has a new key of 250 bytes.
pub async fn keys(caller: &Caller) {
    let bout = fastrand::u64(..);
    let publish = async |batch| {
        let padded = format!("{bout:020}{batch:0227}");
        let lines = Vec::from_iter((0..1000).map(|event| format!(r#"{{"data":"x","key":"{padded}{event:03}"}}"#)));
        caller.ask(caller.post(0, "/events").body(lines.join("\n"))).await;
    };
    caller.flood(8, publish).await;
}

/// Each channel has a subscriber, and gets 64 KiB three times a second. They come through NATS, and so also while the
/// gateway is paused.
pub async fn busy_channels(caller: &Caller) {
    let (count, data) = (channels::count(caller.abuse, caller.scale), vec![b'x'; 64 << 10]);
    let groups = count.div_ceil(4);
    let publish = async |publisher: &mut Publisher, turn: usize| {
        let group = (turn % groups..count).step_by(groups);
        publisher.store(group.map(|channel| channels::subject(caller.abuse, channel, "busy")), &data).await
    };
    let following = join_all((0..count).map(|channel| caller.follow(channel)));
    tokio::join!(following, through_nats(caller, SECOND / 3 / groups as u32, publish));
}

/// A channel with a subscriber gets a message with a broken header ten times a second.
pub async fn malformed(caller: &Caller) {
    let subject = channels::subject(caller.abuse, 0, "odd");
    let publish = async |publisher: &mut Publisher, _| publisher.store_malformed(&subject).await;
    tokio::join!(caller.follow(0), through_nats(caller, SECOND / 10, publish));
}

async fn through_nats(caller: &Caller, period: Duration, publish: impl AsyncFn(&mut Publisher, usize) -> Result<()>) {
    let (mut ticks, mut publisher) = (interval(period), None);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for turn in 0.. {
        ticks.tick().await;
        if publisher.is_none() {
            publisher = Publisher::connect(caller.target.nats).await.ok();
        }
        caller.tally.add(Tally::SENT, 1);
        let Some(connected) = &mut publisher else { continue };
        if publish(connected, turn).await.is_err() {
            caller.tally.add(Tally::FAILED, 1);
            publisher = None;
        }
    }
}

/// Uploads that never end. Once their token is refused to a new request, it counts what they still store.
pub async fn uploads(caller: &Caller) {
    let bout = fastrand::u64(..);
    let upload = async |number| {
        let lines = stream::repeat(()).then(async |()| {
            sleep(SECOND / 30).await;
            Ok::<_, Infallible>("x\n")
        });
        caller.ask(caller.post(0, &format!("/runs?topic=run.{bout}.{number}")).body(Body::wrap_stream(lines))).await;
        sleep(SECOND).await;
    };
    let poll = async |query: &str| loop {
        let answer = async { caller.send(caller.get(0, &format!("/events?{query}"))).await.ok()?.json().await.ok() };
        match answer.await {
            Some::<Value>(answer) => break answer,
            None => sleep(RETRY).await,
        }
    };
    let stored_in = async |time| {
        let start = poll("").await;
        sleep(time).await;
        let id = start["lastEventId"].as_str().unwrap_or_default();
        poll(&format!("topic=run.*.*&limit=1000&lastEventId={id}")).await["events"].as_array().map_or(0, Vec::len)
            as u64
    };
    let watch = async {
        while !caller.send(caller.post(0, "").body("x")).await.is_err_and(|refused| refused.status == 401) {
            caller.tally.add(Tally::DELIVERED, stored_in(SECOND / 10).await.min(1));
        }
        sleep(SECOND).await;
        caller.tally.add(Tally::STORED_LATE, stored_in(SECOND).await);
        caller.tally.add(Tally::TOKEN_REPLACED, 1);
    };
    tokio::join!(caller.flood(100, upload), watch);
}

/// Revokes ever new subjects, on more channels than the bucket of revocations has room for.
pub async fn revocations(caller: &Caller) {
    let bout = fastrand::u64(..);
    let revoke = async |number| {
        let subject = json!({"subject": format!("{bout}-{number}")});
        caller.ask(caller.post(number, "/revocations").json(&subject)).await;
    };
    caller.flood(32, revoke).await;
}

/// Revokes a few subjects over and over, on a channel that has many other users signed in.
pub async fn rechecks(caller: &Caller) -> Result<()> {
    let users = 0..caller.scale.of(5000);
    let tokens = users.map(|user| channels::jwt(json!({"sub": format!("user-{user}")}))).collect::<Result<Vec<_>>>()?;
    let _signed_in = caller.open(tokens.len(), |user| caller.get(0, "").bearer_auth(&tokens[user])).await;
    let revoke = async |number: usize| {
        let subject = json!({"subject": format!("absent-{}", number % 100)});
        caller.ask(caller.post(0, "/revocations").json(&subject)).await;
    };
    caller.flood(4, revoke).await;
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::read_to_string;

    use flate2::read::ZlibDecoder;

    use super::*;

    #[test]
    fn the_empty_blocks_are_valid_and_inflate_to_nothing() {
        let body = behind_empty_blocks("text", 500).unwrap();
        assert!(body.len() > 500);
        assert_eq!(read_to_string(ZlibDecoder::new(body.as_slice())).unwrap(), "text");
    }
}
