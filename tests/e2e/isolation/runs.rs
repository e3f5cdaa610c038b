//! What named runs, which hold no connection, and strangers' lists of them can cost a neighbour.

use futures_util::{StreamExt, future::join_all, stream};

use crate::rig::{Site, eventually, site::PATH, upload::RUNS};

#[tokio::test]
async fn runs_that_are_left_open_count_toward_a_share_only_briefly_and_then_hold_nothing() {
    let site = Site::with_neighbour(RUNS, &[]).await;
    let leave_open = async |topic| drop(site.dev.write(&format!("a&topic=t{topic}"), "1\n").await);
    stream::iter(0..500).for_each_concurrent(8, leave_open).await;
    let held = async || site.dev.share("used", "shop", "uploads").await;
    assert!((1.0..=500.0 * 768.0).contains(&held().await));
    eventually("the gateway has forgotten them", async || held().await == 0.0).await;
    assert_eq!(site.dev.write("a&topic=t0&offset=1", "2\n").await, "2 open");
}

#[tokio::test]
async fn strangers_long_lists_are_cut_short_and_leave_the_neighbour_served() {
    let site = Site::with_neighbour(RUNS, &[]).await;
    for id in 0..300 {
        site.dev.write(&format!("{id}&end=complete"), "").await;
    }
    let path = format!("{PATH}/runs?topic=t&limit=1000");
    let (lists, ()) = tokio::join!(join_all((0..400).map(|_| site.dev.poll(&path))), site.dev.serves_the_neighbour());
    assert!(lists.iter().all(|list| list["runs"][0]["id"] == "299"));
    assert!(lists.iter().any(|list| list["before"].is_string()), "400 lists took 240,000 requests to NATS");
}
