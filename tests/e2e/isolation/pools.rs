//! One namespace takes all that it can of something, and its neighbour is served as before.

use futures_util::future::join_all;
use tokio::io::AsyncWriteExt;

use crate::rig::{
    ANONYMOUS, Site, TOKEN, eventually, gateway::refusal, site::PATH, socket::Socket, tenants::NEIGHBOUR,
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
