//! Beside another namespace's requests, batches and replays go to NATS in steps, and lose nothing by it.

use futures_util::{StreamExt, future::join_all};
use serde_json::Value;

use crate::rig::{
    ANONYMOUS, Gateway, Site,
    site::{PATH, STREAM, numbers},
    tenants::NEIGHBOUR,
};

async fn beside_the_neighbour<T>(gateway: &Gateway, work: impl Future<Output = T>) -> T {
    gateway.publish(NEIGHBOUR, "first").await;
    let neighbour = async {
        loop {
            gateway.serves_the_neighbour().await;
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }
    };
    tokio::select! {
        outcome = work => outcome,
        () = neighbour => unreachable!(),
    }
}

#[tokio::test]
async fn batches_wait_for_steps_only_while_another_namespace_uses_nats() {
    let site = Site::with_neighbour(ANONYMOUS, &[]).await;
    let waits = async || site.dev.share("waits_total", "shop", "nats-time").await;
    let fill = |first| join_all(["a", "b", "c"].map(|topic| site.fill(topic, first..first + 1000)));
    fill(0).await;
    assert_eq!(waits().await, 0.0);
    beside_the_neighbour(&site.dev, fill(1000)).await;
    assert!(waits().await > 0.0);
    assert_eq!(site.dev.subscribe(&format!("{PATH}?from=earliest&topic=b")).await.replayed().await, numbers(0..2000));
}

#[tokio::test]
async fn replays_in_steps_have_every_event_by_each_way_of_reading() {
    let site = Site::with_neighbour(ANONYMOUS, &[]).await;
    site.fill_topics(0..9000, |number| format!("t{}", number % 6)).await;
    let client = site.nats.client().await;
    let mut requests = client.subscribe(format!("$JS.API.DIRECT.GET.{STREAM}")).await.unwrap();
    client.flush().await.unwrap();
    let gateway = site.gateway(&["--workers=1"]).await;

    // The first read goes through a consumer, and finds out that the next can be direct.
    for (topics, wanted) in [("t0", &[0][..]), ("t1", &[1]), ("t2&topic=t3", &[2, 3]), (">", &[0, 1, 2, 3, 4, 5])] {
        let replay =
            async { gateway.subscribe(&format!("{PATH}?from=earliest&topic={topics}")).await.replayed().await };
        let expected = numbers((0..9000).filter(|number| wanted.contains(&(number % 6))));
        assert!(beside_the_neighbour(&gateway, replay).await == expected, "{topics}");
    }
    requests.drain().await.unwrap();
    let sizes = requests.map(|request| serde_json::from_slice::<Value>(&request.payload).unwrap()["batch"].take());
    assert!(sizes.collect::<Vec<_>>().await.contains(&64.into()), "no direct read was a step");
}
