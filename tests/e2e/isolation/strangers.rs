//! What callers who have proved nothing, and tokens of any shape, can cost those who are in.

use std::time::Duration;

use futures_util::{StreamExt, future::join_all, stream};
use jsonwebtoken::Algorithm::{ES256, ES384};
use serde_json::json;

use crate::rig::{
    EventStream, Site,
    app::App,
    eventually,
    gateway::{json, refusal},
    issuer::{JwksServer, Signer, token},
    site::PATH,
};

const EVENTS: &str = "/channels/shop/orders/events";

#[tokio::test]
async fn made_up_cookies_that_fill_every_place_end_no_stream_and_no_waiting_poll() {
    let app = App::start().await;
    app.grant(json!({"topics": [">"], "expiresIn": "5s"}));
    app.hang_for("sid=made-up");
    let site = Site::with_neighbour(&app.access("maxCalls: 10, timeout: 30s"), &[]).await;
    let with = |path: &str, session: String| site.dev.get(path).header("Cookie", format!("sid={session}"));
    let mut streams = Vec::new();
    for user in 0..40 {
        streams.push(EventStream::open(with(PATH, user.to_string())).await);
        streams[user].expect("ready").await;
    }

    let calls = |start: &str| app.calls().iter().filter(|call| call.headers["cookie"].starts_with(start)).count();
    let poll = tokio::spawn(with(&format!("{EVENTS}?wait=60s"), "poll".to_owned()).send());
    eventually("the poll is asked about", async || calls("sid=poll") > 0).await;

    let flood = stream::iter(0..).for_each_concurrent(40, async |number| {
        drop(with(EVENTS, format!("made-up-{number}")).send().await);
        tokio::time::sleep(Duration::from_millis(100)).await;
    });
    let outlast_grants = async {
        eventually("strangers have their turns", async || calls("sid=made-up") >= 8).await;
        let before = calls("sid=poll");
        eventually("two grants have run out", async || calls("sid=poll") >= before + 2 || poll.is_finished()).await;
    };
    tokio::select! {
        () = flood => {}
        () = outlast_grants => {}
        event = streams[0].next() => panic!("{event:?}"),
    }
    assert_eq!(calls("sid=made-up"), 8);
    assert!(site.dev.metric("tidegate_callbacks_total", "overloaded").await > 0.0);
    site.dev.publish(PATH, "still here").await;
    for event in join_all(streams.iter_mut().map(EventStream::next)).await {
        assert_eq!(event.data, "still here");
    }
    assert_eq!(json(poll.await.unwrap().unwrap(), 200).await["events"][0]["data"], "still here");
    assert!(site.dev.share("used", "shop", "callbacks").await >= 8.0);
}

#[tokio::test]
async fn more_than_1000_grants_serve_only_a_request_that_names_its_topics() {
    let topics = |count: usize| (0..count).map(|number| format!("t{number}")).collect::<Vec<_>>();
    let (app, site) = (
        App::start().await,
        Site::start("access: {jwt: {secretRef: {name: orders, key: hmac}, topicsClaim: topics}}").await,
    );
    let with = |query: &str, topics: &[String]| {
        site.dev.get(&format!("{EVENTS}?{query}")).bearer_auth(token(json!({"topics": topics})))
    };
    json(with("", &[topics(1000), topics(1000)].concat()).send().await.unwrap(), 200).await;
    let detail = refusal(with("", &topics(1001)), 400).await;
    assert!(detail.contains("limit of 1000 patterns") && detail.contains("topic parameter"), "{detail}");

    let named = (2436..2500).map(|number| format!("topic=t{number}")).collect::<Vec<_>>().join("&");
    json(with(&named, &topics(2500)).send().await.unwrap(), 200).await;
    assert!(refusal(with(&named, &topics(2499)), 403).await.contains("t2499"));

    app.grant(json!({"topics": topics(1001)}));
    site.edit(&app.access("")).await;
    eventually("the app is asked", async || {
        site.dev.get(&format!("{EVENTS}?topic=t1000")).send().await.unwrap().status() == 200
    })
    .await;
    assert!(refusal(site.dev.get(EVENTS), 400).await.contains("the app grants more"));
}

#[tokio::test]
async fn a_token_with_no_key_id_passes_with_the_last_of_64_keys_and_its_stream_outlasts_a_move_of_that_key() {
    let mut signers: Vec<_> = (0..64).map(|id| Signer::generate(ES384, &id.to_string())).collect();
    let server = JwksServer::start().await;
    server.serve(&signers.iter().map(Signer::jwk).collect::<Vec<_>>());
    let spec = format!("access: {{jwt: {{jwksUrl: '{}', audience: orders}}}}", server.url);
    let site = Site::with_neighbour(&spec, &[]).await;
    signers[63].header.kid = None;
    let mut stream = site.dev.live(&format!("{PATH}?token={}", signers[63].sign(json!({})))).await;
    assert!(site.dev.share("used", "shop", "key-sets").await > 64.0 * 97.0);

    let with_key =
        |pem: &str, retry| json!({"access": {"jwt": {"publicKey": pem, "audience": "orders"}}, "retry": retry});
    site.edit(&with_key(&signers[63].public_pem, "1s").to_string()).await;
    stream.expect("ready").await;
    site.edit(&with_key(&Signer::generate(ES256, "other").public_pem, "2s").to_string()).await;
    stream.expect_reason("reconnect", "access-changed").await;
}

#[tokio::test]
async fn a_grant_that_names_a_long_claim_many_times_takes_the_worker_no_time_to_speak_of() {
    let grants: Vec<_> = (0..64).map(|number| format!("{number}.{}", "{a}".repeat(80))).collect();
    let spec = json!({"access": {"jwt": {"secretRef": {"name": "orders", "key": "hmac"}, "topics": grants}}});
    let site = Site::with_neighbour(&spec.to_string(), &[]).await;
    let token = token(json!({"a": ".".repeat(23_000)}));
    // Each of these took seconds, so that together they outlast the rig's deadline.
    let requests = (0..100).map(|_| refusal(site.dev.get(EVENTS).bearer_auth(&token), 403));
    crate::rig::within("the refusals", join_all(requests)).await;
    site.dev.serves_the_neighbour().await;
}
