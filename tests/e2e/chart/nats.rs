//! The bundled NATS: its users, their passwords, and its cluster.

use std::{collections::BTreeSet, fs};

use async_nats::{Client, ConnectError, ConnectErrorKind, ConnectOptions, Event};
use futures_util::StreamExt;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::{
    helm::{Objects, items, text},
    pod::Pod,
    release::Release,
};
use crate::rig::{Cluster, DEADLINE, TOKEN, eventually, repository, within};

const MEMBER: &str = "$KV.sse-members.x";

struct User {
    client: Client,
    complaints: mpsc::UnboundedReceiver<String>,
}

impl User {
    async fn sign_in(server: &Pod, name: &str, password: &str) -> Result<Self, ConnectError> {
        let (complain, complaints) = mpsc::unbounded_channel();
        let inbox = if name.starts_with("publisher") { "_INBOX".to_owned() } else { format!("_TIDEGATE.sse.{name}") };
        let options = ConnectOptions::with_user_and_password(name.to_owned(), password.to_owned());
        let options = options.custom_inbox_prefix(inbox).connection_timeout(DEADLINE).event_callback(move |event| {
            if let Event::ServerError(error) = event {
                let _ = complain.send(error.to_string().to_lowercase());
            }
            std::future::ready(())
        });
        Ok(Self { client: options.connect(format!("127.0.0.1:{}", server.port("client"))).await?, complaints })
    }

    async fn ask(&self, subject: &str, body: &str) -> Value {
        let answer = self.client.request(subject.to_owned(), body.to_owned().into()).await.unwrap();
        serde_json::from_slice(&answer.payload).unwrap()
    }

    async fn cannot_publish(&mut self, subject: &str) {
        self.client.publish(subject.to_owned(), "".into()).await.unwrap();
        self.is_refused(&format!("publish to \"{subject}\"")).await;
    }

    async fn cannot_subscribe(&mut self, subject: &str) {
        let _subscription = self.client.subscribe(subject.to_owned()).await.unwrap();
        self.is_refused(&format!("subscription to \"{subject}\"")).await;
    }

    async fn is_refused(&mut self, what: &str) {
        let complaint = within(&format!("the refusal of a {what}"), self.complaints.recv()).await.unwrap();
        assert!(complaint.contains(&format!("permissions violation for {}", what.to_lowercase())), "{complaint}");
    }
}

#[tokio::test]
async fn each_user_can_do_its_own_job_and_no_other() {
    let release = Release::prepare(Cluster::shared()).await;
    let namespace = &release.namespace;
    release.share(&format!("nats: {{publisherNamespaces: [{namespace}, other]}}\ngateway: {{replicas: 1}}")).await;
    let (pods, passwords) = (release.start_all().await, release.secret("tidegate-nats").await);
    let user = async |name: &str| User::sign_in(&pods.nats[0], name, &passwords[name]).await.unwrap();
    let path = release.channel(namespace, "orders").await;
    let (subject, stream) = (format!("sse.{namespace}.orders.eu"), format!("sse_{namespace}_orders"));
    let entry = format!("$KV.sse-catalog.{namespace}.orders");

    let anonymous = async_nats::connect(format!("127.0.0.1:{}", pods.nats[0].port("client"))).await.err();
    let mistaken = User::sign_in(&pods.nats[0], "operator", &passwords["gateway"]).await.err();
    for refusal in [anonymous, mistaken] {
        assert_eq!(refusal.unwrap().kind(), ConnectErrorKind::AuthorizationViolation);
    }

    let mut subscriber = pods.gateways[0].live(&path).await;
    for name in ["publisher".to_owned(), format!("publisher-{namespace}")] {
        let mut publisher = user(&name).await;
        // An acknowledgement goes wherever its publisher asks, but never into another account.
        publisher.client.publish_with_reply(subject.clone(), format!("{entry}-ack"), "first".into()).await.unwrap();
        assert_eq!(publisher.ask(&subject, &name).await["stream"], stream);
        assert_eq!([subscriber.next().await.data, subscriber.next().await.data], ["first", &name]);
        for forbidden in [&entry, "$KV.sse-revocations.x", MEMBER, "$JS.API.STREAM.MSG.GET.KV_sse-catalog"] {
            publisher.cannot_publish(forbidden).await;
        }
        publisher.cannot_publish(&format!("$JS.API.STREAM.PURGE.{stream}")).await;
        for forbidden in ["$KV.sse-catalog.>", "$KV.sse-members.>", "_TIDEGATE.>", "sse.>"] {
            publisher.cannot_subscribe(forbidden).await;
        }
    }
    user("publisher-other").await.cannot_publish(&subject).await;

    let mut gateway = user("gateway").await;
    for call in ["DELETE", "PURGE", "UPDATE", "MSG.DELETE"] {
        gateway.cannot_publish(&format!("$JS.API.STREAM.{call}.{stream}")).await;
    }
    gateway.cannot_publish(&entry).await;
    assert_eq!(gateway.ask(&format!("$JS.API.STREAM.INFO.{stream}"), "").await["state"]["messages"], 4);

    let mut operator = user("operator").await;
    operator.cannot_publish(&subject).await;
    operator.cannot_publish(MEMBER).await;
    let query = json!({"subjects_filter": format!("$KV.sse-catalog.{namespace}.>")}).to_string();
    let catalog = operator.ask("$JS.API.STREAM.INFO.KV_sse-catalog", &query).await;
    assert_eq!(catalog["state"]["subjects"], json!({entry: 1}));

    // The rest of what the product does must fit these permissions too.
    let gateway = &pods.gateways[0];
    assert_eq!(gateway.subscribe(&format!("{path}?from=snapshot")).await.replayed().await.len(), 1);
    let revocation = gateway.http.post(gateway.url("http", &format!("{path}/revocations"))).bearer_auth(TOKEN);
    assert_eq!(revocation.json(&json!({"subject": "ann", "for": "1h"})).send().await.unwrap().status(), 204);
    let transient = r#"--patch={"spec": {"transient": {"topics": ["typing"]}}}"#;
    release.cluster.kubectl(&["patch", "ssechannel/orders", "-n", namespace, "--type=merge", transient]).await;
    let peer = user("gateway").await;
    let relayed = peer.client.subscribe("_TIDEGATE.sse.gateway.transient").await.unwrap();
    let typing = || gateway.http.post(gateway.url("http", &format!("{path}?topic=typing"))).bearer_auth(TOKEN).send();
    eventually("the topic is transient", async || typing().await.unwrap().status() == 202).await;
    assert!(within("it is relayed", relayed.any(async |message| !message.payload.is_empty())).await);
    while subscriber.next().await.id.is_some() {}
    let deletes = r#"--patch={"spec": {"retention": {"deletionPolicy": "Delete"}}}"#;
    release.cluster.kubectl(&["patch", "ssechannel/orders", "-n", namespace, "--type=merge", deletes]).await;
    release.cluster.kubectl(&["delete", "ssechannel/orders", "-n", namespace, "--timeout=60s"]).await;
    subscriber.expect_reason("close", "channel-deleted").await;
    assert_eq!(operator.ask(&format!("$JS.API.STREAM.INFO.{stream}"), "").await["error"]["code"], 404);
    for pod in [gateway, &pods.operator] {
        assert!(!pod.process.log().to_lowercase().contains("violation"), "{} was refused something", pod.name);
    }
}

#[tokio::test]
async fn the_manual_lists_the_permissions_that_the_bundled_server_grants() {
    let objects = Objects::render("events", "{}").await;
    let config = text(&objects.get("ConfigMap", "tidegate-nats")["data"]["nats.conf"]);
    let manual = fs::read_to_string(repository().join("docs/nats.md")).unwrap();
    let quoted = |list: &str, mark: char| list.split(mark).skip(1).step_by(2).map(str::to_owned).collect::<Vec<_>>();
    for user in ["operator", "gateway"] {
        for verb in ["publish", "subscribe"] {
            let permissions = config.split_once(&format!("user: {user}\n")).unwrap().1;
            let granted = permissions.split_once(&format!("{verb}: [")).unwrap().1.split_once(']').unwrap().0;
            let start = format!("| {user} | {verb} | ");
            let cells = manual.lines().filter_map(|row| Some(row.strip_prefix(&start)?.split_once(" |")?.0));
            let listed: BTreeSet<_> = cells.flat_map(|cell| quoted(cell, '`')).collect();
            assert_eq!(listed, quoted(granted, '"').into_iter().collect(), "what the {user} may {verb}");
        }
    }
}

#[tokio::test]
async fn three_nodes_take_any_passwords() {
    let release = Release::prepare(Cluster::shared()).await;
    let awkward = "it's \"$HOME\" \\n #é {a: 1}";
    let passwords =
        json!({"operator": "123abc\n", "gateway": "true\r\n", "publisher": awkward, "route": "a/b+c@d:%=\n"});
    release.put_secret("passwords", passwords).await;
    release.share("nats: {replicas: 3, existingSecret: passwords, syncInterval: always, storage: {size: 1Gi}}").await;
    let pods = release.start_all().await;
    let path = release.channel(&release.namespace, "orders").await;
    pods.pass_an_event(&path, "three").await;
    User::sign_in(&pods.nats[1], "publisher", awkward).await.unwrap();
    let report = pods.nats[0].http.get(pods.nats[0].url("admin", "/jsz")).send().await.unwrap();
    let config = report.json::<Value>().await.unwrap()["config"].take();
    assert_eq!(json!([config["sync_always"], config["max_storage"]]), json!([true, (9_u64 << 30) / 10]));
    let server = pods.nats[0].http.get(pods.nats[0].url("admin", "/varz")).send().await.unwrap();
    assert_eq!(server.json::<Value>().await.unwrap()["gomemlimit"], (8_u64 << 30) / 10);

    let operator = User::sign_in(&pods.nats[0], "operator", "123abc").await.unwrap();
    let streams = operator.ask("$JS.API.STREAM.LIST", "").await;
    assert_eq!(items(&streams["streams"]).map(|stream| &stream["config"]["num_replicas"]).collect::<Vec<_>>(), [3; 4]);

    let refusal = release.try_share("nats: {replicas: 1, existingSecret: passwords}").await.unwrap_err();
    assert!(refusal.contains("nats.replicas is 3 in this release"), "{refusal}");
}

#[tokio::test]
async fn an_empty_password_stops_nats_and_names_its_user() {
    let release = Release::prepare(Cluster::shared()).await;
    release.put_secret("passwords", json!({"operator": "a", "gateway": "b", "publisher": "\n"})).await;
    release.share("nats: {existingSecret: passwords}").await;
    let mut nats = Pod::start(&release, &release.get("statefulset/tidegate-nats").await, 0).await;
    assert!(!nats.process.exit().await.success());
    assert_eq!(nats.process.log(), "the password of the NATS user publisher is empty\n");
}
