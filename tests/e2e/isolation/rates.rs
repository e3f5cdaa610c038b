//! What a gateway enforces of an `SseQuota`.

use serde_json::{Value, json};

use crate::rig::{
    ANONYMOUS, NatsServer, Site,
    gateway::{self, refusal},
    site::PATH,
    tenants::channel,
    upload::{RUNS, Upload},
};

const SIBLING: &str = "/channels/shop/prices";

async fn site(quota: Value) -> Site {
    let metadata = json!({"name": "default", "namespace": "shop"});
    let quota = json!({"apiVersion": "tidegate.dev/v1alpha1", "kind": "SseQuota", "metadata": metadata, "spec": quota});
    let channels = channel("blog", "news", ANONYMOUS, true) + &channel("shop", "prices", ANONYMOUS, false);
    Site::with_others(NatsServer::start().await, RUNS, &format!("{channels}---\n{quota}\n"), &[]).await
}

#[tokio::test]
async fn a_namespaces_channels_share_its_quota_of_subscribers() {
    let site = site(json!({"subscribers": 2})).await;
    let _streams = [site.dev.live(PATH).await, site.dev.live(SIBLING).await];
    for path in [PATH, &format!("{SIBLING}/events")] {
        let detail = refusal(site.dev.get(path), 503).await;
        assert_eq!(detail, "the namespace shop is at its quota of 2 subscribers on this gateway");
    }
    assert_eq!(site.dev.metric("tidegate_quota_refusals_total", "\"shop\",quota=\"subscribers\"").await, 2.0);
    site.dev.serves_the_neighbour().await;
}

#[tokio::test]
async fn past_a_rate_nothing_of_a_publish_is_stored_and_an_upload_is_slowed() {
    let site = site(json!({"eventsPerSecond": 5})).await;
    let batch = |path: &str| site.dev.post(&format!("{path}/events")).body("{\"data\":1}\n".repeat(1000));
    gateway::json(batch(SIBLING).send().await.unwrap(), 201).await;
    let answer = batch(PATH).send().await.unwrap();
    assert!(answer.headers()["retry-after"].to_str().unwrap().parse::<u32>().unwrap() > 100);
    let detail = gateway::json(answer, 429).await["detail"].take();
    assert_eq!(detail, "the namespace shop is at its quota of 5 eventsPerSecond on this gateway");
    assert_eq!(site.stream_state().await["messages"], 0);

    let upload = Upload::start(&site.dev, "chat");
    upload.send("token\n".repeat(15));
    assert_eq!(upload.finish().await["events"], 15);
    // It has used up all that had come in since the first batch.
    refusal(site.dev.post(&format!("{PATH}/events")).body("{\"data\":1}\n".repeat(100)), 429).await;
    site.dev.serves_the_neighbour().await;
}

#[tokio::test]
async fn bytes_have_a_burst_of_one_full_batch() {
    let site = site(json!({"bytesPerSecond": "1Ki"})).await;
    let batch = format!("{}\n", json!({"data": "x".repeat(200_000)})).repeat(40);
    let post = || site.dev.post(&format!("{PATH}/events")).body(batch.clone());
    gateway::json(post().send().await.unwrap(), 201).await;
    assert!(refusal(post(), 429).await.contains("quota of 1024 bytesPerSecond"));
}
