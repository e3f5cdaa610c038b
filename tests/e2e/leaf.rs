//! Tidegate on a leaf node, with its streams in the hub's JetStream domain.

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::rig::{
    ANONYMOUS, Gateway, NatsServer, Site, eventually, free_port,
    issuer::token,
    nats::{UNSUPPORTED, program},
    site::{PATH, STREAM, manifest, numbers},
    tidegate,
};

const DOMAIN: &str = "--nats-domain=hub";

/// The hub, and a leaf node of it.
async fn network(hub_program: &str, leaf_jetstream: Option<&str>) -> (NatsServer, NatsServer) {
    let address = format!("127.0.0.1:{}", free_port());
    let hub = NatsServer::of(hub_program, Some("domain: hub"), &format!("leafnodes {{listen: {address:?}}}")).await;
    let remote = format!("leafnodes {{reconnect: 1, remotes: [{{url: \"nats://{address}\"}}]}}");
    let leaf = NatsServer::of(&program(), leaf_jetstream, &remote).await;
    leaf.process.wait_for_log("Leafnode connection created").await;
    (hub, leaf)
}

fn dev(leaf: &NatsServer) -> Command {
    let mut command = tidegate();
    command.args(["dev", "--nats-url", &leaf.url()]);
    command
}

#[tokio::test]
async fn events_history_and_revocations_cross_a_leaf_node_and_outlast_the_hubs_restart() {
    let (mut hub, leaf) = network(&program(), Some("domain: edge")).await;
    let spec = "access: {jwt: {secretRef: {name: orders, key: hmac}}}\nretention: {maxEventsPerTopic: 1000}";
    let site = Site::with(leaf, spec, &[DOMAIN]).await;
    let path = format!("{PATH}?token={}", token(json!({})));
    site.fill("a", 1..=3).await;
    site.fill("b", 4..=900).await;
    assert_eq!(hub.api(&format!("STREAM.INFO.{STREAM}"), Value::Null).await["state"]["messages"], 900);
    assert_eq!(site.nats.api("STREAM.NAMES", Value::Null).await["total"], 0, "the leaf's own JetStream is unused");

    let gateway = site.gateway(&[DOMAIN]).await;
    for (query, expected) in [
        ("from=earliest&topic=a", numbers(1..=3)),
        ("from=earliest", numbers(1..=900)),
        ("from=snapshot", numbers([3, 900])),
    ] {
        assert_eq!(gateway.subscribe(&format!("{path}&{query}")).await.replayed().await, expected, "{query}");
    }

    let mut stream = gateway.live(&path).await;
    hub.restart().await;
    eventually("a publish is stored", async || {
        site.dev.post(PATH).header("idempotency-key", "once").body("back").send().await.unwrap().status().is_success()
    })
    .await;
    assert_eq!(stream.next().await.data, "back");
    site.dev.post(&format!("{PATH}/revocations")).json(&json!({"subject": "ann"})).send().await.unwrap();
    stream.expect_reason("close", "revoked").await;
}

#[tokio::test]
async fn a_leaf_node_with_no_jetstream_of_its_own_needs_the_domain() {
    let (_hub, leaf) = network(&program(), None).await;
    let mut lost = Gateway::spawn(dev(&leaf));
    assert!(!lost.process.exit().await.success());
    assert!(lost.process.log().contains("--nats-domain"));

    let site = Site::with(leaf, ANONYMOUS, &[DOMAIN]).await;
    let mut stream = site.dev.live(PATH).await;
    site.dev.publish(PATH, "through the leaf").await;
    assert_eq!(stream.next().await.data, "through the leaf");
}

#[tokio::test]
async fn an_old_hub_behind_a_new_leaf_node_is_named() {
    let (hub, leaf) = network(UNSUPPORTED, None).await;
    let mut command = dev(&leaf);
    command.arg(DOMAIN);
    Gateway::spawn(command).process.wait_for_log("its servers are too old").await;
    assert_eq!(hub.api("STREAM.NAMES", Value::Null).await["total"], 0);
}

fn expect_an_unbroken_link(site: &Site) {
    let log = site.nats.process.log();
    assert!(!log.contains("Leafnode connection closed"), "{log}");
}

#[tokio::test]
async fn a_snapshot_whose_subjects_fit_no_message_is_served_through_a_leaf_node() {
    let (_hub, leaf) = network(&program(), None).await;
    let site = Site::with(leaf, ANONYMOUS, &[DOMAIN]).await;
    site.fill_topics(0..5000, |number| format!("u.{}.{number:0240}", number / 10)).await;
    let gateway = site.gateway(&[DOMAIN]).await;
    for (topic, expected) in [("u.>", 0..5000), ("u.7.*", 70..80), ("none.>", 0..0)] {
        let snapshot = gateway.subscribe(&format!("{PATH}?from=snapshot&topic={topic}")).await.replayed().await;
        assert_eq!(snapshot, numbers(expected));
    }
    expect_an_unbroken_link(&site);
}

#[tokio::test]
async fn the_largest_events_are_read_in_every_way_through_a_leaf_node_also_once_the_limit_is_lower() {
    let (hub, leaf) = network(&program(), None).await;
    let spec = |limit: u64| format!("{ANONYMOUS}\nruns: {{}}\nlimits: {{maxEventSize: {}Ki}}", limit >> 10);
    let site = Site::with(leaf, &spec(1 << 20), &[DOMAIN]).await;
    // With a direct read's headers, or in base64, it is over `max_payload`.
    let large = "x".repeat((1 << 20) - 64);
    site.fill("small", 1..=2).await;
    let second = site.dev.poll(&format!("{PATH}/events")).await["lastEventId"].as_str().unwrap().to_owned();
    site.dev.publish(&format!("{PATH}?topic=big.one"), &large).await;
    site.fill("small", 4..=600).await;
    for limit in [1 << 20, 1 << 10] {
        let draft = site.folder.path().join("draft");
        fs::write(&draft, manifest(&spec(limit))).unwrap();
        fs::rename(draft, site.folder.path().join("orders.yaml")).unwrap();
        eventually("the stream has the limit", async || {
            hub.api(&format!("STREAM.INFO.{STREAM}"), Value::Null).await["config"]["max_msg_size"] == limit + 4096
        })
        .await;
        let gateway = site.gateway(&[DOMAIN]).await;
        for query in
            ["snapshot&topic=big.one", "snapshot&topic=big.*", "earliest&topic=big.one", "earliest&topic=big.*"]
        {
            let replayed = gateway.subscribe(&format!("{PATH}?from={query}")).await.replayed().await;
            assert!(replayed == [large.as_str()], "{query}");
        }
        assert!(gateway.subscribe(&format!("{PATH}?from=snapshot")).await.replayed().await == [large.as_str(), "600"]);
        assert!(gateway.resume(&format!("{PATH}?topic=big.one"), &second).await.replayed().await == [large.as_str()]);
        gateway.live(&format!("{PATH}?topic=big.one&run=next")).await;
        // With the id's own event gone, the next one is looked at.
        hub.try_api(&format!("STREAM.MSG.DELETE.{STREAM}"), json!({"seq": 2})).await;
    }
    expect_an_unbroken_link(&site);
}

#[tokio::test]
async fn holes_whose_list_fits_no_message_are_a_gap_through_a_leaf_node() {
    let (hub, leaf) = network(&program(), None).await;
    let mut site = Site::with(leaf, ANONYMOUS, &[DOMAIN]).await;
    // Long sequences make a long list of few holes.
    let mut config = hub.api(&format!("STREAM.INFO.{STREAM}"), Value::Null).await["config"].take();
    let first = 10_u64.pow(15);
    site.dev.process.kill();
    config["first_seq"] = json!(first);
    hub.api(&format!("STREAM.DELETE.{STREAM}"), Value::Null).await;
    hub.api(&format!("STREAM.CREATE.{STREAM}"), config).await;
    site.dev = site.gateway(&[DOMAIN]).await;
    site.fill_topics(0..=64_000, |number| if number % 64_000 == 0 { "kept" } else { "purged" }.to_owned()).await;
    hub.api(&format!("STREAM.PURGE.{STREAM}"), json!({"filter": "sse.shop.orders.purged"})).await;

    let gateway = site.gateway(&[DOMAIN]).await;
    let replayed = gateway.subscribe(&format!("{PATH}?from=earliest&topic=kept")).await.replayed().await;
    assert_eq!(replayed, numbers([0, 64_000]));
    gateway.resume(&format!("{PATH}?topic=kept"), &first.to_string()).await.expect_reason("gap", "expired").await;
    expect_an_unbroken_link(&site);
}
