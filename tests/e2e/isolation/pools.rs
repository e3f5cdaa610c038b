//! One namespace takes all that it can of something, and its neighbour is served as before.

use std::process::Command;

use futures_util::future::join_all;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use crate::{
    overload::publish_bulk,
    rig::{
        ANONYMOUS, Gateway, NatsServer, Site, TOKEN, eventually, gateway::refusal, http, issuer::token,
        process::binary, site::PATH, socket::Socket, tenants::NEIGHBOUR, tenants::channel,
    },
    transport::h2,
};

#[tokio::test]
async fn bodies_that_stall_leave_room_for_the_neighbours_largest_batch() {
    let site = Site::with_neighbour(ANONYMOUS, &[]).await;
    let (gateway, body) = (&site.dev, vec![b' '; 1 << 20]);
    let head = format!("POST {PATH}/events HTTP/1.1\r\nHost: gateway\r\nAuthorization: Bearer {TOKEN}\r\n");
    let mut stalled = Vec::new();
    for _ in 0..70 {
        let mut socket = Socket::open(gateway.port, &format!("{head}Content-Length: {}\r\n\r\n", body.len() + 1)).await;
        drop(socket.tcp.write_all(&body).await);
        stalled.push(socket);
        // One at a time, so that it is the last one that is refused.
        let is_refused = async || gateway.share("refusals_total", "shop", "request-bodies").await > 0.0;
        let is_held = async || gateway.share("used", "shop", "request-bodies").await >= (stalled.len() << 20) as f64;
        eventually("the body is held or refused", async || is_held().await || is_refused().await).await;
        if is_refused().await {
            break;
        }
    }
    let answer = stalled.last_mut().unwrap().rest().await;
    let full = format!("[{{\"data\":1}}{}]", " ".repeat((8 << 20) - 12));
    assert_eq!(gateway.post(&format!("{NEIGHBOUR}/events")).body(full).send().await.unwrap().status(), 201);
    assert!(answer.contains("the namespace shop has its share of request bodies"), "{answer}");
    assert!(gateway.share("used", "shop", "request-bodies").await > 0.8 * f64::from(64 << 20));
    gateway.serves_the_neighbour().await;
}

#[tokio::test]
async fn a_namespace_that_fills_the_gateway_leaves_seats_and_then_gives_way() {
    let site = Site::with_neighbour(ANONYMOUS, &["--max-connections=60"]).await;
    let gateway = &site.dev;
    let mut streams = join_all((0..50).map(|_| gateway.live(PATH))).await;
    assert!(refusal(gateway.get(PATH), 503).await.contains("the namespace shop has its share of streams and polls"));
    gateway.serves_the_neighbour().await;

    let mut neighbours = Vec::new();
    eventually("the neighbour has its part", async || {
        let mut stream = gateway.subscribe(NEIGHBOUR).await;
        if stream.next().await.name == "ready" {
            neighbours.push(stream);
        }
        neighbours.len() == 24
    })
    .await;
    gateway.publish(PATH, "still here").await;
    let firsts = join_all(streams.iter_mut().map(async |stream| stream.next().await)).await;
    let (served, evicted): (Vec<_>, Vec<_>) = firsts.iter().partition(|event| event.data == "still here");
    assert!(served.len() >= 30 && evicted.iter().all(|event| event.json()["reason"] == "overloaded"), "{evicted:?}");
    assert_eq!(gateway.share("evictions_total", "shop", "subscribers").await, evicted.len() as f64);
}

#[tokio::test]
async fn unread_answers_count_until_they_are_dropped_and_leave_the_neighbour_its_polls() {
    let site = Site::with_neighbour(ANONYMOUS, &[]).await;
    let (gateway, poll) = (&site.dev, format!("{PATH}/events?from=earliest&limit=16"));
    publish_bulk(gateway, 1).await;
    let held = async || gateway.share("used", "shop", "poll-answers").await;
    let mut on_http1 = Socket::open(gateway.port, &format!("GET {poll} HTTP/1.1\r\nHost: gateway\r\n\r\n")).await;
    on_http1.until("200 OK").await;
    assert!(held().await > f64::from(512 << 10));

    let (mut client, mut answers) = (h2::connect(gateway.port).await, Vec::new());
    for _ in 0..300 {
        client = client.ready().await.unwrap();
        let request = http::Request::get(format!("http://gateway{poll}")).body(()).unwrap();
        answers.push(client.send_request(request, true).unwrap().0);
    }
    let answers = join_all(answers).await;
    assert!(answers.iter().any(|answer| answer.as_ref().unwrap().status() == 503));
    gateway.serves_the_neighbour().await;
    assert!(held().await > f64::from(8 << 20));
    eventually("the readers that took nothing are dropped", async || held().await == 0.0).await;
}

#[tokio::test]
async fn idle_and_silent_connections_leave_the_neighbour_its_descriptors() {
    let site = Site::with_neighbour(ANONYMOUS, &[]).await;
    let mut command = Command::new("sh");
    command.args(["-c", "ulimit -n 400 && exec \"$@\"", "sh"]).arg(binary());
    command.args(["gateway", "--workers=1", "--nats-url", &site.nats.url()]);
    let mut gateway = Gateway::spawn(command).ready().await;
    // Each would keep its descriptor for 125 s: those of the channel, and then those that name none.
    let mut idle = Vec::new();
    for path in [format!("{PATH}/events"), "/nothing".to_owned()] {
        for _ in 0..400 {
            let mut socket = Socket::open(gateway.port, &format!("GET {path} HTTP/1.1\r\nHost: gateway\r\n\r\n")).await;
            socket.until("\r\n\r\n").await;
            idle.push(socket);
        }
    }
    gateway.http = http();
    gateway.serves_the_neighbour().await;
    assert!(gateway.share("refusals_total", "shop", "sockets").await > 0.0);
    assert!(gateway.share("evictions_total", "", "sockets").await > 0.0);
}

#[tokio::test]
async fn the_connect_rate_is_spent_only_by_those_who_get_in_and_is_shared() {
    let others = channel("blog", "news", ANONYMOUS, true);
    let access = "access: {jwt: {secretRef: {name: orders, key: hmac}}}";
    let site = Site::with_others(NatsServer::start().await, access, &others, &["--max-connect-rate=12"]).await;
    let (gateway, signed_in) = (&site.dev, format!("{PATH}?token={}", token(json!({"sub": "ann"}))));
    join_all((0..100).map(|_| refusal(gateway.get(PATH).bearer_auth("made.up.token"), 401))).await;
    gateway.live(&signed_in).await;

    let storm = join_all((0..100).map(async |_| gateway.get(&signed_in).send().await.unwrap().status())).await;
    gateway.serves_the_neighbour().await;
    assert!(storm.iter().any(|status| *status == 429));
}

#[tokio::test]
async fn waiting_polls_give_way_to_a_neighbour_and_to_a_sibling() {
    let others = channel("blog", "news", ANONYMOUS, true) + &channel("shop", "prices", ANONYMOUS, false);
    for path in [NEIGHBOUR, "/channels/shop/prices"] {
        let site = Site::with_others(NatsServer::start().await, ANONYMOUS, &others, &["--max-connections=60"]).await;
        let (gateway, poll) = (&site.dev, format!("{PATH}/events?wait=60s"));
        let _polls = join_all((0..48).map(|_| Socket::subscribe(gateway.port, &poll))).await;
        eventually("the polls wait", async || gateway.share("used", "shop", "subscribers").await == 48.0).await;
        let mut streams = Vec::new();
        eventually("the other channel has its part", async || {
            let mut stream = gateway.subscribe(path).await;
            if stream.next().await.name == "ready" {
                streams.push(stream);
            }
            streams.len() == 20
        })
        .await;
        assert!(gateway.share("evictions_total", "shop", "subscribers").await >= 10.0);
    }
}
