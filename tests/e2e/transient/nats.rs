//! Transient events when NATS is away, or won't pass them on.

use serde_json::json;

use super::{EVENTS, SPEC, TYPING, send, until_relayed};
use crate::rig::{NatsServer, Site, eventually, gateway::refusal, site::PATH};

#[tokio::test]
async fn without_nats_they_reach_this_gateways_readers_and_afterwards_the_others_again() {
    let mut site = Site::start(SPEC).await;
    let other = site.gateway(&["--workers=1"]).await;
    let (mut near, mut far) = (site.dev.live(TYPING).await, other.live(TYPING).await);
    site.nats.kill();
    let mixed = json!([{"topic": "typing.1", "data": "with a stored one"}, {"data": "stored"}]);
    refusal(site.dev.post(EVENTS).json(&mixed), 503).await;
    send(&site.dev, "alone").await;
    assert_eq!(near.next().await.data, "alone");
    site.nats.restart().await;
    until_relayed(&site.dev, &mut far).await;
}

#[tokio::test]
async fn a_gateway_with_yesterdays_permissions_stores_events_and_names_what_it_lacks() {
    let (site, gateway) = Site::with_gateway_denied("_TIDEGATE.>", SPEC).await;
    gateway.process.wait_for_log("transient events can't reach").await;
    let detail = refusal(gateway.post(TYPING), 503).await;
    assert!(detail.contains("publish and subscribe to _TIDEGATE.sse.gateway.transient"), "{detail}");
    let mut stream = gateway.live(PATH).await;
    gateway.publish(PATH, "still served").await;
    assert_eq!(stream.next().await.data, "still served");

    let config = std::fs::read_to_string(site.nats.config_file()).unwrap();
    std::fs::write(site.nats.config_file(), config.replace("_TIDEGATE.>", "nothing")).unwrap();
    site.nats.process.signal(rustix::process::Signal::HUP);
    eventually("the permission is noticed", async || gateway.post(TYPING).send().await.unwrap().status() == 202).await;
}

#[tokio::test]
async fn a_nats_with_no_room_for_their_connection_is_named_too() {
    let site = Site::with(NatsServer::with_config("max_connections: 1").await, SPEC, &[]).await;
    eventually("they are refused", async || site.dev.post(TYPING).send().await.unwrap().status() == 503).await;
    assert!(refusal(site.dev.post(TYPING), 503).await.contains("no connection for them"));
    site.dev.publish(PATH, "stored").await;
}

#[tokio::test]
async fn one_that_nats_could_not_carry_is_refused() {
    let site = Site::with(NatsServer::with_config("max_payload: 32768").await, SPEC, &[]).await;
    until_relayed(&site.dev, &mut site.gateway(&[]).await.live(TYPING).await).await;
    assert!(refusal(site.dev.post(TYPING).body("x".repeat(40_000)), 413).await.contains("max_payload"));
}
