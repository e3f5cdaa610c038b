//! NATS holds the last block of every stream that is written, and the blocks that were filled in the last 10 s.

use std::{iter::repeat_n, time::Duration};

use futures_util::{StreamExt, future::join_all, stream};
use tokio::{sync::Mutex, time::sleep};

use crate::rig::{
    ANONYMOUS, Gateway, NatsServer, Site, eventually,
    gateway::json,
    site::{PATH, STREAM},
    tenants::channel,
    tidegate,
    upload::{RUNS, Upload},
};

const MIB: u64 = 1 << 20;
/// Eleven of these are more than half of a block, so that NATS needs its largest buffer.
const LARGE: usize = 400_000;
const LIMITS: &str = "limits: {maxEventSize: 500Ki}";
/// The least retention that has NATS use its largest blocks.
const SHORT: &str = "maxBytes: 32Mi";

async fn gateway_for(site: &Site, mebibytes: u64) -> Gateway {
    let mut command = tidegate();
    command.args(["gateway", "--nats-url", &site.nats.url()]).env("TIDEGATE_NATS_MEMORY", format!("{mebibytes}Mi"));
    Gateway::spawn(command).ready().await
}

/// `count` more channels of the namespace, and their paths.
fn channels(namespace: &str, count: usize, retention: &str) -> (String, Vec<String>) {
    let spec = format!("{ANONYMOUS}\n{LIMITS}\nretention: {{{retention}}}");
    let names = (0..count).map(|number| format!("c{number}"));
    names.map(|name| (channel(namespace, &name, &spec, false), format!("/channels/{namespace}/{name}"))).unzip()
}

async fn until_served(gateway: &Gateway, paths: &[String]) {
    for path in paths {
        eventually("the channel is served", async || gateway.post(path).send().await.unwrap().status() == 201).await;
    }
}

/// The refusal's detail, if there is one.
async fn try_publish(gateway: &Gateway, path: &str, bytes: usize) -> Option<String> {
    let answer = gateway.post(path).body(vec![b'x'; bytes]).send().await.unwrap();
    if answer.status() == 201 {
        return None;
    }
    assert!(answer.headers().contains_key("retry-after"), "{answer:?}");
    Some(json(answer, 429).await["detail"].as_str().unwrap().to_owned())
}

/// Writes most of a block, and tells whether all of it was stored.
async fn fill_block(gateway: &Gateway, path: &str) -> bool {
    stream::iter(0..18).all(async |_| try_publish(gateway, path, LARGE).await.is_none()).await
}

/// Gateways write 345 MB, as fast as they can, to new channels. Each has its own, which would fit into NATS by themselves.
struct Flood {
    gateways: usize,
    channels: usize,
    retention: &'static str,
    has_readers: bool,
    /// How many events a channel gets before it is the next one's turn.
    events_a_turn: usize,
}

const FLOOD: Flood = Flood { gateways: 2, channels: 48, retention: SHORT, has_readers: false, events_a_turn: 1 };

async fn stays_within_nats(flood: Flood) {
    let (manifests, paths) = channels("shop", flood.channels, flood.retention);
    let nats = NatsServer::start().await.with_memory_limit(256 * MIB).await;
    let site = Site::with_others(nats, ANONYMOUS, &(manifests + &channel("blog", "news", ANONYMOUS, true)), &[]).await;
    let gateways: Vec<_> = stream::iter(0..flood.gateways).then(|_| gateway_for(&site, 256)).collect().await;
    let parts = || gateways.iter().zip(paths.chunks(flood.channels / flood.gateways));
    join_all(parts().map(|(gateway, paths)| until_served(gateway, paths))).await;
    let mut readers = Vec::new();
    for path in paths.iter().filter(|_| flood.has_readers) {
        for gateway in gateways.iter().chain([&site.dev]) {
            readers.push(gateway.live(&format!("{path}?topic=quiet")).await);
        }
    }

    // Two checks at once would read each other's event.
    let neighbour = Mutex::new(());
    let publish = async |(gateway, paths): (&Gateway, &[String])| {
        let mut refusals = Vec::new();
        let turns = paths.iter().cycle().flat_map(|path| repeat_n(path, flood.events_a_turn));
        for path in turns.take(864 / flood.gateways) {
            refusals.extend(try_publish(gateway, path, LARGE).await);
        }
        let _turn = neighbour.lock().await;
        gateway.serves_the_neighbour().await;
        refusals
    };
    let mut peak = 0;
    let watch = async {
        loop {
            peak = site.nats.process.memory().max(peak);
            sleep(Duration::from_millis(20)).await;
        }
    };
    let refusals = tokio::select! {
        refusals = join_all(parts().map(publish)) => refusals.concat(),
        () = watch => unreachable!(),
    };
    assert!(peak < 256 * MIB, "NATS took {} MiB", peak / MIB);
    // The namespace's share or the channel's, by how the last block happens to fit.
    assert!(refusals.iter().any(|detail| detail.contains("has its share of NATS's memory")), "{refusals:?}");
    assert!(refusals.iter().all(|detail| detail.contains("--nats-memory")), "{refusals:?}");
}

#[tokio::test]
async fn many_channels_written_through_two_gateways_leave_nats_within_its_memory() {
    stays_within_nats(FLOOD).await;
}

#[tokio::test]
async fn blocks_that_two_gateways_fill_in_different_channels_leave_nats_within_its_memory() {
    stays_within_nats(Flood { channels: 4, retention: "maxBytes: 1Gi", has_readers: true, ..FLOOD }).await;
}

#[tokio::test]
async fn gateways_that_have_just_started_leave_nats_within_its_memory() {
    stays_within_nats(Flood { gateways: 8, channels: 96, ..FLOOD }).await;
}

#[tokio::test]
async fn more_new_channels_than_gateways_can_watch_leave_nats_within_its_memory() {
    stays_within_nats(Flood { gateways: 4, channels: 800, retention: "maxBytes: 4Mi", events_a_turn: 9, ..FLOOD })
        .await;
}

#[tokio::test]
async fn a_namespace_that_keeps_its_channels_busy_makes_room_for_another() {
    let ((of_shop, shops), (of_blog, blogs)) = (channels("shop", 8, SHORT), channels("blog", 3, SHORT));
    let manifests = [of_shop, of_blog, channel("blog", "news", ANONYMOUS, true)].concat();
    let site = Site::with_others(NatsServer::start().await, ANONYMOUS, &manifests, &[]).await;
    for path in shops.iter().chain(&blogs) {
        until_served(&site.dev, std::slice::from_ref(path)).await;
        assert!(fill_block(&site.dev, path).await);
    }
    // This gateway has to find the streams' sizes out. Nine blocks fit, of which one namespace may have seven.
    let gateway = gateway_for(&site, 96).await;
    let stored = async |paths: &[String]| {
        let refusals = join_all(paths.iter().map(|path| try_publish(&gateway, path, 1))).await;
        refusals.iter().filter(|refusal| refusal.is_none()).count()
    };
    eventually("shop has its share", async || stored(&shops).await == 7).await;
    let refusals = join_all(shops.iter().map(|path| try_publish(&gateway, path, 1))).await;
    let names_shop = |detail: &String| detail.contains("the namespace shop has its share of NATS's memory");
    assert!(refusals.iter().flatten().any(names_shop), "{refusals:?}");
    eventually("blog has all that it asks for", async || {
        matches!((stored(&shops).await, stored(&blogs).await), (4..=5, 3))
    })
    .await;
    eventually("all is given back", async || gateway.share("used", "shop", "nats-memory").await == 0.0).await;
}

#[tokio::test]
async fn one_channel_at_full_speed_is_refused_and_its_upload_waits() {
    let site = Site::with_neighbour(&format!("{RUNS}\n{LIMITS}\nretention: {{maxBytes: 1Gi}}"), &[]).await;
    let gateway = gateway_for(&site, 40).await;
    let upload = Upload::start(&gateway, "chat");
    eventually("the run is open", async || site.stream_state().await["messages"] == 1).await;
    eventually("it is refused", async || !fill_block(&gateway, PATH).await).await;
    assert!(site.stream_state().await["bytes"].as_u64().unwrap() < 64 * MIB);
    gateway.serves_the_neighbour().await;

    upload.send(format!("{}\n", "x".repeat(LARGE)).repeat(3));
    assert_eq!(upload.finish().await["events"], 3);
}

#[tokio::test]
async fn a_few_large_events_in_memory_count_on_every_gateway_until_they_are_gone() {
    let site = Site::start(&format!("{ANONYMOUS}\n{LIMITS}\nretention: {{storage: Memory}}")).await;
    let gateways = [gateway_for(&site, 64).await, gateway_for(&site, 64).await];
    for gateway in &gateways {
        assert!(fill_block(gateway, PATH).await);
    }
    let all_count = async |mebibytes: u64| {
        let counts = join_all(gateways.iter().map(|gateway| gateway.share("used", "shop", "nats-memory"))).await;
        counts.iter().all(|bytes| *bytes as u64 / MIB == mebibytes)
    };
    eventually("both count all 36 events", async || all_count(13).await).await;
    site.nats.api(&format!("STREAM.PURGE.{STREAM}"), serde_json::Value::Null).await;
    eventually("neither counts any", async || all_count(0).await).await;
}
