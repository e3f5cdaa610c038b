//! Credentials are checked for as long as they are used.

use std::{fs, time::Duration};

use futures_util::future::join_all;
use jsonwebtoken::Algorithm::ES256;
use reqwest::{RequestBuilder, Response};
use serde_json::json;
use tokio::task::JoinHandle;

use crate::rig::{
    ANONYMOUS, Site, TOKEN,
    app::App,
    eventually,
    gateway::json,
    issuer::{JwksServer, Signer, now, token},
    site::{PATH, manifest},
    socket::Socket,
    tenants::channel,
    upload::{RUNS, Upload},
};

const EVENTS: &str = "/channels/shop/orders/events";
const JWT: &str = "access: {jwt: {secretRef: {name: orders, key: hmac}}}\n";
/// Far less than a poll's wait of a minute, an upload's idle timeout, and the 20 s for which NATS is tried.
const PROMPT: Duration = Duration::from_secs(15);

fn rewrite(site: &Site, manifests: &str) {
    let draft = site.folder.path().join("draft");
    fs::write(&draft, manifests).unwrap();
    fs::rename(draft, site.folder.path().join("orders.yaml")).unwrap();
}

async fn promptly<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PROMPT, future).await.expect("a prompt answer")
}

#[tokio::test]
async fn an_idle_upload_is_aborted_once_its_token_or_its_channel_no_longer_allows_it() {
    let publish = r#","publish":{"tokenSecretRef":{"key":"token","name":"orders"}}"#;
    let cases = [
        (manifest(RUNS).replace(TOKEN, "another"), "the token was withdrawn"),
        (manifest(ANONYMOUS), "runs was taken out"),
        (manifest(ANONYMOUS).replace(publish, ""), "runs was taken out"),
        (channel("shop", "other", ANONYMOUS, true), "the channel was deleted"),
    ];
    let case = async |(manifests, cause): (String, &str)| {
        let site = Site::with_neighbour(RUNS, &[]).await;
        let mut reader = site.dev.live(&format!("{PATH}?topic=t&run=next")).await;
        let upload = Upload::start(&site.dev, "t");
        upload.send("first\n");
        assert_eq!(reader.next().await.data, "first");

        // A rotation begins by adding a token, which must end nothing.
        rewrite(&site, &manifest(RUNS).replace(TOKEN, &format!("{TOKEN}\\nanother")));
        let by_another = || site.dev.http.delete(site.dev.url(&format!("{PATH}/runs"))).bearer_auth("another");
        eventually("both count", async || by_another().send().await.unwrap().status() == 204).await;
        upload.send("second\n");
        assert_eq!(reader.next().await.data, "second");

        rewrite(&site, &manifests);
        let detail = promptly(upload.refusal(401)).await;
        assert!(detail.contains(cause) && detail.contains("aborted after 2 events"), "{detail}");
        if cause.contains("token") {
            reader.expect_reason("close", "aborted").await;
        }
    };
    join_all(cases.map(case)).await;
}

#[tokio::test]
async fn a_body_that_arrives_after_its_token_was_replaced_is_refused_and_not_stored() {
    let site = Site::start(JWT).await;
    let mut sockets = Vec::new();
    let requests = [("", "late"), ("/events", r#"{"data":"late"}"#), ("/revocations", r#"{"subject":"ann"}"#)];
    for (route, body) in requests {
        let head = format!("POST {PATH}{route} HTTP/1.1\r\nHost: gateway\r\nAuthorization: Bearer {TOKEN}\r\n");
        let start = format!("{head}Content-Length: {}\r\n\r\n{}", body.len(), &body[..1]);
        sockets.push((Socket::open(site.dev.port, &start).await, &body[1..]));
    }
    site.dev.poll(&format!("{EVENTS}?token={}", token(json!({})))).await;
    rewrite(&site, &manifest(JWT).replace(TOKEN, "another"));
    eventually("the token is replaced", async || site.dev.post(EVENTS).send().await.unwrap().status() == 401).await;
    for (socket, rest) in &mut sockets {
        socket.send(rest).await;
        let answer = socket.until("\r\n\r\n").await;
        assert!(answer.starts_with("HTTP/1.1 401"), "{answer}");
        socket.until("while this request was under way").await;
    }
    assert_eq!(site.stream_state().await["messages"], 0);
    site.dev.poll(&format!("{EVENTS}?token={}", token(json!({})))).await;
}

/// Returns once the poll has its seat.
async fn waiting(site: &Site, request: RequestBuilder) -> JoinHandle<Response> {
    let seats = async || site.dev.share("used", "shop", "subscribers").await;
    let before = seats().await;
    let poll = tokio::spawn(async { request.query(&[("wait", "60s")]).send().await.unwrap() });
    eventually("the poll waits", async || seats().await > before).await;
    poll
}

async fn refused(poll: JoinHandle<Response>, status: u16, cause: &str) {
    let answer = json(promptly(poll).await.unwrap(), status).await;
    assert!(answer["detail"].as_str().unwrap().contains(cause), "{answer}");
}

#[tokio::test]
#[expect(clippy::async_yields_async, reason = "a poll is begun at once, and its answer is awaited later")]
async fn a_waiting_poll_ends_at_an_expiry_a_revocation_or_an_edit_that_concerns_it_and_at_no_other() {
    let rules = |topics| format!("access: {{jwt: {{secretRef: {{name: orders, key: hmac}}, topics: [{topics}]}}}}");
    let site = Site::start(&rules("news, sport")).await;
    let poll = async |query: &str, claims| {
        waiting(&site, site.dev.get(&format!("{EVENTS}?{query}")).bearer_auth(token(claims))).await
    };
    let bystander = poll("topic=news", json!({"sub": "bo"})).await;
    let (sport, all) = (poll("topic=sport", json!({"sub": "cy"})).await, poll("", json!({"sub": "di"})).await);
    // It was in at the time, whatever its token says.
    let revoked = poll("", json!({"iat": now() + 50})).await;
    refused(poll("", json!({"sub": "ed", "exp": now() + 3})).await, 401, "expired").await;

    let revoke = site.dev.post(&format!("{PATH}/revocations")).json(&json!({"subject": "ann"}));
    assert_eq!(revoke.send().await.unwrap().status(), 204);
    refused(revoked, 401, "revoked").await;

    site.edit(&rules("news")).await;
    refused(sport, 403, "outside what the token grants").await;
    assert_eq!(json(promptly(all).await.unwrap(), 200).await["events"], json!([]));

    site.dev.publish(&format!("{PATH}?topic=news"), "still here").await;
    assert_eq!(json(bystander.await.unwrap(), 200).await["events"][0]["data"], "still here");
}

#[tokio::test]
async fn a_waiting_poll_ends_when_its_key_is_withdrawn() {
    let ([old, new], server) = (["old", "new"].map(|id| Signer::generate(ES256, id)), JwksServer::start().await);
    server.serve(&[old.jwk()]);
    let site = Site::start(&format!("access: {{jwt: {{jwksUrl: '{}', audience: orders}}}}", server.url)).await;
    let by = |signer: &Signer| site.dev.get(EVENTS).bearer_auth(signer.sign(json!({})));
    let poll = waiting(&site, by(&old)).await;
    server.serve(&[new.jwk()]);
    eventually("the new key passes", async || by(&new).send().await.unwrap().status() == 200).await;
    refused(poll, 401, "withdrawn").await;
}

#[tokio::test]
async fn the_app_is_asked_again_about_a_waiting_poll_when_its_grant_runs_out() {
    let app = App::start().await;
    app.grant(json!({"subject": "ann", "topics": [">"], "expiresIn": "1s"}));
    let site = Site::start(&app.access("timeout: 20s")).await;
    let poll = tokio::spawn(site.dev.get(&format!("{EVENTS}?wait=60s")).header("Cookie", "sid=s").send());
    promptly(eventually("it is asked about twice more", async || app.calls().len() >= 3)).await;
    assert!(!poll.is_finished() && app.calls().iter().all(|call| call.headers["cookie"] == "sid=s"));
    app.answer("401 Unauthorized", "");
    json(promptly(poll).await.unwrap().unwrap(), 401).await;
}
