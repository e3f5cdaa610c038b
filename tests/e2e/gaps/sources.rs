//! Streams that others have configured lose events in more ways than ours do, and have holes that are no loss.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::rig::{
    NatsServer, eventually,
    site::{PATH, numbers},
    source::{self, Source, THEIRS},
};

/// A subscriber has had one event when `lose` takes some that follow. It is told, whether connected or resuming.
async fn expect_loss(mut config: Value, lose: impl AsyncFn(&Source)) {
    config["max_msgs_per_subject"] = json!(1);
    let source = Source::start(config).await;
    let gateway = source.site.gateway(&[]).await;
    let mut connected = gateway.live(PATH).await;
    source.put("first", "first").await;
    let id = connected.next().await.id.unwrap();

    gateway.process.signal(Signal::STOP);
    let nats = &source.site.nats;
    for name in nats.api(&format!("CONSUMER.NAMES.{THEIRS}"), Value::Null).await["consumers"].as_array().unwrap() {
        nats.try_api(&format!("CONSUMER.DELETE.{THEIRS}.{}", name.as_str().unwrap()), Value::Null).await;
    }
    lose(&source).await;
    gateway.process.signal(Signal::CONT);

    connected.expect_reason("gap", "expired").await;
    for query in ["", "?topic=2"] {
        source.site.dev.resume(&format!("{PATH}{query}"), &id).await.expect_reason("gap", "expired").await;
    }
}

#[tokio::test]
async fn a_limit_of_messages_that_takes_a_topics_last_event_is_a_gap() {
    expect_loss(json!({"max_msgs": 3}), async |source| source.fill(1..=7, |number| number.to_string()).await).await;
}

#[tokio::test]
async fn an_eviction_is_a_gap_although_the_stream_has_since_shrunk_below_its_limit() {
    let lose = async |source: &Source| {
        source.fill(1..=200, |number| number.to_string()).await;
        source.site.nats.api(&format!("STREAM.MSG.DELETE.{THEIRS}"), json!({"seq": 150})).await;
    };
    expect_loss(json!({"max_msgs": 100}), lose).await;
}

#[tokio::test]
async fn a_limit_of_bytes_that_takes_a_topics_last_event_is_a_gap() {
    expect_loss(json!({"max_bytes": 200}), async |source| source.fill(1..=20, |number| number.to_string()).await).await;
}

#[tokio::test]
async fn a_rollup_that_takes_a_topics_last_event_is_a_gap() {
    let lose = async |source: &Source| {
        source.put("2", "lost").await;
        source.put_with("3", &[("Nats-Rollup", "all")], "all that is left").await;
    };
    expect_loss(json!({"allow_rollup_hdrs": true}), lose).await;
}

#[tokio::test]
async fn an_event_that_expires_by_its_own_time_to_live_is_a_gap() {
    let lose = async |source: &Source| {
        source.put_with("2", &[("Nats-TTL", "1s")], "lost").await;
        source.put("3", "kept").await;
        eventually("it has expired", async || source.state().await["messages"] == 2).await;
    };
    expect_loss(json!({"allow_msg_ttl": true}), lose).await;
}

#[tokio::test]
async fn superseded_events_are_no_gap_while_the_other_limits_are_far() {
    let source = Source::start(json!({"max_msgs_per_subject": 1, "max_msgs": 100, "max_bytes": 1 << 30})).await;
    source.put("a", 0).await;
    let id = source.site.dev.live(PATH).await.last_id;
    source.fill(1..=20, |number| ["a", "b"][number as usize % 2].to_owned()).await;
    assert_eq!(source.site.gateway(&[]).await.resume(PATH, &id).await.replayed().await, ["19", "20"]);
}

#[tokio::test]
async fn what_a_mirror_leaves_out_is_no_gap_and_what_it_loses_is_one() {
    let nats = NatsServer::start().await;
    source::create(&nats, json!({})).await;
    let mirror = json!({"name": "PART", "max_msgs": 5, "mirror": {"name": THEIRS, "filter_subject": "theirs.even"}});
    nats.api("STREAM.CREATE.PART", mirror).await;
    let source = Source::serve(nats, "PART").await;
    let parity = |number| ["even", "odd"][number as usize % 2].to_owned();
    let mut live = source.site.dev.live(PATH).await;
    let mut ids = vec![live.last_id.clone()];
    for number in [2, 4, 6] {
        source.fill([number - 1, number], parity).await;
        let event = live.expect("message").await;
        assert_eq!(event.data, number.to_string());
        ids.extend(event.id);
    }
    let cold = source.site.gateway(&[]).await;
    assert_eq!(cold.resume(PATH, &ids[0]).await.replayed().await, numbers([2, 4, 6]));
    assert_eq!(cold.resume(&format!("{PATH}?topic=even"), &ids[1]).await.replayed().await, numbers([4, 6]));

    source.fill(7..=20, parity).await;
    let last = async || source.site.nats.api("STREAM.INFO.PART", Value::Null).await["state"]["last_seq"] == 20;
    eventually("the mirror has them", last).await;
    source.site.gateway(&[]).await.resume(PATH, &ids[1]).await.expect_reason("gap", "expired").await;
}

#[tokio::test]
async fn the_marker_that_the_server_leaves_for_an_expired_topic_is_no_event() {
    let source = Source::start(json!({"allow_msg_ttl": true, "subject_delete_marker_ttl": 1_000_000_000})).await;
    let mut live = source.site.dev.live(PATH).await;
    source.put_with("a", &[("Nats-TTL", "1s")], "short-lived").await;
    assert_eq!(live.next().await.data, "short-lived");
    eventually("there is a marker", async || source.state().await["last_seq"] == 2).await;
    for from in ["earliest", "snapshot"] {
        assert_eq!(source.site.dev.subscribe(&format!("{PATH}?from={from}")).await.replayed().await, [""; 0]);
    }
    source.put("b", "next").await;
    assert_eq!(live.next().await.data, "next");
}
