//! Subscribers that publish: the one write path that is open to browsers.

mod bounds;
mod cookies;

use reqwest::RequestBuilder;
use serde_json::{Value, json};

use crate::rig::{
    Gateway, Released, Site, TOKEN,
    app::App,
    eventually,
    gateway::{json, refusal},
    issuer::token,
    site::PATH,
};

const ACCESS: &str = "access: {jwt: {secretRef: {name: orders, key: hmac}, cookie: sid, header: X-Token, \
    topics: ['typing.{org}.*', 'chat.>', news]}}\n";
const EVENTS: &str = "/channels/shop/orders/events";

/// `fields` go into `publish.subscribers`.
fn spec(fields: &str) -> String {
    let topics = "['typing.*.*', 'chat.{team}', secret]";
    format!("{ACCESS}transient: {{topics: ['typing.>']}}\npublish: {{subscribers: {{topics: {topics}, {fields}}}}}\n")
}

fn user(subject: &str) -> String {
    token(json!({"sub": subject, "org": "acme", "team": "red"}))
}

/// With no credentials yet.
fn to(gateway: &Gateway, topic: &str) -> RequestBuilder {
    gateway.http.post(gateway.url(&format!("{PATH}?topic={topic}"))).body("hi")
}

fn batch(gateway: &Gateway, subject: &str, entries: Value) -> RequestBuilder {
    gateway.http.post(gateway.url(EVENTS)).bearer_auth(user(subject)).json(&entries)
}

async fn status(request: RequestBuilder) -> u16 {
    request.send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn the_sender_is_the_tokens_subject_whatever_the_request_or_the_subject_says() {
    let site = Site::start(&spec("")).await;
    let other = site.gateway(&[]).await;
    let mut stream = other.live(&format!("{PATH}?envelope=json&token={}", user("bo"))).await;
    let subjects = ["ann", " a%41 \r\nSse-Event: gap\t\"é\u{a0}"];
    for subject in subjects {
        for (topic, expected) in [("chat.red", 201), ("typing.acme.1", 202)] {
            let request = to(&site.dev, topic).header("Sse-By", "boss").query(&[("by", "boss")]);
            assert_eq!(status(request.bearer_auth(user(subject))).await, expected);
            let envelope = stream.expect("message").await.json();
            assert_eq!([&envelope["topic"], &envelope["by"]], [topic, subject]);
        }
    }
    refusal(batch(&site.dev, "ann", json!([{"topic": "chat.red", "data": 1, "by": "boss"}])), 400).await;
    site.dev.publish(&format!("{PATH}?topic=chat.red"), "from the backend").await;
    let events = other.poll(&format!("{EVENTS}?from=earliest&token={}", user("bo"))).await["events"].take();
    let senders: Vec<_> = events.as_array().unwrap().iter().map(|event| event["by"].as_str()).collect();
    assert_eq!(senders, [Some(subjects[0]), Some(subjects[1]), None]);
}

#[tokio::test]
async fn a_subscriber_publishes_only_where_it_may_both_publish_and_read_and_does_nothing_else() {
    let site = Site::start(&(spec("") + "runs: {}")).await;
    let as_ann = |request: RequestBuilder| request.bearer_auth(user("ann"));
    for (topic, grantor) in [
        ("news", "publish.subscribers.topics"),
        ("chat.blue", "publish.subscribers.topics"),
        ("secret", "the token"),
        ("typing.other.1", "the token"),
        ("", "the token"),
    ] {
        assert!(refusal(as_ann(to(&site.dev, topic)), 403).await.contains(grantor), "{topic}");
    }
    refusal(as_ann(to(&site.dev, "chat.*")), 400).await;
    refusal(batch(&site.dev, "ann", json!([{"topic": "chat.red", "data": 1}, {"topic": "news", "data": 2}])), 403)
        .await;
    for claims in [json!({"sub": null, "team": "red"}), json!({"sub": "a".repeat(513), "team": "red"})] {
        assert!(refusal(to(&site.dev, "chat.red").bearer_auth(token(claims)), 403).await.contains("user id"));
    }
    refusal(to(&site.dev, "chat.red").bearer_auth(token(json!({"team": "red", "exp": 1}))), 401).await;
    assert!(refusal(to(&site.dev, "chat.red").bearer_auth(&TOKEN[1..]), 401).await.contains("publish token either"));
    for route in ["runs?topic=chat.red", "runs/a?topic=chat.red", "revocations?subject=bo"] {
        let url = site.dev.url(&format!("{PATH}/{route}"));
        refusal(as_ann(site.dev.http.post(&url).body(r#"{"subject":"bo"}"#)), 401).await;
        refusal(as_ann(site.dev.http.delete(&url)), 401).await;
    }
    assert_eq!(site.stream_state().await["last_seq"], 0);
    // Of a long token, only some claims are kept.
    let long = token(json!({"team": "red", "padding": "x".repeat(2000)}));
    assert_eq!(status(to(&site.dev, "chat.red").query(&[("token", long)])).await, 201);
}

#[tokio::test]
async fn a_subscribers_keys_are_its_own() {
    let site = Site::start(&spec("")).await;
    let keyed = async |token: &str| {
        let request = to(&site.dev, "chat.red").header("Idempotency-Key", "order-7").bearer_auth(token);
        request.send().await.unwrap().json::<Value>().await.unwrap()["sequence"].as_u64().unwrap()
    };
    let (ann, bo) = (user("ann"), user("bo"));
    assert_eq!([keyed(&ann).await, keyed(TOKEN).await, keyed(&bo).await, keyed(&ann).await], [1, 2, 3, 1]);
    let entries = json!([{"topic": "chat.red", "data": 1, "key": "order-7"}]);
    assert_eq!(json(batch(&site.dev, "bo", entries).send().await.unwrap(), 201).await["results"][0]["sequence"], 3);
}

#[tokio::test]
async fn a_callbacks_answer_says_where_its_user_may_publish() {
    let app = App::start().await;
    let site = Site::start(&(app.access("") + "publish: {subscribers: {}}")).await;
    for (session, (answer, expected)) in (0..).zip([
        (json!({"subject": "ann", "topics": ["chat.*"], "publish": ["chat.red"]}), 201),
        (json!({"subject": "ann", "topics": ["chat.*"], "publish": ["chat.blue"]}), 403),
        (json!({"subject": "ann", "topics": ["news"], "publish": ["chat.red"]}), 403),
        (json!({"subject": "ann", "topics": ["chat.*"]}), 403),
        (json!({"subject": "ann", "topics": ["chat.*"], "publish": true}), 403),
        (json!({"topics": ["chat.*"], "publish": [">"]}), 403),
    ]) {
        app.grant(answer.clone());
        for _ in 0..2 {
            assert_eq!(status(to(&site.dev, "chat.red").bearer_auth(session)).await, expected, "{answer}");
        }
    }
    assert_eq!((app.calls().len(), &app.calls()[0].body["topics"]), (6, &json!(["chat.red"])));
    app.grant(json!({"topics": [">"], "publish": "an app's own member"}));
    site.dev.live(&format!("{PATH}?token=reader")).await;
}

#[tokio::test]
async fn a_channel_needs_no_publish_token_and_a_released_gateway_keeps_it_closed() {
    let site = Site::start(ACCESS).await;
    let old = Released::Last.gateway(&site.nats).await;
    site.edit(&format!("{ACCESS}publish: {{tokenSecretRef: null, subscribers: {{topics: [news]}}}}")).await;
    eventually("it is taken", async || status(to(&site.dev, "news").bearer_auth(user("ann"))).await == 201).await;
    refusal(to(&site.dev, "news").bearer_auth(TOKEN), 401).await;
    eventually("it is closed", async || status(to(&old, "news").bearer_auth(user("ann"))).await == 503).await;
    refusal(old.get(EVENTS).bearer_auth(user("ann")), 503).await;
}
