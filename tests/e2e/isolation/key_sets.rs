//! What a namespace with many identity providers can cost another that has one.

use std::fs;

use jsonwebtoken::Algorithm::ES256;
use serde_json::json;
use tokio::net::TcpListener;

use crate::rig::{
    ANONYMOUS, NatsServer, Site, eventually,
    issuer::{JwksServer, Signer},
    tenants::{NEIGHBOUR, channel},
};

fn access(url: &str) -> String {
    format!("access: {{jwt: {{jwksUrl: '{url}', audience: orders}}}}\nretention: {{maxBytes: 2Mi}}")
}

/// The namespace `shop` gets `count` channels with a key set each, at `origin`. Once `is_full`, the neighbour gets one.
async fn neighbour_signs_in_beside(origin: &str, count: usize, is_full: impl AsyncFn(&Site) -> bool) -> Site {
    let site =
        Site::with_others(NatsServer::start().await, ANONYMOUS, &channel("blog", "news", ANONYMOUS, true), &[]).await;
    let many =
        (0..count).map(|number| channel("shop", &format!("c{number}"), &access(&format!("{origin}/{number}")), false));
    let (many, file) = (String::from_iter(many), site.folder.path().join("others.yaml"));
    fs::write(&file, many.clone() + &channel("blog", "news", ANONYMOUS, true)).unwrap();
    eventually("shop has its share", async || is_full(&site).await).await;

    let (server, signer) = (JwksServer::start().await, Signer::generate(ES256, "blog"));
    server.serve(&[signer.jwk()]);
    fs::write(&file, many + &channel("blog", "news", &access(&server.url), true)).unwrap();
    eventually("its keys are fetched", async || site.dev.share("used", "blog", "key-sets").await > 0.0).await;
    site.dev.live(&format!("{NEIGHBOUR}?token={}", signer.sign(json!({})))).await;
    site
}

#[tokio::test]
async fn providers_that_never_answer_keep_no_other_namespaces_keys_waiting() {
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("http://{}", silent.local_addr().unwrap());
    let is_full = async |site: &Site| site.dev.share("waits_total", "shop", "key-fetches").await > 0.0;
    let site = neighbour_signs_in_beside(&origin, 120, is_full).await;
    assert!(site.dev.share("used", "shop", "key-fetches").await <= 54.0);
    assert_eq!(site.dev.share("waits_total", "blog", "key-fetches").await, 0.0);
}

#[tokio::test]
async fn large_key_sets_leave_room_for_another_namespaces() {
    let server = JwksServer::start().await;
    let padded = json!({"keys": [Signer::generate(ES256, "shop").jwk()], "padding": "x".repeat(260_000)});
    server.answer("200 OK", &padded.to_string());
    let is_full = async |site: &Site| site.dev.share("refusals_total", "shop", "key-sets").await > 0.0;
    let site = neighbour_signs_in_beside(&server.origin, 225, is_full).await;
    assert!(site.dev.share("used", "shop", "key-sets").await <= f64::from(54 << 20));
}
