//! What a browser adds to a publish unasked.

use serde_json::json;

use super::{spec, status, to, user};
use crate::rig::{Site, app::App};

const APP: &str = "https://app.example.com";

#[tokio::test]
async fn a_cookie_counts_only_with_an_origin_that_may_send_it() {
    let app = App::start().await;
    app.grant(json!({"subject": "ann", "topics": [">"], "publish": [">"]}));
    let cookie = ("Cookie", format!("sid={}", user("ann")));
    let by_jwt = (spec(""), [cookie.clone(), ("X-Token", user("ann"))]);
    let by_app =
        (app.access("") + "publish: {subscribers: {}}\n", [cookie, ("Authorization", "Basic YTpi".to_owned())]);
    for (spec, ambient) in [by_jwt, by_app] {
        for (cors, listed) in [
            (format!("['{APP}'], allowCredentials: true"), 201),
            (format!("['{APP}']"), 401),
            ("['*']".to_owned(), 401),
        ] {
            let site = Site::start(&format!("{spec}cors: {{allowedOrigins: {cors}}}")).await;
            for (name, value) in &ambient {
                let request = || to(&site.dev, "chat.red").header(*name, value);
                for origin in ["https://other.example", "null", "https://app.example.com.other.example"] {
                    assert_eq!(status(request().header("Origin", origin)).await, 401, "{name} from {origin}");
                }
                assert_eq!(status(request()).await, 401, "{name} with no origin");
                assert_eq!(site.stream_state().await["last_seq"], 0);
            }
            for (name, value) in &ambient {
                let from =
                    |origin: &str| status(to(&site.dev, "chat.red").header(*name, value).header("Origin", origin));
                assert_eq!([from(APP).await, from(&site.dev.url("")).await], [listed, 201], "{name}, {cors}");
            }
        }
    }
}
