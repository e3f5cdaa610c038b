//! What a stream carries: its head, filters, starting points, the envelope and heartbeats.

use std::collections::HashSet;

use async_nats::HeaderMap;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::rig::{
    ANONYMOUS, Site, eventually,
    gateway::refusal,
    site::{PATH, numbers},
    within,
};

#[tokio::test]
async fn a_stream_has_the_agreed_head_and_a_jittered_retry() {
    let site = Site::start(ANONYMOUS).await;
    let stream = site.dev.live(&format!("{PATH}?_=123&lastEventId=")).await;
    let head = site.dev.http.head(site.dev.url(PATH)).send().await.unwrap();
    for (name, value) in [
        ("content-type", "text/event-stream; charset=utf-8"),
        ("cache-control", "no-cache, no-store, no-transform"),
        ("x-accel-buffering", "no"),
        ("x-content-type-options", "nosniff"),
        ("transfer-encoding", "chunked"),
    ] {
        assert_eq!(stream.headers[name], value);
        assert_eq!(head.headers()[name], value);
    }
    assert_eq!(stream.headers["connection"], "keep-alive");
    assert_eq!(site.dev.metric("tidegate_active_connections", "").await, 1.0);

    let mut retries = HashSet::new();
    for _ in 0..8 {
        retries.insert(site.dev.live(&format!("{PATH}/")).await.retry.unwrap());
    }
    assert!(retries.len() > 1 && retries.iter().all(|retry| (2000..=3000).contains(retry)), "{retries:?}");
}

#[tokio::test]
async fn topics_and_names_filter_live_and_replayed_events_alike() {
    let site = Site::start(ANONYMOUS).await;
    let cases = [
        ("", "1 2 3 4 5"),
        ("topic=default", "1"),
        ("topic=user.*", "2"),
        ("topic=user.>&topic=user.1", "2 3 4"),
        ("topic=*.*.cart", "3 4"),
        ("topic=caf%C3%A9", "5"),
        ("event=created", "2 4"),
        ("event=message&event=paid", "1 3 5"),
        ("topic=user.2.>&event=created", "4"),
    ];
    let mut streams = Vec::new();
    for (query, _) in cases {
        streams.push(site.dev.live(&format!("{PATH}?{query}")).await);
    }
    let events = [
        "",
        "topic=user.1&event=created",
        "topic=user.1.cart&event=paid",
        "topic=user.2.cart&event=created",
        "topic=café",
    ];
    for (data, query) in (1..).zip(events) {
        site.dev.publish(&format!("{PATH}?{query}"), &format!("{data}")).await;
    }
    for ((query, expected), mut live) in cases.into_iter().zip(streams) {
        let replayed = site.dev.subscribe(&format!("{PATH}?from=earliest&{query}")).await.replayed().await;
        assert_eq!(replayed.join(" "), expected, "{query}");
        for data in replayed {
            assert_eq!(live.next().await.data, data, "{query}");
        }
    }
}

#[tokio::test]
async fn a_snapshot_gives_each_topics_last_event_and_then_goes_live() {
    for retention in ["{}", "{maxEventsPerTopic: 1}"] {
        let site = Site::start(&format!("{ANONYMOUS}\nretention: {retention}")).await;
        assert!(site.dev.subscribe(&format!("{PATH}?from=snapshot")).await.replayed().await.is_empty());
        site.fill("old.one", [0]).await;
        site.fill("busy", 1..=3000).await;
        let entries = (0..400).map(|data| json!({"topic": format!("price.{}", data % 200), "data": 5000 + data}));
        site.dev.post(&format!("{PATH}/events")).json(&entries.collect::<Value>()).send().await.unwrap();

        let cold = site.gateway(&[]).await;
        for gateway in [&site.dev, &cold] {
            let snapshot =
                async |query| gateway.subscribe(&format!("{PATH}?from=snapshot{query}")).await.replayed().await;
            assert_eq!(snapshot("").await, numbers([0, 3000].into_iter().chain(5200..5400)));
            assert_eq!(snapshot("&topic=old.*&topic=price.7&topic=absent").await, numbers([0, 5207]));
        }
        let mut stream = cold.subscribe(&format!("{PATH}?from=snapshot&topic=busy")).await;
        assert_eq!(stream.replayed().await, ["3000"]);
        site.fill("busy", [3001]).await;
        assert_eq!(stream.next().await.data, "3001");
    }
}

#[tokio::test]
async fn data_arrives_as_published_and_can_forge_nothing() {
    let site = Site::start(ANONYMOUS).await;
    let (mut plain, mut wrapped) = (site.dev.live(PATH).await, site.dev.live(&format!("{PATH}?envelope=json")).await);
    for data in ["", "  spaced\n", "a\n\nid: 9\nevent: close\ndata: x\n\n", "one\r\ntwo\rthree", "\0 ✓"] {
        site.dev.publish(&format!("{PATH}?topic=eu&event=created"), data).await;
        assert_eq!(plain.expect("created").await.data, data.replace("\r\n", "\n").replace('\r', "\n"));
        let envelope = wrapped.expect("created").await.json();
        assert_eq!(
            envelope,
            json!({"topic": "eu", "event": "created", "data": data, "time": envelope["time"].as_str().unwrap()})
        );
    }

    let mut headers = HeaderMap::new();
    headers.insert("Sse-Event", "gap");
    let nats = site.nats.client().await;
    nats.request_with_headers("sse.shop.orders.raw.bytes", headers, vec![0xff, 0xfe].into()).await.unwrap();
    assert_eq!(plain.expect("app.gap").await.data, "//4=");
    let envelope = wrapped.next().await.json();
    assert_eq!([&envelope["topic"], &envelope["data"], &envelope["encoding"]], ["raw.bytes", "//4=", "base64"]);
}

#[tokio::test]
async fn a_heartbeat_moves_a_quiet_subscriber_along_in_either_mode() {
    let site = Site::start(&format!("{ANONYMOUS}\nheartbeat: {{interval: 1s}}")).await;
    let mut quiet = site.dev.subscribe(&format!("{PATH}?topic=quiet")).await;
    assert_eq!(quiet.expect("ready").await.json()["heartbeatMs"], 1000);
    site.fill("busy", 1..=5).await;
    while !quiet.last_id.starts_with("5-") {
        let event = within("a ping", quiet.try_next()).await.unwrap();
        assert_eq!((&*event.name, &*event.data), ("ping", "{}"));
    }

    site.edit(&format!("{ANONYMOUS}\nheartbeat: {{interval: 1100ms, mode: Comment}}\nretry: 9s")).await;
    assert_eq!(quiet.expect("ready").await.json()["heartbeatMs"], 1100);
    assert!(quiet.retry.unwrap() >= 9000);
    let mut raw = site.dev.get(&format!("{PATH}?topic=quiet")).send().await.unwrap();
    site.fill("busy", [6]).await;
    let mut text = String::new();
    while !text.contains(": ping\nid: 6-") {
        text += str::from_utf8(&within("a comment", raw.chunk()).await.unwrap().unwrap()).unwrap();
    }
    assert!(!text.contains("event: ping"), "{text}");
}

#[tokio::test]
async fn a_bad_request_is_told_its_cause() {
    let site = Site::start(ANONYMOUS).await;
    for (path, status, cause) in [
        (format!("{PATH}?topic=a..b"), 400, "empty segment"),
        (format!("{PATH}?topic=a%20b"), 400, "whitespace"),
        (format!("{PATH}?topic=%FF"), 400, "UTF-8"),
        (format!("{PATH}?topic={}", "x".repeat(256)), 400, "255 bytes"),
        (format!("{PATH}?{}", "topic=a&".repeat(65)), 400, "64 topic"),
        (format!("{PATH}?{}", "event=a&".repeat(65)), 400, "64 event"),
        (format!("{PATH}?from=start"), 400, "latest, earliest or snapshot"),
        (format!("{PATH}?envelope=xml"), 400, "must be json"),
        (format!("{PATH}/events?limit=1001"), 400, "1 to 1000"),
        (format!("{PATH}/events?wait=61s"), 400, "at most 60s"),
        (format!("{PATH}/events?wait=18446744073709551615s1000ms"), 400, "at most 60s"),
        (format!("{PATH}/revocations"), 405, "takes POST"),
        ("/channels/shop/order".to_owned(), 404, "no channel shop/order"),
        ("/channels/Shop/orders".to_owned(), 404, "lower-case"),
        ("/metrics".to_owned(), 404, "no route"),
    ] {
        let detail = refusal(site.dev.get(&path).header("accept", "text/event-stream"), status).await;
        assert!(detail.contains(cause), "{path}: {detail}");
    }
}

#[tokio::test]
async fn only_allowed_origins_can_read_events_and_any_can_read_a_refusal() {
    let cors =
        "cors: {allowedOrigins: ['https://App.example.com/', 'https://*.preview.example.com'], allowCredentials: true}";
    let site = Site::start(&format!("{ANONYMOUS}\n{cors}")).await;
    let ask = async |method, path: &str, origin: &str| {
        let request = site.dev.http.request(method, site.dev.url(path)).header("origin", origin);
        let answer = request.header("access-control-request-headers", "authorization").send().await.unwrap();
        let reads = answer.headers().get("access-control-allow-origin").is_some_and(|allowed| allowed == origin);
        assert_eq!(reads, answer.headers().contains_key("access-control-allow-credentials"));
        (answer.status().as_u16(), reads)
    };
    for origin in ["https://app.example.com", "https://pr-7.preview.example.com"] {
        assert_eq!(ask(Method::GET, PATH, origin).await, (200, true));
        assert_eq!(ask(Method::OPTIONS, PATH, origin).await, (204, true));
    }
    let stranger = "https://evilpreview.example.com";
    assert_eq!(ask(Method::GET, PATH, stranger).await, (200, false));
    assert_eq!(ask(Method::GET, &format!("{PATH}/events"), stranger).await, (200, false));
    assert_eq!(ask(Method::OPTIONS, PATH, stranger).await.0, 403);
    assert_eq!(ask(Method::OPTIONS, "/channels/no/such", stranger).await, (204, true));
    assert_eq!(ask(Method::GET, "/channels/no/such", stranger).await, (404, true));
}

#[tokio::test]
async fn a_page_on_another_origin_can_read_the_date_of_a_stream_and_a_poll() {
    let site = Site::start(&format!("{ANONYMOUS}\ncors: {{allowedOrigins: ['*']}}")).await;
    for path in [PATH, &format!("{PATH}/events")] {
        let answer = site.dev.get(path).header("origin", "https://app.example.com").send().await.unwrap();
        let dates: Vec<_> = answer.headers().get_all("date").iter().collect();
        assert!(matches!(dates[..], [date] if date.as_bytes().ends_with(b" GMT")), "{dates:?}");
        assert_eq!(answer.headers()["access-control-expose-headers"], "Date");
    }
}

#[tokio::test]
async fn a_clients_close_frees_its_socket_without_waiting_for_a_write() {
    let site = Site::start(&format!("{ANONYMOUS}\nheartbeat: {{interval: 1h}}")).await;
    let before = site.dev.process.descriptors();
    let mut sockets = Vec::new();
    for _ in 0..50 {
        let mut socket = TcpStream::connect(("127.0.0.1", site.dev.port)).await.unwrap();
        socket.write_all(format!("GET {PATH} HTTP/1.1\r\nHost: test\r\n\r\n").as_bytes()).await.unwrap();
        assert!(socket.read(&mut [0; 4096]).await.unwrap() > 0);
        sockets.push(socket.into_std().unwrap());
    }
    assert!(site.dev.process.descriptors() >= before + 50);
    // Half of them only stop sending.
    sockets.truncate(25);
    sockets.iter().for_each(|socket| socket.shutdown(std::net::Shutdown::Write).unwrap());
    eventually("the sockets are closed", async || site.dev.process.descriptors() <= before).await;
    assert_eq!(site.dev.metric("tidegate_disconnects_total", "client-closed").await, 50.0);
}

#[tokio::test]
async fn a_source_stream_is_served_under_its_subject_prefix() {
    let nats = crate::rig::NatsServer::start().await;
    nats.api("STREAM.CREATE.ORDERS", json!({"name": "ORDERS", "subjects": ["orders", "orders.>", "other.>"]})).await;
    let client = nats.client().await;
    let store = async |subject: &'static str, data: &'static str| client.request(subject, data.into()).await.unwrap();
    store("orders.eu", "1").await;
    store("other.secret", "2").await;
    let site = Site::with(nats, &format!("{ANONYMOUS}\nsource: {{stream: ORDERS, subjectPrefix: orders}}"), &[]).await;
    let mut stream = site.dev.subscribe(&format!("{PATH}?from=earliest")).await;
    assert_eq!(stream.replayed().await, ["1"]);
    store("other.secret", "3").await;
    store("orders.us", "4").await;
    assert_eq!(stream.next().await.data, "4");
    store("orders", "bare").await;
    assert_eq!(site.dev.subscribe(&format!("{PATH}?from=snapshot")).await.replayed().await, ["1", "4", "bare"]);
    assert!(refusal(site.dev.post(PATH).body("5"), 403).await.contains("no HTTP publishing"));
}

#[tokio::test]
async fn a_connection_serves_further_requests_after_its_stream_has_ended() {
    let site = Site::start(&format!("{ANONYMOUS}\nlimits: {{maxStreamAge: 1s}}")).await;
    let mut socket = TcpStream::connect(("127.0.0.1", site.dev.port)).await.unwrap();
    for connection in ["keep-alive", "keep-alive", "close"] {
        let request = format!("GET {PATH} HTTP/1.1\r\nHost: test\r\nConnection: {connection}\r\n\r\n");
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut answer = Vec::new();
        while !answer.ends_with(b"\r\n0\r\n\r\n") {
            assert!(within("more", socket.read_buf(&mut answer)).await.unwrap() > 0, "closed early");
        }
        let answer = String::from_utf8(answer).unwrap();
        assert!(answer.contains(&format!("connection: {connection}\r\n")) && answer.contains("max-age"), "{answer}");
    }
    assert_eq!(within("the close", socket.read(&mut [0])).await.unwrap(), 0);
}

#[tokio::test]
async fn snapshots_taken_together_on_a_busy_topic_each_end_with_its_last_event() {
    let site = Site::start(ANONYMOUS).await;
    site.dev.publish(PATH, "1").await;
    let publishing = async {
        for number in 2.. {
            site.dev.publish(PATH, &format!("{number}")).await;
        }
    };
    let snapshots = async || {
        for _ in 0..25 {
            let mut stream = site.dev.subscribe(&format!("{PATH}?from=snapshot&topic=default")).await;
            let last = stream.replayed().await.pop().unwrap();
            assert_eq!(stream.last_id.split_once('-').unwrap().0, last);
        }
    };
    tokio::select! {
        () = publishing => {}
        _ = futures_util::future::join_all((0..16).map(|_| snapshots())) => {}
    }
}
