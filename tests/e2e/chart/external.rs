//! A release on a NATS of the user's own, with gateways that serve TLS.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use reqwest::{Certificate, Client, Version};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{
    helm::{Objects, items, output, text},
    release::Release,
};
use crate::rig::{Cluster, EventStream, NatsServer, TOKEN, tidegate};

/// The keys of a kubernetes.io/tls Secret.
fn issue(authority: &CertifiedIssuer<'_, KeyPair>) -> Value {
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, authority).unwrap();
    json!({"tls.crt": certificate.pem(), "tls.key": key.serialize_pem(), "ca.crt": authority.pem()})
}

#[tokio::test]
async fn an_external_nats_is_reached_with_passwords_and_mutual_tls() {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "authority");
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let (folder, server) = (TempDir::new().unwrap(), issue(&authority));
    let [certificate, key, ca] = ["tls.crt", "tls.key", "ca.crt"].map(|name| {
        fs::write(folder.path().join(name), text(&server[name])).unwrap();
        folder.path().join(name)
    });
    let nats = NatsServer::with_config(&format!(
        "tls {{cert_file: {certificate:?}, key_file: {key:?}, ca_file: {ca:?}, verify: true, timeout: 30}}\n\
         authorization {{users: [{{user: edge, password: one}}, {{user: control, password: two}}]}}"
    ))
    .await;

    let release = Release::prepare(Cluster::shared()).await;
    release.put_secret("edge", json!({"user": "edge", "password": "one"})).await;
    release.put_secret("control", json!({"user": "control", "password": "two\n"})).await;
    release.put_secret("certificate", issue(&authority)).await;
    let values = json!({
        "prefix": "own",
        "publicUrl": "https://events.example.com/",
        "gateway": {"replicas": 1, "tlsSecret": "certificate", "resources": {"limits": {"cpu": "2500m"}}},
        "externalNats": {
            "urls": [format!("tls://127.0.0.1:{}", nats.port)],
            "gateway": {"secret": "edge"},
            "operator": {"secret": "control"},
            "caSecret": "certificate",
            "clientCertSecret": "certificate",
        },
    });
    release.share(&values.to_string()).await;
    let pods = release.start_all().await;
    assert!(pods.nats.is_empty());
    assert_eq!(pods.gateways[0].environment["TIDEGATE_WORKERS"], "3");

    let path = release.channel(&release.namespace, "orders").await;
    let status = release.get("ssechannel/orders").await["status"].take();
    assert_eq!(status["url"], format!("https://events.example.com{path}"));
    assert_eq!(status["stream"], format!("own_{}_orders", release.namespace));

    let trusted = Certificate::from_pem(authority.pem().as_bytes()).unwrap();
    let client = Client::builder().no_proxy().tls_certs_only([trusted]).build().unwrap();
    let url = format!("https://127.0.0.1:{}{path}", pods.gateways[0].port("http"));
    let mut stream = EventStream::open(client.get(&url)).await;
    stream.expect("ready").await;
    let answer = client.post(&url).bearer_auth(TOKEN).body("over TLS").send().await.unwrap();
    assert_eq!((answer.status().as_u16(), answer.version()), (201, Version::HTTP_2));
    assert_eq!(stream.next().await.data, "over TLS");

    let probe = || tokio::process::Command::from(tidegate());
    let refusal = output(probe().args(["probe", &url, "--token", TOKEN, "--timeout=5"])).await.unwrap_err();
    assert!(refusal.contains("certificate"), "{refusal}");
    output(probe().args(["probe", &url, "--token", TOKEN, "--insecure"])).await.unwrap();
}

#[tokio::test]
async fn an_external_nats_is_reached_with_a_token() {
    let nats = NatsServer::with_config("authorization {token: s3cret}").await;
    let release = Release::prepare(Cluster::shared()).await;
    release.put_secret("login", json!({"token": "s3cret"})).await;
    let login = json!({"method": "token", "secret": "login"});
    let values = json!({
        "externalNats": {"urls": [nats.url()], "gateway": login, "operator": login},
        "gateway": {"replicas": 1, "maxConnections": 500, "maxConnectRate": 100, "trustedProxies": ["10.0.0.0/8", "::1"]},
        "operator": {"allowSources": ["shop:ORDERS", "shop:PRICES"]},
    });
    release.share(&values.to_string()).await;
    let pods = release.start_all().await;
    pods.pass_an_event(&release.channel(&release.namespace, "orders").await, "hello").await;
    let metrics = pods.gateways[0].http.get(pods.gateways[0].url("admin", "/metrics")).send().await.unwrap();
    assert!(metrics.text().await.unwrap().contains("\ntidegate_max_connections 500\n"));
}

#[tokio::test]
async fn a_credentials_file_is_mounted_where_its_variable_points() {
    let values = "externalNats: {urls: [nats.example.com], gateway: {method: creds, secret: login}}";
    let objects = Objects::render("events", values).await;
    let pod = &objects.get("Deployment", "tidegate-gateway")["spec"]["template"]["spec"];
    let (volume, mount) = (&pod["volumes"][0], &pod["containers"][0]["volumeMounts"][0]);
    assert_eq!((text(&volume["secret"]["secretName"]), &volume["name"]), ("login", &mount["name"]));
    let variable = items(&pod["containers"][0]["env"]).find(|variable| variable["name"] == "TIDEGATE_NATS_CREDS");
    assert_eq!(variable.unwrap()["value"], format!("{}/nats.creds", text(&mount["mountPath"])));
}

#[tokio::test]
async fn gateways_are_told_natss_memory_only_where_it_is_known() {
    for (values, memory) in [
        ("{}", Some("1073741824")),
        ("nats: {resources: {limits: {memory: 4G}}}", Some("4000000000")),
        ("externalNats: {urls: [nats.example.com], memory: 1.5Gi}", Some("1610612736")),
        ("externalNats: {urls: [nats.example.com]}", None),
    ] {
        let objects = Objects::render("events", values).await;
        let gateway = &objects.get("Deployment", "tidegate-gateway")["spec"]["template"]["spec"]["containers"][0];
        let variable = items(&gateway["env"]).find(|variable| variable["name"] == "TIDEGATE_NATS_MEMORY");
        assert_eq!(variable.map(|variable| text(&variable["value"])), memory, "{values}");
    }
}
