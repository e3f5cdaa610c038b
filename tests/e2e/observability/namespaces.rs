//! The dashboard and the alerts name the namespace that is held back, and not its neighbours.

use std::fs;

use futures_util::future::join_all;
use serde_json::json;

use super::{
    dashboard::panel,
    prometheus::{NAMESPACE, Prometheus},
    rollout::rise,
};
use crate::rig::{
    ANONYMOUS, NatsServer, Site, eventually,
    gateway::refusal,
    repository,
    site::PATH,
    tenants::{NEIGHBOUR, channel, quota},
};

#[tokio::test]
async fn what_a_namespace_was_refused_before_the_first_scrape_is_shown_and_alerted_under_its_name() {
    let others = [
        channel("blog", "news", ANONYMOUS, true),
        channel("lab", "trials", ANONYMOUS, true),
        quota("lab", "eventsPerSecond: 0"),
    ];
    let (nats, prometheus) = tokio::join!(NatsServer::start(), Prometheus::start("1s"));
    let site = Site::with_others(nats, ANONYMOUS, &others.concat(), &["--max-connections=12"]).await;
    let gateway = &site.dev;
    let _shop = join_all((0..10).map(|_| gateway.live(PATH))).await;
    for _ in 0..3 {
        refusal(gateway.get(PATH), 503).await;
        refusal(gateway.post("/channels/lab/trials"), 429).await;
    }
    let _blog = gateway.live(NEIGHBOUR).await;

    prometheus.discover("gateway-a", gateway.admin_port);
    prometheus.wait_for(&rise("share_refusals_total", 3)).await;
    prometheus.wait_for(&rise("quota_refusals_total", 3)).await;
    let shown = async |title, test: &str| prometheus.query(&format!("({}) {test}", panel(title).0)).await;
    let seats = |namespace| [json!({"channel_namespace": namespace, "resource": "subscribers"})];
    assert_eq!(shown("Shared resources", "== 10 / 12").await, seats("shop"));
    assert_eq!(shown("Shared resources", "== 1 / 12").await, seats("blog"));
    assert_eq!(shown("Refused a share", "").await, seats("shop"));
    let at_quota = json!({"channel_namespace": "lab", "quota": "eventsPerSecond"});
    assert_eq!(shown("Refused by a quota", "").await, [at_quota]);
    assert!(shown("Workers' time", "> 0").await.contains(&json!({"channel_namespace": "shop"})));

    let alerts = "group by (alertname, namespace, channel_namespace) (ALERTS{channel_namespace!=''})";
    eventually("both alerts are pending", async || prometheus.query(alerts).await.len() >= 2).await;
    let mut pending = prometheus.query(alerts).await;
    pending.sort_by_key(|alert| alert["alertname"].to_string());
    let alert = |name, tenant| json!({"alertname": name, "namespace": NAMESPACE, "channel_namespace": tenant});
    assert_eq!(pending, [alert("TidegateNamespaceAtQuota", "lab"), alert("TidegateNamespaceAtShare", "shop")]);

    // The manual's query.
    let manual = fs::read_to_string(repository().join("docs/guides/troubleshoot.md")).unwrap();
    let query = manual.split_once("```promql\n").unwrap().1.split_once("```").unwrap().0;
    assert_eq!(prometheus.query(&format!("topk(1, {query})")).await[0]["channel_namespace"], "shop");

    fs::write(site.folder.path().join("others.yaml"), &others[0]).unwrap();
    let is_gone = async || !gateway.metrics().await.contains("channel_namespace=\"lab\"");
    eventually("a namespace with no channel, which holds nothing, loses its labels", is_gone).await;
}
