//! Lifting a revocation, and the room that revocations share.

use futures_util::{StreamExt, stream};
use reqwest::{RequestBuilder, StatusCode};
use serde_json::{Value, json};

use crate::rig::{
    Gateway, NatsServer, Released, Site, TOKEN, eventually,
    gateway::refusal,
    issuer::token,
    site::PATH,
    socket::Socket,
    tenants::{NEIGHBOUR, channel},
};

const JWT: &str = "access: {jwt: {secretRef: {name: orders, key: hmac}}}\n";
const BUCKET: &str = "KV_sse-revocations";

fn revocation(gateway: &Gateway, path: &str, subject: &str) -> RequestBuilder {
    gateway.post(&format!("{path}/revocations")).json(&json!({"subject": subject}))
}

fn lifting(gateway: &Gateway, query: &str) -> RequestBuilder {
    gateway.http.delete(gateway.url(&format!("{PATH}/revocations?{query}")))
}

async fn done(request: RequestBuilder) {
    let answer = request.send().await.unwrap();
    assert_eq!(answer.status(), 204, "{}", answer.text().await.unwrap());
}

async fn lift(gateway: &Gateway, subject: &str) {
    done(lifting(gateway, &format!("subject={subject}")).bearer_auth(TOKEN)).await;
}

async fn status(gateway: &Gateway, subject: &str) -> StatusCode {
    let token = token(json!({"sub": subject, "iat": 1}));
    gateway.get(&format!("{PATH}/events")).bearer_auth(token).send().await.unwrap().status()
}

async fn until(gateways: &[&Gateway], subject: &str, wanted: u16) {
    for gateway in gateways {
        eventually(&format!("{subject} gets {wanted}"), async || status(gateway, subject).await == wanted).await;
    }
}

/// Writes revocations straight into the bucket, as other gateways would have.
async fn preload(nats: &NatsServer, channel: &str, count: usize) {
    let (client, record) = (&nats.client().await, json!({"at": 1, "until": u64::MAX / 2}).to_string());
    let write = async |number: usize| {
        let subject = format!("$KV.sse-revocations.{channel}.{number:-<43}");
        let answer = client.request(subject, record.clone().into()).await.unwrap();
        assert!(serde_json::from_slice::<Value>(&answer.payload).unwrap()["error"].is_null());
    };
    stream::iter(0..count).for_each_concurrent(500, write).await;
}

#[tokio::test]
async fn a_lift_reaches_every_gateway_and_a_revocation_right_after_it_counts() {
    let site = Site::start(JWT).await;
    let other = site.gateway(&["--workers=1"]).await;
    for subject in ["ann", "bo"] {
        done(revocation(&site.dev, PATH, subject)).await;
    }
    until(&[&site.dev, &other], "ann", 401).await;
    refusal(lifting(&other, "subject=ann").bearer_auth(token(json!({}))), 401).await;
    for query in ["", "subject=", "subject=ann&subject=bo"] {
        assert!(refusal(lifting(&other, query).bearer_auth(TOKEN), 400).await.contains("one subject"));
    }
    for subject in ["ann", "ann", "never-revoked"] {
        lift(&other, subject).await;
        assert_eq!(status(&other, subject).await, 200);
    }
    let later = site.gateway(&["--workers=1"]).await;
    until(&[&site.dev, &later], "ann", 200).await;
    until(&[&site.dev, &other, &later], "bo", 401).await;

    let mut stream = later.live(&format!("{PATH}?token={}", token(json!({})))).await;
    for [lifter, revoker] in [[&site.dev, &other], [&other, &other], [&other, &site.dev]].repeat(10) {
        lift(lifter, "ann").await;
        done(revocation(revoker, PATH, "ann")).await;
    }
    stream.expect_reason("close", "revoked").await;
    // Each has then read all that came before.
    lift(&later, "bo").await;
    for gateway in [&site.dev, &other, &later] {
        until(&[gateway], "bo", 200).await;
        assert_eq!(status(gateway, "ann").await, 401);
    }
}

#[tokio::test]
async fn a_gateway_that_was_away_learns_of_a_lift_and_a_lost_bucket_lifts_nothing() {
    let site = Site::start(JWT).await;
    let away = site.gateway(&["--workers=1"]).await;
    for subject in ["ann", "bo", "cy"] {
        done(revocation(&site.dev, PATH, subject)).await;
    }
    until(&[&away], "cy", 401).await;

    // Without its consumer, it can only learn of the lift by reading the bucket whole.
    away.process.signal(rustix::process::Signal::STOP);
    let consumers = site.nats.api(&format!("CONSUMER.NAMES.{BUCKET}"), Value::Null).await["consumers"].take();
    for name in consumers.as_array().unwrap() {
        site.nats.api(&format!("CONSUMER.DELETE.{BUCKET}.{}", name.as_str().unwrap()), Value::Null).await;
    }
    lift(&site.dev, "ann").await;
    away.process.signal(rustix::process::Signal::CONT);
    until(&[&away], "ann", 200).await;

    site.nats.api(&format!("STREAM.DELETE.{BUCKET}"), Value::Null).await;
    let revoke = || revocation(&site.dev, PATH, "ann").send();
    eventually("the bucket is made again", async || revoke().await.unwrap().status() == 204).await;
    for subject in ["ann", "bo", "cy"] {
        until(&[&site.dev, &away], subject, 401).await;
    }
    // This one never heard of the revocation.
    lift(&site.gateway(&["--workers=1"]).await, "bo").await;
    until(&[&site.dev, &away], "bo", 200).await;
    assert_eq!([status(&site.dev, "cy").await, status(&away, "cy").await], [401; 2]);
}

#[tokio::test]
async fn a_released_gateway_goes_on_refusing_after_a_lift_and_its_own_revocations_count() {
    let site = Site::start(JWT).await;
    let start = || Released::Last.gateway(&site.nats);
    let old = start().await;
    done(revocation(&old, PATH, "ann")).await;
    refusal(lifting(&old, "subject=ann").bearer_auth(TOKEN), 405).await;
    for subject in ["ann", "never-revoked"] {
        lift(&site.dev, subject).await;
    }
    done(revocation(&site.dev, PATH, "bo")).await;
    for old in [&old, &start().await] {
        until(&[old], "bo", 401).await;
        assert_eq!([status(old, "ann").await, status(old, "never-revoked").await], [401, 200]);
    }
    assert_eq!(status(&site.dev, "ann").await, 200);
    done(revocation(&old, PATH, "ann")).await;
    until(&[&site.dev], "ann", 401).await;
}

#[tokio::test]
async fn a_namespaces_revocations_even_of_deleted_channels_leave_room_for_anothers() {
    let others = channel("blog", "news", JWT, true) + &channel("shop", "other", JWT, false);
    let site = Site::with_others(NatsServer::start().await, JWT, &others, &[]).await;
    done(revocation(&site.dev, PATH, "7")).await;
    preload(&site.nats, "shop.orders", 9999).await;
    let is_refused = async |path, cause| {
        let answer = revocation(&site.dev, path, &fastrand::u64(..).to_string()).send().await.unwrap();
        answer.status() == 503 && answer.text().await.unwrap().contains(cause)
    };
    eventually("the channel is full", async || is_refused(PATH, "limit of 10000 revoked subjects").await).await;
    done(revocation(&site.dev, PATH, "7")).await;

    // The longest name, whose records are the largest.
    preload(&site.nats, &format!("shop.{}", "x".repeat(63)), 42_000).await;
    let sibling = "/channels/shop/other";
    eventually("the namespace is full", async || is_refused(sibling, "has its share of revocations").await).await;
    done(revocation(&site.dev, NEIGHBOUR, "ann")).await;
    lift(&site.dev, "7").await;
    assert_eq!(status(&site.dev, "7").await, 200);
}

#[tokio::test]
async fn a_channels_stalled_publishes_keep_out_none_of_its_revocations() {
    let site = Site::with(NatsServer::start().await, JWT, &["--workers=1"]).await;
    let head = format!("POST {PATH}/events HTTP/1.1\r\nHost: gateway\r\nAuthorization: Bearer {TOKEN}\r\n");
    let (mut sockets, mib) = (Vec::new(), 1 << 20);
    for _ in 0..16 {
        let request = format!("{head}Content-Length: {}\r\n\r\n{}", 8 * mib, " ".repeat(4 * mib));
        sockets.push(Socket::open(site.dev.port, &request).await);
    }
    let used = async || site.dev.share("used", "shop", "request-bodies").await;
    eventually("the pool is full", async || used().await == f64::from(64 << 20)).await;
    assert!(refusal(site.dev.post(PATH).body("no room"), 503).await.contains("request bodies"));
    done(revocation(&site.dev, PATH, "ann")).await;
}
