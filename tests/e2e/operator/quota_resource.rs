//! SseQuota: what it lets in, what gateways are told of it, and what its status shows.

use std::{fs, time::Duration};

use futures_util::StreamExt;
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::stage::{OPEN, Operator, Stage, Tenant, channel, condition, quota, rights, status};
use crate::rig::{
    ANONYMOUS, Cluster, NatsServer, eventually, released::Released, repository, source, tidegate, wait::within,
};

const SOURCED: &str = "access: {anonymous: true}\nsource: {stream: THEIRS, subjectPrefix: theirs}";

fn keeping(retention: &str) -> String {
    format!("{ANONYMOUS}\nretention: {{{retention}}}")
}

/// Waits until the status of the quota `default` has these figures, and gives it.
async fn uses(shop: &Tenant<'_>, channels: u64, storage: &str, subscribers: u64) -> Value {
    let (used, mut status) =
        (json!({"channels": channels, "storage": storage, "subscribers": subscribers}), Value::Null);
    eventually(&format!("the quota shows {used}"), async || {
        status = shop.cluster.get(&shop.namespace, "ssequota/default").await["status"].take();
        status["used"] == used
    })
    .await;
    status
}

/// Waits until so many channels are served and so many refused, and gives their names.
async fn settles(shop: &Tenant<'_>, served: usize, refused: usize) -> [Vec<String>; 2] {
    let mut names = Default::default();
    eventually(&format!("{served} are served and {refused} refused"), async || {
        let all = shop.cluster.get(&shop.namespace, "sse").await;
        names = ["Serving", "QuotaExceeded"].map(|reason| {
            let with =
                all["items"].as_array().unwrap().iter().filter(|one| condition(one, "Ready")["reason"] == reason);
            with.map(|one| one["metadata"]["name"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
        });
        names.each_ref().map(Vec::len) == [served, refused]
    })
    .await;
    names
}

async fn gateways_are_told(nats: &NatsServer, key: &str, quota: Value) {
    let is_told = async || nats.entry(key).await.is_some_and(|(entry, _)| entry["quota"] == quota);
    eventually(&format!("{key} has the quota {quota}"), is_told).await;
}

#[tokio::test]
async fn channels_wait_for_room_and_neither_a_lower_quota_nor_a_new_leader_takes_one_down() {
    let stage = Stage::new().await;
    let (shop, allowed) = (&stage.shop, format!("--allow-source={}:THEIRS", stage.shop.namespace));
    source::create(&stage.nats, json!({})).await;
    let sourced = (0..5).map(|n| channel(&format!("sourced{n}"), SOURCED));
    let own = (0..5).map(|n| channel(&format!("own{n}"), &keeping("maxBytes: 1Mi, storage: Memory")));
    shop.apply(&(quota("default", "channels: 3, subscribers: 9") + &sourced.chain(own).collect::<String>())).await;
    let (mut first, gateway) = (stage.operator(&[&allowed]), stage.gateway().await);

    let [_, refused] = settles(shop, 3, 7).await;
    let message = shop.reaches(&refused[0], "Stalled", "QuotaExceeded").await;
    let names_it = message.ends_with(&format!("SseQuota {}/default", shop.namespace));
    assert!(message.contains("channels quota of 3, and uses 3") && names_it, "{message}");
    assert_eq!(status(&gateway, &shop.path(&refused[0])).await, 503);
    // Seven of these ten are of both kinds.
    shop.apply(&quota("default", "channels: 7, subscribers: 9")).await;
    let before = settles(shop, 7, 3).await;
    let own: Vec<_> = before[0].iter().filter(|name| name.starts_with("own")).collect();

    first.process.signal(Signal::TERM);
    first.process.exit().await;
    shop.apply(&quota("default", "channels: 0, subscribers: 9")).await;
    let revision = async || stage.nats.api("STREAM.INFO.KV_sse-catalog", Value::Null).await["state"]["last_seq"].take();
    let (written, second) = (revision().await, stage.operator(&[&allowed]));
    let count = async |state| second.metric(&format!("tidegate_operator_channels{{state=\"{state}\"}}")).await;
    let has_seen_all = async || (count("ready").await, count("stalled").await) == (Some(7.0), Some(3.0));
    eventually("the new leader has been over them", has_seen_all).await;
    assert_eq!(revision().await, written, "no entry was without its quota for a moment");

    // As after a restart of NATS, which loses memory streams.
    stage.nats.api(&format!("STREAM.DELETE.{}", shop.stream(own[0])), Value::Null).await;
    eventually("the stream is back", async || !stage.config(&shop.stream(own[0])).await.is_null()).await;
    assert_eq!(settles(shop, 7, 3).await, before);
    uses(shop, 7, &format!("{}Mi", own.len()), 0).await;

    shop.kubectl("delete ssequota default").await;
    settles(shop, 10, 0).await;
}

#[tokio::test]
async fn a_retained_stream_counts_and_is_shown_until_it_is_used_again_or_deleted() {
    let (stage, _operator, _gateway) = Stage::running().await;
    let shop = &stage.shop;
    shop.apply(&quota("default", "channels: 2, storage: 10Mi")).await;
    shop.serve("old", &keeping("maxBytes: 3Mi")).await;
    shop.serve("orders", &keeping("maxBytes: 4Mi")).await;
    assert_eq!(uses(shop, 2, "7Mi", 0).await["retained"], Value::Null);

    shop.delete("old").await;
    let mut retained = Value::Null;
    eventually("it is shown", async || {
        retained = uses(shop, 2, "7Mi", 0).await["retained"].take();
        !retained.is_null()
    })
    .await;
    let noted = async || stage.config(&shop.stream("old")).await["metadata"]["tidegate.dev/retained-since"].take();
    assert_eq!(retained, json!([{"stream": shop.stream("old"), "storage": "3Mi", "since": noted().await}]));
    let table = shop.kubectl("get ssequota --no-headers").await;
    assert_eq!(table.split_whitespace().take(6).collect::<Vec<_>>(), ["default", "2", "2", "7Mi", "10Mi", "0"]);

    shop.apply(&channel("orders", &keeping("maxBytes: 8Mi"))).await;
    let message = shop.reaches("orders", "Stalled", "QuotaExceeded").await;
    assert!(message.contains("storage quota of 10Mi, its other streams reserve 3Mi") && message.contains("SseQuota"));
    shop.apply(&channel("new", &keeping("maxBytes: 1Mi"))).await;
    assert!(shop.reaches("new", "Stalled", "QuotaExceeded").await.contains("channels quota of 2"));

    shop.serve("old", &keeping("maxBytes: 3Mi, deletionPolicy: Delete")).await;
    assert_eq!(noted().await, Value::Null);
    shop.delete("old").await;
    settles(shop, 2, 0).await;
    assert_eq!(uses(shop, 2, "9Mi", 0).await["retained"], Value::Null);
}

#[tokio::test]
async fn gateways_are_told_the_lowest_of_each_field_or_else_the_default_and_a_released_one_keeps_serving() {
    let stage = Stage::new().await;
    let (shop, nats) = (&stage.shop, &stage.nats);
    let _operator = stage.operator(&["--default-quota=channels=2,subscribers=1000000,bytesPerSecond=1Ki"]);
    let old = Released::Last.gateway(nats).await;
    let all_have = async |quota: Value| {
        for name in ["a", "b"] {
            gateways_are_told(nats, &format!("{}.{name}", shop.namespace), quota.clone()).await;
        }
    };
    shop.serve("a", OPEN).await;
    shop.serve("b", OPEN).await;
    all_have(json!({"subscribers": 1_000_000, "bytesPerSecond": 1024})).await;
    shop.apply(&channel("c", OPEN)).await;
    assert!(shop.reaches("c", "Stalled", "QuotaExceeded").await.ends_with("--default-quota"));

    shop.apply(
        &(quota("one", "subscribers: 0, eventsPerSecond: 9") + &quota("two", "subscribers: 5, eventsPerSecond: 7")),
    )
    .await;
    all_have(json!({"subscribers": 0, "eventsPerSecond": 7})).await;
    shop.wait_until_ready("c").await;
    let mut stream = old.live(&shop.path("a")).await;
    old.publish(&shop.path("a"), "served").await;
    assert_eq!(stream.next().await.data, "served");

    shop.kubectl("delete ssequota one").await;
    all_have(json!({"subscribers": 5, "eventsPerSecond": 7})).await;
    shop.apply(&quota("two", "")).await;
    all_have(Value::Null).await;
}

#[tokio::test]
async fn the_status_shows_the_busiest_gateway_and_is_written_only_when_it_changes() {
    let (stage, mut operator, one) = Stage::running().await;
    let (shop, other) = (&stage.shop, stage.gateway().await);
    shop.serve("a", ANONYMOUS).await;
    shop.serve("b", ANONYMOUS).await;
    let (a, b) = (shop.path("a"), shop.path("b"));
    let _streams = [one.live(&a).await, one.live(&b).await, one.live(&b).await, other.live(&a).await];
    let count = async |name| shop.get(name).await["status"]["subscribers"].take();
    eventually("gateways have reported", async || count("a").await == 2 && count("b").await == 2).await;
    shop.apply(&quota("default", "subscribers: 100")).await;
    uses(shop, 2, "128Mi", 3).await;

    operator.process.signal(Signal::TERM);
    operator.process.exit().await;
    let client = stage.nats.client().await;
    let mut lists = client.subscribe("$JS.API.STREAM.LIST").await.unwrap();
    let _operator = stage.operator(&[]);
    within("the new leader's count", lists.next()).await;
    // Longer than a round of counting.
    tokio::time::sleep(Duration::from_secs(3)).await;
    let is_write = |request: &&Value| request["verb"] == "patch" && request["objectRef"]["resource"] == "ssequotas";
    assert_eq!(stage.requests().iter().filter(is_write).count(), 1);
}

#[tokio::test]
async fn under_the_last_releases_role_channels_are_served_and_quotas_begin_with_their_rights() {
    let stage = Stage::new().await;
    let (shop, all) = (&stage.shop, rights(&stage.shop.namespace));
    let no_status = all.replace(", ssequotas/status", "");
    shop.apply(&no_status.replace("[ssequotas]", "[nothing]")).await;
    shop.apply(&quota("default", "subscribers: 1")).await;
    let (operator, _gateway) = (stage.operator(&["--default-quota=subscribers=2"]), stage.gateway().await);
    let key = format!("{}.orders", shop.namespace);
    shop.serve("orders", OPEN).await;
    operator.process.wait_for_log("list and watch ssequotas.tidegate.dev").await;
    gateways_are_told(&stage.nats, &key, json!({"subscribers": 2})).await;

    shop.apply(&no_status).await;
    gateways_are_told(&stage.nats, &key, json!({"subscribers": 1})).await;
    operator.process.wait_for_log("ssequotas/status").await;
    shop.apply(&all).await;
    uses(shop, 1, "64Mi", 0).await;
    assert_eq!(operator.process.log().matches("SseQuotas are unavailable").count(), 1);
}

/// One story, since a cluster of its own is dear, and only there may an operator serve every namespace.
#[tokio::test]
async fn a_backlog_holds_up_no_neighbour_and_the_crd_of_quotas_may_come_later() {
    const BACKLOG: u64 = 200;
    let (cluster, nats) = (Cluster::start(), NatsServer::start().await);
    let install = async |name: &str| {
        let file = repository().join(format!("crds/{name}.yaml")).display().to_string();
        cluster.kubectl(&["create", "-f", &file]).await;
        cluster.kubectl(&["wait", "--for=condition=Established", "--timeout=60s", "-f", &file]).await;
    };
    install("ssechannel").await;
    let mut namespaces = Vec::new();
    for (stem, count) in [("noisy", BACKLOG), ("quiet", 10)] {
        let namespace = cluster.namespace(stem).await;
        let channels: String = (0..count).map(|n| channel(&format!("c{n}"), ANONYMOUS)).collect();
        cluster.try_kubectl(&["create", "--validate=false", "-n", &namespace, "-f", "-"], &channels).await.unwrap();
        namespaces.push(namespace);
    }
    let operator = Operator::spawn(&cluster.kubeconfig(), &nats, &["--default-quota=channels=10,eventsPerSecond=1"]);
    operator.process.wait_for_log("install the CRD ssequotas.tidegate.dev").await;
    install("ssequota").await;
    for key in (0..10).map(|n| format!("{}.c{n}", namespaces[1])) {
        gateways_are_told(&nats, &key, json!({"eventsPerSecond": 1})).await;
        let (_, place) = nats.entry(&key).await.unwrap();
        assert!(place < BACKLOG / 2, "{key} came in place {place}");
    }

    cluster.apply(&namespaces[1], &quota("default", "eventsPerSecond: 5")).await;
    gateways_are_told(&nats, &format!("{}.c0", namespaces[1]), json!({"eventsPerSecond": 5})).await;
    gateways_are_told(&nats, &format!("{}.c0", namespaces[0]), json!({"eventsPerSecond": 1})).await;
}

#[tokio::test]
async fn the_api_server_and_check_give_one_verdict_on_a_quota() {
    let (cluster, folder) = (Cluster::shared(), TempDir::new().unwrap());
    let example = fs::read_to_string(repository().join("examples/quota.yaml")).unwrap();
    let head = "apiVersion: tidegate.dev/v1alpha1\nkind: SseQuota\nmetadata: {name: a.b}\n";
    let with = |spec: &str| format!("{head}spec: {spec}");
    let cases = [
        (example.replace("namespace: shop", "namespace: default"), None),
        (head.to_owned(), None),
        (with(""), None),
        (with("{channels: 0, storage: 0, subscribers: 0, eventsPerSecond: 0, bytesPerSecond: '0'}"), None),
        (with("{channels: null, storage: 1.5Gi, subscribers: 1e5, bytesPerSecond: 4096}"), None),
        (with("{channels: -1}"), Some("channels")),
        (with("{channels: '10'}"), Some("channels")),
        (with("{subscribers: 3000000000}"), Some("subscribers")),
        (with("{eventsPerSecond: 0.5}"), Some("eventsPerSecond")),
        (with("{storage: 1GB}"), Some("storage")),
        (with("{storage: -1}"), Some("storage")),
        (with("{storage: 2Pi}"), Some("storage")),
        (with("{bytesPerSecond: 5m}"), Some("bytesPerSecond")),
        (with("{hard: {channels: 1}}"), Some("hard")),
        (with("[1]"), Some("spec")),
        (head.replace("a.b", "A_b"), Some("metadata.name")),
    ];
    for (manifest, fault) in cases {
        let file = folder.path().join("quota.yaml");
        fs::write(&file, &manifest).unwrap();
        let ours = tidegate().arg("check").arg(file).output().unwrap();
        let theirs = cluster.try_kubectl(&["create", "--dry-run=server", "-o", "json", "-f", "-"], &manifest).await;
        let spec = |text: &str| serde_saphyr::from_str::<Value>(text).unwrap()["spec"].take();
        let [printed, complaint] = [ours.stdout, ours.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        match (fault, theirs, ours.status.success()) {
            (None, Ok(stored), true) => assert_eq!(spec(&stored), spec(&printed), "{manifest}"),
            (Some(field), Err(refusal), false) if refusal.contains(field) && complaint.contains(field) => {}
            (_, theirs, _) => panic!("{manifest}\nthe server: {theirs:?}\ncheck: {printed}{complaint}"),
        }
    }
}
