//! Claims where providers put them, and tokens where proxies put them.

use serde_json::json;

use super::{EVENTS, hmac, live, publish_to, readable, status, unauthorized};
use crate::rig::{Site, eventually, gateway::refusal, issuer::token, site::PATH};

#[tokio::test]
async fn any_one_of_the_audiences_passes_in_the_claim_that_is_named() {
    let site = Site::start(&hmac("audiences: [app, admin]")).await;
    for (audience, expected) in [
        (json!("app"), 200),
        (json!(["x", "admin"]), 200),
        (json!("orders"), 401),
        (json!([]), 401),
        (json!(null), 401),
    ] {
        assert_eq!(status(&site.dev, &token(json!({"aud": audience}))).await, expected, "{audience}");
    }

    site.edit(&hmac("audience: app, audienceClaim: client_id")).await;
    let good = token(json!({"aud": null, "client_id": "app"}));
    eventually("client_id counts", async || status(&site.dev, &good).await == 200).await;
    for claims in [json!({"aud": "app"}), json!({"aud": "app", "client_id": "other"}), json!({"client_id": {"app": 1}})]
    {
        assert!(unauthorized(&site.dev, &token(claims)).await.contains("client_id"));
    }
}

#[tokio::test]
async fn dots_lead_into_objects_unless_a_claim_has_exactly_that_name() {
    let grants = "topics: ['tenant.{app.tenant}', 'org.{https://example.com/org}'], topicsClaim: realm_access.roles";
    let site = Site::start(&hmac(&format!("{grants}, audience: a, audienceClaim: app.client"))).await;
    publish_to(&site, &["tenant.a", "tenant.b", "tenant.a~2Eb", "org.7", "admin", "sales"]).await;
    let app = |tenant| json!({"client": "a", "tenant": tenant});
    for (claims, granted) in [
        (
            json!({"app": app("a"), "https://example.com/org": 7, "realm_access": {"roles": ["sales"]}}),
            &["tenant.a", "org.7", "sales"][..],
        ),
        (
            json!({"app": app("a"), "app.tenant": "b", "realm_access": {"roles": ["admin"]}, "realm_access.roles": []}),
            &["tenant.b"],
        ),
        (json!({"app": app("a.b"), "realm_access": ["admin"], "roles": ["admin"]}), &["tenant.a~2Eb"]),
    ] {
        assert_eq!(readable(site.dev.get(EVENTS).bearer_auth(token(claims))).await, granted);
    }
}

#[tokio::test]
async fn a_token_may_list_hundreds_of_groups_wherever_it_is_carried() {
    let site = Site::start(&hmac("topicsClaim: groups, cookie: session, header: X-Token")).await;
    let group = |number: u32| format!("{number:08x}-0000-4000-8000-000000000000");
    for (count, least_bytes) in [(200, 10_000), (600, 31_000)] {
        let token = token(json!({"groups": (count..2 * count).map(group).collect::<Vec<_>>()}));
        assert!(token.len() > least_bytes);
        let (mut stream, last) = (live(&site.dev, &token).await, group(2 * count - 1));
        publish_to(&site, &[&group(2 * count), &last]).await;
        assert_eq!(stream.next().await.data, last);
        for (name, prefix) in [("Authorization", "Bearer "), ("Cookie", "session="), ("X-Token", "")] {
            assert_eq!(readable(site.dev.get(EVENTS).header(name, format!("{prefix}{token}"))).await, [&*last]);
        }
    }
}

#[tokio::test]
async fn a_proxys_header_is_tried_last_and_counts_for_the_origins_that_a_cookie_does() {
    let fields = "cookie: session, header: Cf-Access-Jwt-Assertion";
    let site =
        Site::start(&format!("{}cors: {{allowedOrigins: ['*', 'https://app.example.com']}}", hmac(fields))).await;
    let (good, own) = (token(json!({})), site.dev.url(""));
    let proxied = |path, value: &str| site.dev.get(path).header("cf-access-jwt-assertion", value);
    for path in [PATH, EVENTS] {
        for (request, expected) in [
            (proxied(path, &good), 200),
            (proxied(path, &format!("Bearer {good}")), 200),
            (proxied(path, "bad"), 401),
            (proxied(path, &good).bearer_auth("bad"), 401),
            (proxied(path, &good).query(&[("token", "bad")]), 401),
            (proxied(path, &good).header("Cookie", "session=bad"), 401),
            (proxied(path, "bad").header("Cookie", format!("session={good}")), 200),
            (proxied(path, &good).header("Origin", &own), 200),
            (proxied(path, &good).header("Origin", "https://app.example.com"), 200),
            (proxied(path, &good).header("Origin", "https://other.example.com"), 401),
            (proxied(path, &good).header("Origin", "null"), 401),
        ] {
            let described = format!("{request:?}");
            assert_eq!(request.send().await.unwrap().status(), expected, "{described}");
        }
    }
    let detail = refusal(site.dev.get(EVENTS), 401).await;
    for way in ["the cookie session", "the header Cf-Access-Jwt-Assertion", "Bearer", "withCredentials"] {
        assert!(detail.contains(way), "{detail}");
    }

    let mut stream = crate::rig::EventStream::open(proxied(PATH, &good)).await;
    stream.expect("ready").await;
    site.edit(&hmac("cookie: Cf-Access-Jwt-Assertion")).await;
    stream.expect_reason("reconnect", "access-changed").await;
}
