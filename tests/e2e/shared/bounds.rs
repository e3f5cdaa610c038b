//! What a shared connection counts for, and what a stranger can make one cost.

use serde_json::{Value, json};

use crate::rig::{
    ANONYMOUS, Site, eventually,
    gateway::refusal,
    shared::{SHARED, SharedStream},
    socket::Socket,
};

#[tokio::test]
async fn a_bad_list_is_refused_whole_and_one_is_read_however_it_was_saved() {
    let site = Site::start(ANONYMOUS).await;
    let (post, list) = (|| site.dev.http.post(site.dev.url(SHARED)), r#"{"subscriptions":{"é":"shop/orders"}}"#);
    let many: Value = (0..33).map(|name| (name.to_string(), "shop/orders")).collect();
    assert!(refusal(site.dev.sharing(many), 400).await.contains("limit of 32"));
    assert!(refusal(post().body("{"), 400).await.contains("must be JSON such as"));
    assert!(refusal(post().body(list).query(&[("control", "none")]), 400).await.contains("control"));
    assert!(refusal(post().body(list).header("Content-Encoding", "gzip"), 400).await.contains("compressed"));
    assert!(refusal(site.dev.sharing(json!({"a": "a".repeat(128 << 10)})), 413).await.contains("128 KiB"));
    refusal(site.dev.get(SHARED), 405).await;
    let utf16 = format!("\u{feff}{list}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [format!("\u{feff}{list}\r\n").into_bytes(), utf16] {
        SharedStream::open(post().body(saved)).await.expect("é", "ready").await;
    }
}

#[tokio::test]
async fn each_subscription_takes_a_seat_and_the_socket_counts_once_for_a_channel_that_is_still_read() {
    let site = Site::with_neighbour(&format!("{ANONYMOUS}\nlimits: {{maxStreamsPerClient: 2}}"), &[]).await;
    let list = json!({"a": "shop/orders", "b": "shop/orders", "c": "shop/orders", "news": "blog/news"});
    let (mut page, mut names) = (site.dev.shared(list).await, Vec::new());
    for name in ["a", "b", "c", "news"] {
        names.push(page.next(name).await.name);
    }
    names.sort();
    assert_eq!(names, ["ready", "ready", "ready", "reconnect"]);
    let used = async |resource| {
        [site.dev.share("used", "shop", resource).await, site.dev.share("used", "blog", resource).await]
    };
    eventually("the seats are counted", async || used("subscribers").await == [2.0, 1.0]).await;
    eventually("the socket counts once", async || used("sockets").await.iter().sum::<f64>() == 1.0).await;
    site.edit(&format!("{ANONYMOUS}\nmaintenance: {{}}")).await;
    eventually("it counts for the neighbour", async || used("sockets").await == [0.0, 1.0]).await;
    drop(page);
    eventually("it is given back", async || used("sockets").await == [0.0; 2]).await;
}

#[tokio::test]
async fn lists_that_never_end_keep_nobody_out_and_are_given_up() {
    let site = Site::start(ANONYMOUS).await;
    let head = format!("POST {SHARED} HTTP/1.1\r\nHost: gateway\r\nContent-Length: 131000\r\n\r\n");
    let mut stalled = Vec::new();
    for _ in 0..150 {
        stalled.push(Socket::open(site.dev.port, &(head.clone() + &" ".repeat(130_000))).await);
    }
    let is_full = async || site.dev.metric("tidegate_refusals_total", "overloaded").await > 0.0;
    eventually("the last ones are refused", is_full).await;
    site.dev.shared(json!({"a": "shop/orders"})).await.expect("a", "ready").await;
    site.dev.live("/channels/shop/orders").await;
    assert!(stalled[0].until("within 10s").await.starts_with("HTTP/1.1 408"));
}
