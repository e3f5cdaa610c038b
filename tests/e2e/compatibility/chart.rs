//! A released chart, with its NATS users and its roles, and the way from it to ours. Pods run as local processes.

use futures_util::future::join_all;
use rustix::process::Signal;

use crate::{
    chart::{pod::Pod, release::Release},
    rig::{Cluster, Released, eventually},
};

const ONE_GATEWAY: &str = "gateway: {replicas: 1, workers: 1}";

async fn install(from: Released, image: &str) -> Release<'static> {
    let release = Release::prepare(Cluster::shared()).await;
    let values = format!("{ONE_GATEWAY}\nimage: {{repository: {image}}}");
    release.try_share_chart(&from.chart(), &values).await.unwrap_or_else(|error| panic!("helm: {error}"));
    release
}

async fn stop(mut pod: Pod) {
    pod.process.signal(Signal::TERM);
    pod.process.exit().await;
}

/// Each gateway publishes an event, which the other delivers.
async fn exchange(old: &Pod, new: &Pod, path: &str) {
    for (from, to) in [(old, new), (new, old)] {
        let poll = async |pod: &Pod| pod.http.get(pod.url("http", &format!("{path}/events"))).send().await.unwrap();
        eventually("both reach the channel", async || {
            poll(from).await.status() == 200 && poll(to).await.status() == 200
        })
        .await;
        let mut stream = to.live(path).await;
        from.publish(path, "event").await;
        assert_eq!(stream.next().await.data, "event");
    }
}

#[tokio::test]
async fn our_image_works_with_the_nats_users_and_the_roles_of_each_released_chart() {
    join_all(Released::ALL.map(async |from| {
        let release = install(from, "tidegate").await;
        let pods = release.start_all().await;
        let path = release.channel(&release.namespace, "orders").await;
        pods.gateways[0].publish(&path, "past").await;
        pods.pass_an_event(&path, "live").await;
        let mut replay = pods.gateways[0].subscribe(&format!("{path}?from=earliest")).await;
        assert_eq!(replay.replayed().await, ["past", "live"]);
        assert_eq!(pods.gateways[0].subscribe(&format!("{path}?from=snapshot")).await.replayed().await, ["live"]);
        release.cluster.kubectl(&["delete", "sse/orders", "--timeout=60s", "-n", &release.namespace]).await;
    }))
    .await;
}

#[tokio::test]
async fn an_upgrade_from_the_last_releases_chart_works_at_each_step_of_its_rollout() {
    let release = install(Released::Last, Released::Last.name()).await;
    let mut pods = release.start_all().await;
    let (old, path) = (&pods.gateways[0], release.channel(&release.namespace, "orders").await);
    let start = old.live(&path).await.last_id;

    release.share(ONE_GATEWAY).await;
    let new = release.start("deployment/tidegate-gateway").await.remove(0);
    exchange(old, &new, &path).await;

    stop(pods.operator).await;
    let _operator = release.start("deployment/tidegate-operator").await;
    exchange(old, &new, &release.channel(&release.namespace, "prices").await).await;

    stop(pods.nats.remove(0)).await;
    let nats = release.start("statefulset/tidegate-nats").await;
    exchange(old, &new, &path).await;
    for gateway in [old, &new] {
        assert_eq!(gateway.subscribe(&format!("{path}?lastEventId={start}")).await.replayed().await, ["event"; 4]);
    }
    assert!(!nats[0].process.log().to_lowercase().contains("violation"));
}
