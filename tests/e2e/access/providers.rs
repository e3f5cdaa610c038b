//! The recipes in docs/guides/identity-providers.md, read from that page. No test lets one reach the host that it names.

mod imitated;
mod real;

use std::fs;

use serde_json::Value;

use crate::rig::repository;

/// The spec under this heading.
fn recipe(heading: &str) -> Value {
    let page = fs::read_to_string(repository().join("docs/guides/identity-providers.md")).unwrap();
    let section = page.split("\n## ").find(|section| section.lines().next() == Some(heading)).unwrap();
    serde_saphyr::from_str(section.split("```yaml").nth(1).unwrap().split("```").next().unwrap()).unwrap()
}

/// The recipe, with both of the URLs that a gateway may fetch moved to loopback.
fn moved(heading: &str, to: impl Fn(&str) -> String) -> String {
    let mut spec = recipe(heading);
    for (field, url) in spec["access"]["jwt"].as_object_mut().unwrap() {
        if field == "issuer" || field == "jwksUrl" {
            let moved = to(url.as_str().unwrap());
            assert_eq!(moved.parse::<reqwest::Url>().unwrap().host_str(), Some("127.0.0.1"));
            *url = moved.into();
        }
    }
    spec.to_string()
}
