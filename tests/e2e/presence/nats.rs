//! Presence when NATS goes away, forgets, or won't let gateways write.

use std::time::Duration;

use serde_json::{Value, json};

use super::{ACCESS, enter, join, listed, news, spec, until_listed, watch};
use crate::rig::{Site, TOKEN, eventually, gateway::refusal, issuer::token, site::PATH};

#[tokio::test]
async fn an_outage_that_is_longer_than_every_clock_shows_nobody_leaving() {
    let mut site = Site::start(&spec()).await;
    let other = site.gateway(&["--workers=1"]).await;
    let mut streams = [join(&site.dev, "ann").await, join(&other, "bo").await];
    until_listed(&site.dev, &["ann", "bo"]).await;
    site.nats.kill();
    for stream in &mut streams {
        stream.expect_reason("reconnect", "unavailable").await;
    }
    assert_eq!((listed(&other, "room.1").await, other.metric("tidegate_presence_up", "").await), (None, 0.0));
    tokio::time::sleep(Duration::from_secs(9)).await;
    site.nats.restart().await;
    for gateway in [&site.dev, &other] {
        let mut list = None;
        eventually("there is a list", async || {
            list = listed(gateway, "room.1").await;
            list.is_some()
        })
        .await;
        assert_eq!(list.unwrap()["count"], 2);
    }
    let _ann = join(&other, "ann").await;
    assert_eq!(news(&mut watch(&site.dev).await).await["left"], json!(["bo"]));
}

#[tokio::test]
async fn a_bucket_that_is_deleted_or_purged_is_filled_again_and_nobody_is_seen_to_leave() {
    let site = Site::start(&spec()).await;
    let other = site.gateway(&["--workers=1"]).await;
    let _streams = [join(&site.dev, "ann").await, join(&other, "bo").await];
    until_listed(&site.dev, &["ann", "bo"]).await;
    let mut watching = watch(&site.dev).await;
    for fault in ["DELETE", "PURGE"] {
        site.nats.api(&format!("STREAM.{fault}.KV_sse-members"), Value::Null).await;
        until_listed(&site.gateway(&["--workers=1"]).await, &["ann", "bo"]).await;
    }
    let _cy = join(&other, "cy").await;
    assert_eq!(
        news(&mut watching).await,
        json!({"topic": "room.1", "count": 3, "joined": [{"subject": "cy"}], "left": []})
    );
}

#[tokio::test]
async fn a_gateway_that_may_not_write_the_bucket_serves_events_and_names_the_permission() {
    let (site, gateway) = Site::with_gateway_denied("$KV.sse-members.>", ACCESS).await;
    let mut ann = enter(&gateway, "topic=room.1", json!({})).await;
    assert!(!gateway.process.log().to_lowercase().contains("violation"));

    site.edit(&spec()).await;
    gateway.process.wait_for_log("can't exchange members").await;
    let detail = refusal(gateway.get(&format!("{PATH}/presence?topic=room.1")).bearer_auth(TOKEN), 503).await;
    assert!(detail.contains("publish to $KV.sse-members.>"), "{detail}");
    refusal(gateway.get(&format!("{PATH}?topic=room.1&presence=true")).bearer_auth(token(json!({}))), 503).await;
    gateway.publish(&format!("{PATH}?topic=room.1"), "still served").await;
    assert_eq!(ann.next().await.data, "still served");
}
