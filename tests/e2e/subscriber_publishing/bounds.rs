//! How much a subscriber may publish, and for how long.

use serde_json::{Value, json};

use super::{ACCESS, batch, spec, status, to, user};
use crate::rig::{NatsServer, Site, eventually, gateway::refusal, site::PATH, socket::Socket, tenants::quota};

fn entries(count: usize) -> Value {
    vec![json!({"topic": "typing.acme.1", "data": 1}); count].into()
}

#[tokio::test]
async fn sizes_and_reserved_names_are_refused_and_nothing_is_stored() {
    let site = Site::start(&(spec("") + "limits: {maxEventSize: 1Ki}")).await;
    let request = || to(&site.dev, "chat.red").bearer_auth(user("ann"));
    assert!(refusal(request().body("x".repeat(1025)), 413).await.contains("maxEventSize"));
    assert!(refusal(request().body("x".repeat(300 << 10)), 413).await.contains("256 KiB"));
    refusal(request().body(vec![0xff]), 400).await;
    refusal(request().header("Content-Encoding", "gzip"), 400).await;
    for name in ["ready", "ping", "gap", "reconnect", "close", "a\nid: 9"] {
        refusal(request().query(&[("event", name)]), 400).await;
        refusal(batch(&site.dev, "ann", json!([{"topic": "chat.red", "event": name, "data": 1}])), 400).await;
    }
    let scattered = (0..65).map(|number| json!({"topic": format!("typing.acme.{number}"), "data": 1}));
    assert!(refusal(batch(&site.dev, "ann", scattered.collect()), 400).await.contains("64 topics"));
    assert!(refusal(batch(&site.dev, "ann", entries(601)), 413).await.contains("perMinute of 600"));
    assert_eq!(site.stream_state().await["last_seq"], 0);
}

#[tokio::test]
async fn each_user_has_its_rate_and_past_it_spends_none_of_the_quota() {
    let quota = quota("shop", "eventsPerSecond: 1");
    let site = Site::with_others(NatsServer::start().await, &spec("perMinute: 400"), &quota, &[]).await;
    assert_eq!(status(batch(&site.dev, "ann", entries(400))).await, 202);
    for _ in 0..5 {
        let answer = batch(&site.dev, "ann", entries(300)).send().await.unwrap();
        assert!(answer.headers()["retry-after"].to_str().unwrap().parse::<u64>().unwrap() > 30);
        assert!(answer.status() == 429 && answer.text().await.unwrap().contains("perMinute of 400"));
    }
    assert_eq!(status(batch(&site.dev, "bo", entries(400))).await, 202);
    assert!(refusal(batch(&site.dev, "cy", entries(400)), 429).await.contains("eventsPerSecond"));
}

#[tokio::test]
async fn a_revocation_or_an_edit_stops_even_a_publish_whose_body_is_on_its_way() {
    let site = Site::start(&spec("")).await;
    let begin = async |subject| {
        let head = format!("POST {PATH}?topic=chat.red&token={} HTTP/1.1\r\nContent-Length: 2\r\n\r\nh", user(subject));
        Socket::open(site.dev.port, &head.replace("Content", "Host: gateway\r\nContent")).await
    };
    let finish = async |mut socket: Socket| {
        socket.send("i").await;
        socket.until("\r\n").await
    };
    let is =
        async |subject, expected| status(to(&site.dev, "typing.acme.1").bearer_auth(user(subject))).await == expected;
    let (ann, bo) = (begin("ann").await, begin("bo").await);
    site.dev.post(&format!("{PATH}/revocations")).json(&json!({"subject": "ann"})).send().await.unwrap();
    eventually("ann is revoked", async || is("ann", 401).await).await;
    assert!(finish(ann).await.contains("401") && is("bo", 202).await);
    site.edit(ACCESS).await;
    eventually("subscribers may publish no more", async || is("bo", 401).await).await;
    assert!(finish(bo).await.contains("401"));
    assert_eq!(site.stream_state().await["last_seq"], 0);
}

#[tokio::test]
async fn strangers_who_never_finish_their_bodies_keep_no_user_and_no_backend_out() {
    let site = Site::with_neighbour(&spec(""), &[]).await;
    let head = format!("POST {PATH}?topic=chat.red HTTP/1.1\r\nHost: gateway\r\nContent-Length: 262000\r\n\r\n");
    let mut stalled = Vec::new();
    for _ in 0..70 {
        stalled.push(Socket::open(site.dev.port, &(head.clone() + &" ".repeat(261_000))).await);
    }
    eventually("some are refused", async || site.dev.metric("tidegate_refusals_total", "overloaded").await > 0.0).await;
    assert_eq!(status(to(&site.dev, "chat.red").bearer_auth(user("ann"))).await, 201);
    site.dev.publish(PATH, &"x".repeat(200_000)).await;
    site.dev.serves_the_neighbour().await;
}
