//! The first release's gateway beside ours, on a channel that uses what it doesn't know.

use jsonwebtoken::Algorithm::ES256;
use rcgen::{KeyPair, PKCS_ECDSA_P521_SHA512};
use serde_json::{Value, json};

use super::{hmac, live, status};
use crate::rig::{
    Gateway, Released, Site, eventually,
    issuer::{JwksServer, Signer, token},
    site::PATH,
};

#[tokio::test]
async fn a_released_gateway_closes_a_channel_that_uses_anything_new_and_goes_on_publishing() {
    let site = Site::start(&hmac("")).await;
    let old = Released::First.gateway(&site.nats).await;
    let (ann, issuer) = (token(json!({})), JwksServer::start().await);
    let key = |pem: String| json!({"access": {"jwt": {"publicKey": pem, "audience": "orders"}}}).to_string();
    for spec in [
        hmac("audiences: [admin]"),
        hmac("audience: orders, audienceClaim: client_id"),
        hmac("subjectClaim: oid"),
        hmac("header: X-Token"),
        hmac("topics: [news], topicsClaim: realm_access.roles"),
        hmac("topics: [news, 'tenant.{app.tenant}']"),
        hmac("topics: [news, 'org.{https://example.com/app.org}']"),
        hmac("") + "cors: {allowedOrigins: ['http://localhost:*']}",
        hmac("") + "presence: {topics: ['room.*']}",
        format!("access: {{callback: {{url: '{}'}}}}", issuer.url),
        hmac("") + "revoke: {tokenSecretRef: {name: orders, key: hmac}}",
        format!("access: {{jwt: {{issuer: '{}', audience: orders}}}}", issuer.origin),
        key(Signer::generate(ES256, "a").certificate()),
        key(KeyPair::generate_for(&PKCS_ECDSA_P521_SHA512).unwrap().public_key_pem()),
    ] {
        let mut stream = live(&old, &ann).await;
        site.edit(&spec).await;
        stream.expect_reason("reconnect", "access-changed").await;
        assert_eq!(status(&old, &ann).await, 503, "{spec}");
        old.publish(PATH, "kept").await;

        site.edit(&hmac("")).await;
        eventually("the channel is open again", async || status(&old, &ann).await == 200).await;
    }
    assert!(!old.process.log().contains("can't read"));
}

#[tokio::test]
async fn an_entry_that_uses_nothing_new_is_stored_as_the_release_stores_it() {
    let fields = "issuer: us, audience: a, cookie: c, topics: ['o.{https://example.com/org}'], topicsClaim: 'https://example.com/topics'";
    let site = Site::start(&hmac(fields)).await;
    let mut command = Released::First.command();
    command.arg("dev").arg(site.folder.path().join("orders.yaml"));
    let nats = crate::rig::NatsServer::start().await;
    command.args(["--nats-url", &nats.url()]);
    let _old = Gateway::spawn(command).ready().await;
    let mut entries: Vec<Value> = Vec::new();
    for nats in [&site.nats, &nats] {
        let stored = nats.api("STREAM.MSG.GET.KV_sse-catalog", json!({"last_by_subj": "$KV.sse-catalog.shop.orders"}));
        entries.push(stored.await["message"]["data"].take());
    }
    assert!(entries[0].is_string() && entries[0] == entries[1], "{entries:?}");
}
