//! Channels that keep each topic's last events, where a missing sequence is no sign of a loss.

use std::fs;

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::expect_gap;
use crate::rig::{
    ANONYMOUS, NatsServer, Site,
    site::{PATH, STREAM},
    source::Source,
};

#[tokio::test]
async fn a_snapshot_has_every_topic_however_large_the_headers() {
    let (source, padding) = (Source::start(json!({})).await, "x".repeat(1024));
    for hundred in 0..30 {
        let put = async |topic: u64| source.put_with(&topic.to_string(), &[("Padding", &padding)], topic).await;
        join_all((100 * hundred..100 * (hundred + 1)).map(put)).await;
    }
    let snapshot = source.site.gateway(&[]).await.subscribe(&format!("{PATH}?from=snapshot")).await.replayed().await;
    assert_eq!(snapshot.len(), 3000);
}

#[tokio::test]
async fn a_restore_is_a_reset_even_once_the_ids_sequence_has_been_used_again_and_superseded() {
    let spec = format!("{ANONYMOUS}\nretention: {{maxEventsPerTopic: 1}}");
    let mut site = Site::with(NatsServer::start().await, &spec, &[]).await;
    let gateway = site.gateway(&[]).await;
    site.fill("old", [1]).await;
    site.nats.back_up().await;
    site.until_served().await;
    let mut connected = gateway.live(PATH).await;
    for (topic, number) in [("a", 2), ("b", 3)] {
        site.fill(topic, [number]).await;
        connected.next().await;
    }
    let id = connected.last_id.clone();

    gateway.process.signal(Signal::STOP);
    site.nats.restore().await;
    site.until_served().await;
    site.fill("unseen", [102]).await;
    site.fill("busy", 103..=105).await;
    gateway.process.signal(Signal::CONT);

    expect_gap(&site, connected, "reset").await;
    expect_gap(&site, site.gateway(&[]).await.resume(PATH, &id).await, "reset").await;
}

#[tokio::test]
async fn a_stream_that_starts_again_from_nothing_under_its_old_date_is_a_reset() {
    let mut site = Site::start(&format!("{ANONYMOUS}\nretention: {{maxEventsPerTopic: 1}}")).await;
    site.fill("a", 1..=3).await;
    let id = site.dev.live(PATH).await.last_id;
    let created =
        async |site: &Site| site.nats.api(&format!("STREAM.INFO.{STREAM}"), Value::Null).await["created"].take();
    let before = created(&site).await;

    // A cluster does this to a memory stream when it restarts.
    site.nats.kill();
    fs::remove_dir_all(site.nats.store().join(format!("jetstream/$G/streams/{STREAM}/msgs"))).unwrap();
    site.nats.restart().await;
    site.until_served().await;
    assert_eq!(created(&site).await, before);
    site.fill("unseen", [101]).await;
    site.fill("busy", 102..=105).await;
    expect_gap(&site, site.gateway(&[]).await.resume(PATH, &id).await, "reset").await;
}

#[tokio::test]
async fn what_retention_took_before_the_channel_kept_each_topics_last_events_stays_a_gap() {
    let site = Site::start(&format!("{ANONYMOUS}\nretention: {{maxEvents: 2}}")).await;
    site.fill("a", [1]).await;
    let id = site.dev.live(PATH).await.last_id;
    site.fill_topics(2..=6, |number| number.to_string()).await;
    site.edit(&format!("{ANONYMOUS}\nretention: {{maxEventsPerTopic: 1}}\nheartbeat: {{interval: 9s}}")).await;
    site.gateway(&[]).await.resume(PATH, &id).await.expect_reason("gap", "expired").await;
}
