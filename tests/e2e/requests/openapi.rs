//! Holds the gateway to the description that it serves.

use std::{fs, time::Duration};

use tokio::{process::Command, time::timeout};

use crate::rig::{Site, TOKEN, eventually, gateway::json, issuer::token, repository, site::manifest, upload::RUNS};

const ROOMS: &str = "access: {jwt: {secretRef: {name: orders, key: hmac}}}\npresence: {topics: ['>']}\nruns: {}";

#[tokio::test]
async fn schemathesis_finds_no_answer_that_departs_from_the_description() {
    let site = Site::start(RUNS).await;
    // The channel above is anonymous, so it can have no members.
    let (rooms, folder) = (manifest(ROOMS).replace("orders", "rooms"), &site.folder);
    fs::write(folder.path().join("orders.yaml"), format!("{}---\n{rooms}", manifest(RUNS))).unwrap();
    let enter = || site.dev.get("/channels/shop/rooms?topic=room.1").bearer_auth(token(serde_json::json!({}))).send();
    eventually("the rooms are served", async || enter().await.unwrap().status() == 200).await;
    let _member = enter().await.unwrap();
    let (url, settings) = (site.dev.admin_url("/openapi.json"), repository().join("tests/e2e/requests/openapi"));
    let description = json(site.dev.http.get(&url).send().await.unwrap(), 200).await;
    assert_eq!([&description["openapi"], &description["info"]["version"]], ["3.1.0", env!("CARGO_PKG_VERSION")]);
    assert_eq!(site.dev.get("/openapi.json").send().await.unwrap().status(), 404);

    site.fill("eu.de", 1..=3).await;
    let folder = tempfile::TempDir::new().unwrap();
    let mut command = Command::new("schemathesis");
    command.arg("--config-file").arg(settings.join("schemathesis.toml")).args(["run", &url]);
    command.env("SCHEMATHESIS_HOOKS", settings.join("hooks.py")).env("PUBLISH_TOKEN", TOKEN);
    command.env("NO_PROXY", "*").env("PYTHONDONTWRITEBYTECODE", "1").current_dir(&folder).kill_on_drop(true);
    let output = timeout(Duration::from_secs(500), command.output()).await.unwrap();
    let output = output.expect("`make test` installs schemathesis");
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{report}{}", String::from_utf8_lossy(&output.stderr));
    println!("{report}");

    assert!(site.stream_state().await["last_seq"].as_u64().unwrap() > 50, "hardly a publish was accepted");
    assert!(site.dev.metric("tidegate_connects_total", "").await > 20.0, "hardly a stream was opened");
}
