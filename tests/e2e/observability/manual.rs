//! The manual's tables of metrics, from what a Prometheus has scraped.

use std::{
    collections::{BTreeMap, BTreeSet},
    env, fs,
};

use serde_json::Value;

use super::prometheus::Prometheus;
use crate::{
    chart::helm::{items, text},
    rig::repository,
};

const START: &str = "<!-- metrics: written by `make docs-metrics` -->\n";
const END: &str = "<!-- end of metrics -->";
/// Prometheus's own labels, and a histogram's.
const NOT_OURS: [&str; 6] = ["__name__", "instance", "job", "namespace", "pod", "le"];
const HEADINGS: [&str; 4] =
    ["A gateway, for each channel", "A gateway, for each namespace", "A gateway, for itself", "The operator"];

/// The index in `HEADINGS` of the table that a series belongs in.
fn table_of(series: &Value) -> usize {
    match () {
        () if text(&series["pod"]).starts_with("operator") => 3,
        () if series["channel"].is_string() => 0,
        () if series["channel_namespace"].is_string() => 1,
        () => 2,
    }
}

async fn tables(prometheus: &Prometheus) -> String {
    let series = prometheus.api("series", &[("match[]", "{__name__=~'tidegate_.*'}")]).await;
    let mut rows = BTreeMap::<usize, String>::new();
    for (family, about) in prometheus.api("metadata", &[]).await.as_object().unwrap().iter().collect::<BTreeMap<_, _>>()
    {
        let kind = text(&about[0]["type"]);
        let name = if kind == "counter" { format!("{family}_total") } else { family.clone() };
        let scraped = if kind == "histogram" { format!("{name}_count") } else { name.clone() };
        let own: Vec<_> = items(&series).filter(|series| series["__name__"] == *scraped).collect();
        assert!(!own.is_empty(), "the release is not busy enough to report {name}");
        let labels: BTreeSet<_> = own.iter().flat_map(|series| series.as_object().unwrap().keys()).collect();
        let labels =
            labels.iter().filter(|label| !NOT_OURS.contains(&label.as_str())).map(|label| format!("`{label}`"));
        let (labels, help) = (Vec::from_iter(labels).join(", "), text(&about[0]["help"]).trim_end_matches('.'));
        let mut tables: BTreeSet<_> = own.into_iter().map(table_of).collect();
        // An empty label is no label to Prometheus, so such series look like the gateway's own.
        if tables.first() < Some(&2) {
            tables.remove(&2);
        }
        let row = format!("| `{}` | {kind} | {labels} | {help} |\n", name.trim_start_matches("tidegate_"));
        tables.into_iter().for_each(|table| rows.entry(table).or_default().push_str(&row));
    }
    let table = |(index, rows): (usize, String)| {
        format!("\n## {}\n\n| name | type | labels | meaning |\n|---|---|---|---|\n{rows}", HEADINGS[index])
    };
    rows.into_iter().map(table).collect()
}

/// With `UPDATE_MANUAL` set, it writes the tables instead.
pub async fn assert_lists_the_metrics_of(prometheus: &Prometheus) {
    let path = repository().join("docs/reference/metrics.md");
    let page = fs::read_to_string(&path).unwrap();
    let (head, rest) = page.split_once(START).unwrap();
    let fresh = format!("{head}{START}{}\n{END}{}", tables(prometheus).await, rest.split_once(END).unwrap().1);
    match env::var_os("UPDATE_MANUAL") {
        Some(_) => fs::write(path, fresh).unwrap(),
        None => assert_eq!(page, fresh, "the manual's metrics are stale: run `make docs-metrics`"),
    }
}
