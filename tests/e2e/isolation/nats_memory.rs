//! What a publisher can make NATS hold in memory.

use std::ops::Range;

use reqwest::Response;
use serde_json::{Value, json};

use crate::rig::{
    ANONYMOUS, Gateway, Site, TOKEN, eventually,
    gateway::{json, refusal},
    site::{PATH, STREAM},
    tenants::NEIGHBOUR,
    tidegate,
    upload::{RUNS, Upload},
};

/// A second gateway, which takes NATS to have this much memory.
async fn gateway_for(site: &Site, memory: &str) -> Gateway {
    let mut command = tidegate();
    command.args(["gateway", "--nats-url", &site.nats.url()]).env("TIDEGATE_NATS_MEMORY", memory);
    Gateway::spawn(command).ready().await
}

async fn batch(gateway: &Gateway, numbers: Range<u64>, entry: impl Fn(u64) -> Value) -> Response {
    let lines: Vec<_> = numbers.map(|number| entry(number).to_string()).collect();
    gateway.post(&format!("{PATH}/events")).body(lines.join("\n")).send().await.unwrap()
}

/// Sends up to 60 batches of `size`, from the number `size` on. Gives the refusal's detail, and the first number in it.
async fn until_refused(gateway: &Gateway, size: u64, entry: impl Fn(u64) -> Value) -> (String, u64) {
    for first in (1..=60).map(|round| round * size) {
        let answer = batch(gateway, first..first + size, &entry).await;
        if answer.status() != 201 {
            assert!(answer.headers()["retry-after"].to_str().unwrap().parse::<u64>().unwrap() > 0);
            return (json(answer, 429).await["detail"].as_str().unwrap().to_owned(), first);
        }
    }
    panic!("no batch was refused");
}

fn keyed(number: u64) -> Value {
    json!({"key": format!("{number:0250}"), "data": 1})
}

async fn key_capacity(gateway: &Gateway) -> f64 {
    gateway.metric("tidegate_share_capacity", "resource=\"nats-keys\"").await
}

#[tokio::test]
async fn keys_past_a_namespaces_share_of_nats_are_refused() {
    let site = Site::with_neighbour(ANONYMOUS, &[]).await;
    let gateway = gateway_for(&site, "8Mi").await;
    // Repeats cost NATS nothing. These would fill the budget three times.
    for _ in 0..80 {
        json(batch(&gateway, 0..200, keyed).await, 201).await;
    }
    // If it halved later, the keys might already be past the whole gateway's limit, which is another refusal.
    eventually("two gateways halve the budget", async || key_capacity(&gateway).await == f64::from(1 << 20)).await;
    let (detail, refused) = until_refused(&gateway, 200, keyed).await;
    assert!(detail.contains("the namespace shop has its share of idempotency keys"), "{detail}");
    assert!(detail.contains("--nats-memory"), "{detail}");
    assert_eq!(site.stream_state().await["messages"], refused);
    assert!(refused * 378 <= 2 << 20, "{refused} keys are more than a quarter of 8Mi");

    gateway.publish(PATH, "with no key").await;
}

#[tokio::test]
async fn an_upload_waits_for_keys_to_run_out() {
    let site = Site::with_neighbour(&format!("{RUNS}\nretention: {{maxAge: 6s}}"), &[]).await;
    let gateway = gateway_for(&site, "4Mi").await;
    json(batch(&gateway, 0..1, keyed).await, 201).await;
    eventually("two gateways halve the budget", async || key_capacity(&gateway).await < f64::from(1 << 20)).await;

    let (upload, mut lines, mut next_key) = (Upload::start(&gateway, "chat"), 0, 1);
    eventually("the upload waits", async || {
        // Ever smaller batches leave no room, also on a machine so slow that earlier keys have run out.
        for size in [512, 256, 128, 64, 32, 16, 8, 4, 2, 1] {
            batch(&gateway, next_key..next_key + size, keyed).await;
            next_key += size;
        }
        upload.send("word\n".repeat(10));
        lines += 10;
        gateway.share("waits_total", "shop", "nats-keys").await > 0.0
    })
    .await;
    json(gateway.post(NEIGHBOUR).header("Idempotency-Key", "a").send().await.unwrap(), 201).await;
    assert_eq!(upload.finish().await["events"], lines);
}

#[tokio::test]
async fn a_channel_with_too_many_topics_takes_events_only_on_those_that_it_has() {
    let site = Site::with_neighbour(RUNS, &[]).await;
    let gateway = gateway_for(&site, "4Mi").await;
    let on_its_topic = |number| json!({"topic": format!("user.{number}"), "data": 1});
    let (detail, refused) = until_refused(&gateway, 1000, on_its_topic).await;
    assert!(detail.contains("too many topics") && detail.contains("--nats-memory"), "{detail}");
    assert_eq!(site.stream_state().await["messages"], refused - 1000);
    refusal(gateway.post(&format!("{PATH}/runs?topic=new")).body("a\n"), 429).await;
    // Each id takes a place in NATS's index too, also that of a run that is only cancelled.
    refusal(gateway.part("a&topic=user.1000").body("a\n"), 429).await;
    refusal(gateway.http.delete(gateway.url(&format!("{PATH}/runs/a?topic=user.1000"))).bearer_auth(TOKEN), 429).await;

    json(batch(&gateway, 1000..1010, on_its_topic).await, 201).await;
    gateway.serves_the_neighbour().await;

    site.nats.api(&format!("STREAM.PURGE.{STREAM}"), Value::Null).await;
    eventually("there is room again", async || batch(&gateway, 0..1, on_its_topic).await.status() == 201).await;
}

#[tokio::test]
async fn tiny_events_in_memory_count_for_what_nats_needs_to_hold_them() {
    let site = Site::with_neighbour(&format!("{ANONYMOUS}\nretention: {{storage: Memory}}"), &[]).await;
    let gateway = gateway_for(&site, "4Mi").await;
    let (detail, _) = until_refused(&gateway, 1000, |_| json!({"data": 1})).await;
    assert!(detail.contains("too many events in memory"), "{detail}");
    gateway.serves_the_neighbour().await;
}

#[tokio::test]
async fn a_batch_larger_than_what_may_be_on_its_way_is_stored_in_order() {
    let site = Site::with_neighbour(ANONYMOUS, &[]).await;
    let answer = batch(&site.dev, 0..700, |_| json!({"data": "x".repeat(8000)})).await;
    let results = json(answer, 201).await["results"].take();
    let sequences: Vec<_> = results.as_array().unwrap().iter().map(|result| result["sequence"].clone()).collect();
    assert_eq!(sequences, (1..=700).collect::<Vec<_>>());
    assert!(site.dev.share("waits_total", "shop", "nats-publishes").await > 0.0);
    assert_eq!(site.dev.share("used", "shop", "nats-publishes").await, 0.0);
}
