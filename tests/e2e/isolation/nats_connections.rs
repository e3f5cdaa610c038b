//! No namespace costs another its connection to NATS.

use bytes::Bytes;
use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::Value;
use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::rig::{
    ANONYMOUS, EventStream, Gateway, NatsServer, Site, eventually,
    nats_cluster::NatsCluster,
    site::{PATH, STREAM},
    tenants::{NEIGHBOUR, channel},
};

const MALFORMED: &[u8] =
    b"CONNECT {\"headers\":true}\r\nHPUB sse.shop.orders.a 22 23\r\nNATS/1.0\r\nno colon\r\n\r\n1\r\n";

async fn connections(gateway: &Gateway) -> f64 {
    gateway.metric("tidegate_nats_connections", "").await
}

async fn was_never_interrupted(gateway: &Gateway) {
    assert_eq!(gateway.metric("tidegate_feed_restarts_total", "news").await, 0.0, "{}", gateway.process.log());
    assert_eq!(gateway.metric("tidegate_nats_reconnects_total", "").await, 0.0);
}

#[tokio::test]
async fn a_gateway_that_pauses_with_many_busy_channels_is_no_slow_consumer() {
    let names: Vec<_> = (0..90).map(|number| format!("c{number}")).collect();
    let spec = format!("{ANONYMOUS}\nruns: {{}}\nretention: {{maxBytes: 4Mi}}");
    let others: String = names.iter().map(|name| channel("shop", name, &spec, false)).collect();
    let site = Site::with_others(NatsServer::start().await, ANONYMOUS, &others, &[]).await;
    let mut streams = Vec::new();
    for path in names.iter().map(|name| format!("/channels/shop/{name}")) {
        let probe = async || site.dev.get(&format!("{path}/events")).send().await.unwrap().status();
        eventually("the channel is served", async || probe().await == 200).await;
        streams.push(site.dev.live(&format!("{path}?topic=last")).await);
    }

    let (backend, bulk) = (site.nats.client().await, Bytes::from(vec![b'x'; 250_000]));
    site.dev.process.signal(Signal::STOP);
    for name in &names {
        for _ in 0..4 {
            // Feeds pull these like events, but drop them as unreadable markers, which spares a debug build the encoding.
            backend.publish(format!("sse.shop.{name}_runs.bulk"), bulk.clone()).await.unwrap();
        }
        backend.request(format!("sse.shop.{name}.last"), "done".into()).await.unwrap();
    }
    site.dev.process.signal(Signal::CONT);

    // On a slow machine the last channels wait so long that their subscribers are told to reconnect.
    let receive = async |(name, mut stream): (&String, EventStream)| {
        let path = format!("/channels/shop/{name}?topic=last");
        eventually("the last event arrives", async || {
            let event = stream.next().await;
            if event.name == "reconnect" {
                let id = stream.last_id.clone();
                stream = site.dev.resume(&path, &id).await;
                stream.last_id = id;
            }
            event.data == "done"
        })
        .await;
    };
    join_all(names.iter().zip(streams).map(receive)).await;
    assert!(!site.nats.process.log().contains("Slow Consumer"));
    assert!(!site.dev.process.log().contains("no longer follows"), "a feed lost its place in the queue");
    assert!(site.dev.share("waits_total", "shop", "nats-pulls").await > 0.0);
}

#[tokio::test]
async fn an_idle_feed_gets_events_of_every_size_in_order() {
    let nats = NatsServer::with_config("max_payload: 4MB").await;
    let site = Site::with(nats, &format!("{ANONYMOUS}\nlimits: {{maxEventSize: 3Mi}}"), &[]).await;
    let mut stream = site.dev.live(PATH).await;
    let events = [10, 5_000, 1_500_000, 10, 1_000_000, 40_000, 10].map(|size| "123456789\n".repeat(size / 10) + ".");
    for data in &events {
        site.dev.publish(PATH, data).await;
    }
    for data in &events {
        assert!(stream.next().await.data == *data);
    }
    assert_eq!(site.dev.metric("tidegate_feed_restarts_total", "").await, 0.0);
}

#[tokio::test]
async fn a_malformed_message_interrupts_no_other_namespace() {
    let site = Site::with_neighbour(ANONYMOUS, &[]).await;
    let (_news, mut orders) = (site.dev.live(NEIGHBOUR).await, site.dev.live(PATH).await);

    let mut backend = TcpStream::connect(("127.0.0.1", site.nats.port)).await.unwrap();
    backend.write_all(MALFORMED).await.unwrap();
    assert_eq!(orders.next().await.data, "1");
    site.dev.serves_the_neighbour().await;
    was_never_interrupted(&site.dev).await;

    // Here the namespace's first use of NATS meets the message.
    let cold = site.gateway(&[]).await;
    let _news = cold.live(NEIGHBOUR).await;
    let replay = async || cold.subscribe(&format!("{PATH}?from=earliest")).await.next().await.data;
    eventually("it is replayed", async || replay().await == "1").await;
    was_never_interrupted(&cold).await;
}

#[tokio::test]
async fn a_gateway_has_one_connection_until_it_serves_a_second_namespace() {
    let site =
        Site::with_others(NatsServer::start().await, ANONYMOUS, &channel("shop", "b", ANONYMOUS, false), &[]).await;
    let (limited, mut orders) = (site.gateway(&["--nats-connections=2"]).await, site.dev.live(PATH).await);
    let _orders = limited.live(PATH).await;
    assert_eq!(connections(&site.dev).await, 1.0);

    std::fs::write(site.folder.path().join("others.yaml"), channel("blog", "news", ANONYMOUS, true)).unwrap();
    let mut published = 0;
    eventually("the feed has moved", async || {
        published += 1;
        site.dev.publish(PATH, &published.to_string()).await;
        assert_eq!(orders.next().await.data, published.to_string());
        connections(&site.dev).await == 2.0 && connections(&limited).await == 2.0
    })
    .await;
    limited.serves_the_neighbour().await;
    assert_eq!(connections(&limited).await, 2.0);
    assert_eq!(site.dev.metric("tidegate_feed_restarts_total", "").await, 0.0);
}

#[tokio::test]
async fn namespaces_give_up_their_connections_to_gateways_that_need_one() {
    // `dev` and its two namespaces take one each, and one is left over.
    let nats = NatsServer::with_config("max_connections: 4").await;
    let site = Site::with_others(nats, ANONYMOUS, &channel("blog", "news", ANONYMOUS, true), &[]).await;
    let (mut news, mut orders) = (site.dev.live(NEIGHBOUR).await, site.dev.live(PATH).await);
    eventually("each is apart", async || connections(&site.dev).await == 3.0).await;

    let others = join_all((0..3).map(|_| site.gateway(&[]))).await;
    eventually("all share one", async || connections(&site.dev).await == 1.0).await;
    for (path, stream) in [(NEIGHBOUR, &mut news), (PATH, &mut orders)] {
        others[0].publish(path, "still here").await;
        assert_eq!(stream.next().await.data, "still here");
    }
    others[1].serves_the_neighbour().await;
}

#[tokio::test]
async fn namespaces_get_their_connections_back_after_nats_restarts() {
    let mut site = Site::with_neighbour(ANONYMOUS, &[]).await;
    let mut news = site.dev.live(NEIGHBOUR).await;
    eventually("it is apart", async || connections(&site.dev).await == 2.0).await;
    site.nats.kill();
    eventually("it is given up", async || connections(&site.dev).await == 1.0).await;
    site.nats.restart().await;
    eventually("it is apart again", async || connections(&site.dev).await == 2.0).await;
    site.dev.publish(NEIGHBOUR, "back").await;
    assert_eq!(news.next().await.data, "back");
}

#[tokio::test]
async fn namespaces_connections_move_to_another_node_when_theirs_is_lost() {
    let mut servers = NatsCluster::start().await.nodes;
    let spec = format!("{ANONYMOUS}\nretention: {{replicas: 3}}");
    // The gateway is told of the other nodes once it has connected.
    let mut site = Site::with_others(servers.remove(0), &spec, &channel("blog", "news", &spec, true), &[]).await;
    let (gateway, mut streams) = (&site.dev, Vec::new());
    for (path, stream) in [(PATH, STREAM), (NEIGHBOUR, "sse_blog_news")] {
        eventually("the stream has three current replicas", async || {
            let cluster = site.nats.try_api(&format!("STREAM.INFO.{stream}"), Value::Null).await["cluster"].take();
            cluster["replicas"].as_array().into_iter().flatten().filter(|it| it["current"] == true).count() == 2
        })
        .await;
        streams.push((path, gateway.live(path).await));
    }
    eventually("each is apart", async || connections(gateway).await == 3.0).await;

    site.nats.kill();
    for (path, stream) in &mut streams {
        let publish = || gateway.post(path).header("Idempotency-Key", "once").body("after").send();
        eventually("it is stored", async || publish().await.unwrap().status().is_success()).await;
        let mut event = stream.next().await;
        while event.name == "reconnect" {
            let id = stream.last_id.clone();
            *stream = gateway.resume(path, &id).await;
            (event, stream.last_id) = (stream.next().await, id);
        }
        assert_eq!(event.data, "after");
    }
    eventually("each is apart again", async || connections(gateway).await == 3.0).await;
}
