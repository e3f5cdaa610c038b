//! Each subscription's own access check.

use serde_json::json;

use crate::rig::{
    ANONYMOUS, NatsServer, Site,
    app::App,
    issuer::token,
    shared::{SHARED, SharedStream},
    site::PATH,
    tenants::{NEIGHBOUR, channel},
};

const JWT: &str = "access: {jwt: {secretRef: {name: orders, key: hmac}, cookie: sid, topics: ['user.{sub}']}}\n";
const APP: &str = "https://app.example.com";

#[tokio::test]
async fn a_token_counts_only_for_its_own_subscription_and_a_revocation_ends_only_that() {
    let site = Site::start(JWT).await;
    let [ann, bo] = ["ann", "bo"].map(|name| token(json!({"sub": name})));
    let list = json!({
        "ann": format!("shop/orders?token={ann}"),
        "bo": format!("shop/orders?token={bo}"),
        "nosy": format!("shop/orders?topic=user.bo&token={ann}"),
        "nobody": "shop/orders",
    });
    let mut page = SharedStream::open(site.dev.sharing(list).bearer_auth(&ann).query(&[("token", &ann)])).await;
    page.expect_reason("nosy", "close", "forbidden").await;
    let refused = page.expect_reason("nobody", "close", "unauthorized").await;
    assert!(refused["status"] == 401 && refused["detail"].to_string().contains("subscription's own"), "{refused}");
    for name in ["ann", "bo"] {
        assert_eq!(page.expect(name, "ready").await.json()["topics"], json!([format!("user.{name}")]));
    }
    site.dev.post(&format!("{PATH}/revocations")).json(&json!({"subject": "ann"})).send().await.unwrap();
    page.expect_reason("ann", "close", "revoked").await;
    site.dev.publish(&format!("{PATH}?topic=user.bo"), "hi").await;
    assert_eq!(page.next("bo").await.data, "hi");
    assert!(!site.dev.process.log().contains(&ann[ann.len() - 20..]));
}

#[tokio::test]
async fn a_page_gets_only_the_channels_that_allow_its_origin_and_its_cookies_need_allow_credentials() {
    let app = App::start().await;
    let listed = |credentials| format!("cors: {{allowedOrigins: ['{APP}'], allowCredentials: {credentials}}}");
    let others = [
        ("closed", ANONYMOUS.to_owned()),
        ("public", format!("{ANONYMOUS}\ncors: {{allowedOrigins: ['*']}}")),
        ("wary", format!("{JWT}{}", listed(false))),
        ("app", app.access("") + &listed(true)),
        ("wary-app", app.access("") + &listed(false)),
    ];
    let manifests: String = others.iter().map(|(name, spec)| channel("shop", name, spec, false)).collect();
    let site = Site::with_others(NatsServer::start().await, &format!("{JWT}{}", listed(true)), &manifests, &[]).await;
    let names = ["orders", "closed", "public", "wary", "app", "wary-app"];
    for (origin, statuses) in [
        (site.dev.url(""), [200; 6]),
        (APP.to_owned(), [200, 403, 200, 401, 200, 401]),
        ("https://other.example".to_owned(), [403, 403, 200, 403, 403, 403]),
        ("null".to_owned(), [403, 403, 200, 403, 403, 403]),
    ] {
        let request = site.dev.sharing(names.iter().map(|name| (*name, format!("shop/{name}"))).collect());
        let request = request.header("Origin", &origin).header("Cookie", format!("sid={}", token(json!({}))));
        let mut page = SharedStream::open(request.basic_auth("ann", Some("pw"))).await;
        assert_eq!(page.stream.headers["access-control-allow-origin"], origin);
        for (name, status) in names.into_iter().zip(statuses) {
            let event = page.next(name).await;
            assert_eq!(event.json()["status"].as_u64().unwrap_or(200), status, "{name} from {origin}: {event:?}");
        }
    }
    assert!(app.calls().iter().all(|call| !call.headers.contains_key("authorization")));
    let preflight = site.dev.http.request(http::Method::OPTIONS, site.dev.url(SHARED)).header("Origin", APP);
    assert_eq!(preflight.send().await.unwrap().headers()["access-control-allow-origin"], APP);
}

#[tokio::test]
async fn an_app_that_is_slow_to_answer_holds_up_no_other_subscription() {
    let app = App::start().await;
    let site = Site::with_neighbour(&app.access("timeout: 30s"), &[]).await;
    app.hang();
    let mut page = site.dev.shared(json!({"slow": "shop/orders?token=t", "quick": "blog/news"})).await;
    page.expect("quick", "ready").await;
    site.dev.publish(NEIGHBOUR, "first").await;
    assert_eq!(page.next("quick").await.data, "first");
    app.grant(json!({"topics": [">"]}));
    page.expect("slow", "ready").await;
    assert_eq!(app.calls()[0].headers["authorization"], "Bearer t");
}
