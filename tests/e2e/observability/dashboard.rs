//! The dashboard, the alerts and the manual name what a busy release really reports.

use std::{collections::BTreeSet, fs, time::Instant};

use serde_json::{Value, json};

use super::{
    manual,
    prometheus::{NAMESPACE, Prometheus},
};
use crate::{
    chart::helm::{chart, items, text},
    operator::stage::{OPEN, Stage},
    rig::{DEADLINE, Gateway, Site, app::App, eventually, site::PATH},
};

const WITHOUT_ITS_SECRET: &str = "apiVersion: tidegate.dev/v1alpha1\nkind: SseChannel\nmetadata: {name: stalled}\n\
    spec: {access: {anonymous: true}, publish: {tokenSecretRef: {name: missing, key: token}}}";

fn dashboard() -> Value {
    serde_json::from_slice(&fs::read(chart().join("files/dashboard.json")).unwrap()).unwrap()
}

/// With the variables filled in as Grafana fills them, and the rates over four of the chart's scrapes.
fn fill(query: &str) -> String {
    let query = query.replace("$channel_namespace", ".*").replace("$channel", ".*");
    query.replace("$namespace", NAMESPACE).replace("$__rate_interval", "2m")
}

/// A panel's first query, and its settings.
pub fn panel(title: &str) -> (String, Value) {
    let target = items(&dashboard()["panels"]).find(|panel| panel["title"] == title).unwrap()["targets"][0].clone();
    (fill(text(&target["expr"])), target)
}

/// The panels' queries and the variables', each with the labels that its legend shows.
fn queries() -> Vec<(String, Vec<String>)> {
    let (dashboard, mut queries) = (dashboard(), Vec::new());
    for panel in items(&dashboard["panels"]).filter(|panel| panel["type"] != "row") {
        assert!(items(&panel["targets"]).count() > 0, "{} has no query", panel["title"]);
        for target in items(&panel["targets"]) {
            let legend = target["legendFormat"].as_str().unwrap_or_default();
            assert!(!legend.contains("instance") && target["interval"] == "30s", "{target}");
            let labels = legend.split("{{").skip(1).map(|rest| rest.split_once("}}").unwrap().0.to_owned());
            let mut query = fill(text(&target["expr"])).replace(" or vector(0)", "");
            // No namespace is held back here, as one is in `namespaces`. So these find their series at zero.
            if query.contains("_total{") && query.contains("channel_namespace") {
                query = query.replace(") > 0", ") >= 0");
            }
            queries.push((query, labels.collect()));
        }
    }
    for variable in items(&dashboard["templating"]["list"]).filter(|variable| variable["type"] == "query") {
        let arguments = text(&variable["query"]).strip_prefix("label_values(").unwrap().strip_suffix(')').unwrap();
        let (series, label) = arguments.rsplit_once(", ").unwrap();
        queries.push((fill(series), vec![label.to_owned()]));
    }
    queries
}

/// A delivery, a replay, a gap and a refusal.
async fn bustle(gateway: &Gateway, path: &str) {
    gateway.publish(path, "busy").await;
    gateway.subscribe(&format!("{path}?from=earliest")).await.replayed().await;
    gateway.subscribe(&format!("{path}?lastEventId=nonsense")).await.expect("gap").await;
    assert_eq!(gateway.http.post(gateway.url(path)).send().await.unwrap().status(), 401);
}

/// A call that is granted and one that fails, each with a token of its own so that no answer is shared, and a run.
async fn bustle_by_callback(gateway: &Gateway, app: &App) {
    for (answer, status) in [("200 OK", 200), ("500 Internal Server Error", 503)] {
        app.answer(answer, &json!({"topics": [">"]}).to_string());
        let poll = gateway.get(&format!("{PATH}/events")).bearer_auth(app.calls().len());
        assert_eq!(poll.send().await.unwrap().status(), status);
    }
    assert_eq!(gateway.post(&format!("{PATH}/runs?topic=job")).body("done").send().await.unwrap().status(), 201);
}

/// Grafana colours a missing figure by its mapping, and else by the step below every threshold.
#[test]
fn a_figure_with_no_data_is_grey() {
    let dashboard = dashboard();
    let figures: Vec<_> = items(&dashboard["panels"]).filter(|panel| panel["type"] == "stat").collect();
    assert!(!figures.is_empty());
    for figure in figures.iter().map(|panel| &panel["fieldConfig"]["defaults"]) {
        let (steps, mapping) = (&figure["thresholds"]["steps"], &figure["mappings"][0]["options"]);
        assert_eq!([&steps[0]["color"], &mapping["result"]["color"]], ["#808080"; 2], "{figure}");
        assert!(mapping["match"] == "null+nan" && steps[1]["value"] == 0, "{figure}");
    }
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.strip_prefix("tidegate_").is_some_and(|rest| !rest.is_empty())).collect()
}

#[tokio::test]
async fn every_query_of_the_dashboard_returns_data_from_a_busy_release() {
    let (stage, prometheus) = tokio::join!(Stage::new(), Prometheus::start("1s"));
    let (shop, operator) = (&stage.shop, stage.operator(&[]));
    let gateway = Gateway::start(&stage.nats.url(), &["--memory-limit=512Mi"]).await;
    // Only `dev` calls an app on loopback.
    let app = App::start().await;
    let site =
        Site::start(&(app.access("") + "presence: {topics: [room]}\nruns: {}\ntransient: {topics: [typing]}")).await;
    let _member = site.dev.live(&format!("{PATH}?topic=room")).await;
    prometheus.discover("gateway-a", gateway.admin_port);
    prometheus.discover("gateway-b", site.dev.admin_port);
    prometheus.discover("operator-a", operator.admin_port);
    shop.apply(WITHOUT_ITS_SECRET).await;
    shop.serve("orders", OPEN).await;
    let (namespace, path) = (&shop.namespace, shop.path("orders"));
    let _open = gateway.live(&path).await;

    let (mut empty, start) = (queries(), Instant::now());
    assert!(empty.len() > 30);
    eventually("every query has data", async || {
        bustle(&gateway, &path).await;
        bustle_by_callback(&site.dev, &app).await;
        for (query, labels) in std::mem::take(&mut empty) {
            let has_legend = |series: &Value| labels.iter().all(|label| series[label].is_string());
            if !prometheus.query(&query).await.iter().any(has_legend) {
                empty.push((query, labels));
            }
        }
        assert!(empty.is_empty() || start.elapsed() < DEADLINE * 9 / 10, "these return nothing: {empty:#?}");
        empty.is_empty()
    })
    .await;

    let reported = prometheus.api("label/__name__/values", &[]).await.to_string();
    let alerts = fs::read_to_string(chart().join("files/alerts.yaml")).unwrap();
    let (reported, alerted) = (metric_names(&reported), metric_names(&alerts));
    assert_eq!(alerted.difference(&reported).collect::<Vec<_>>(), [&""; 0], "alerts read metrics that don't exist");
    manual::assert_lists_the_metrics_of(&prometheus).await;

    let stalled = format!("ALERTS{{alertname='TidegateChannelStalled', channel='{namespace}/stalled'}}");
    prometheus.wait_for(&stalled).await;
    shop.kubectl("delete ssechannels --all --timeout=60s").await;
    fs::remove_file(site.folder.path().join("orders.yaml")).unwrap();
    let labelled = "{__name__=~'tidegate_.*', channel!=''}";
    eventually("the channels' labels are gone", async || prometheus.query(labelled).await.is_empty()).await;
}
