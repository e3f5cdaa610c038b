//! What an operator test stands on: a namespace of the shared cluster, a service account and a nats-server.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::{Value, json};

use crate::rig::{Cluster, Gateway, NatsServer, Process, TOKEN, eventually, free_port, http, site::HMAC, tidegate};

const ACCOUNT: &str = "operator";
/// An anonymous channel that takes publishes with the token in the Secret `keys`.
pub const OPEN: &str = "access: {anonymous: true}\npublish: {tokenSecretRef: {name: keys, key: token}}";

/// `spec` is YAML.
pub fn channel(name: &str, spec: &str) -> String {
    let spec: Value = serde_saphyr::from_str(spec).unwrap();
    let (version, metadata) = ("tidegate.dev/v1alpha1", json!({"name": name}));
    format!("{}\n", json!({"apiVersion": version, "kind": "SseChannel", "metadata": metadata, "spec": spec}))
}

/// `spec` is YAML, without its outer braces.
pub fn quota(name: &str, spec: &str) -> String {
    let spec: Value = serde_saphyr::from_str(&format!("{{{spec}}}")).unwrap();
    let (version, metadata) = ("tidegate.dev/v1alpha1", json!({"name": name}));
    format!("{}\n", json!({"apiVersion": version, "kind": "SseQuota", "metadata": metadata, "spec": spec}))
}

pub fn secret(name: &str, strings: Value) -> String {
    format!("{}\n", json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": strings}))
}

/// Lets the account of the namespace `home` work in the namespace that these are applied to.
pub fn rights(home: &str) -> String {
    format!(
        "
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{name: operator}}
rules:
  - {{apiGroups: [tidegate.dev], resources: [ssechannels], verbs: [list, watch, patch]}}
  - {{apiGroups: [tidegate.dev], resources: [ssequotas], verbs: [list, watch]}}
  - {{apiGroups: [tidegate.dev], resources: [ssechannels/status, ssequotas/status], verbs: [patch]}}
  - {{apiGroups: [''], resources: [secrets], verbs: [get, list, watch]}}
  - {{apiGroups: [''], resources: [namespaces], verbs: [get]}}
  - {{apiGroups: [events.k8s.io], resources: [events], verbs: [create]}}
  - {{apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, patch]}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{name: operator}}
roleRef: {{apiGroup: rbac.authorization.k8s.io, kind: Role, name: operator}}
subjects: [{{kind: ServiceAccount, name: {ACCOUNT}, namespace: {home}}}]
---
apiVersion: v1
kind: ServiceAccount
metadata: {{name: {ACCOUNT}}}
"
    )
}

pub fn condition<'a>(channel: &'a Value, kind: &str) -> &'a Value {
    let mut conditions = channel["status"]["conditions"].as_array().into_iter().flatten();
    conditions.find(|condition| condition["type"] == kind).unwrap_or(&Value::Null)
}

/// A namespace, through kubectl.
pub struct Tenant<'a> {
    pub cluster: &'a Cluster,
    pub namespace: String,
}

impl Tenant<'_> {
    pub async fn kubectl(&self, command: &str) -> String {
        let args: Vec<_> = ["-n", &self.namespace].into_iter().chain(command.split(' ')).collect();
        self.cluster.kubectl(&args).await
    }

    pub async fn apply(&self, manifests: &str) {
        self.cluster.apply(&self.namespace, manifests).await;
    }

    pub async fn get(&self, name: &str) -> Value {
        self.cluster.get(&self.namespace, &format!("sse/{name}")).await
    }

    pub async fn wait_until_ready(&self, name: &str) {
        self.kubectl(&format!("wait --for=condition=Ready --timeout=90s sse {name}")).await;
    }

    /// Applies a channel and waits until it is Ready.
    pub async fn serve(&self, name: &str, spec: &str) {
        self.apply(&channel(name, spec)).await;
        self.wait_until_ready(name).await;
    }

    /// Waits until `kind` is the one condition that is true, for this reason, and gives its message.
    pub async fn reaches(&self, name: &str, kind: &str, reason: &str) -> String {
        let mut found = Value::Null;
        eventually(&format!("{name} is {kind} for {reason}"), async || {
            found = self.get(name).await;
            let is_current = found["status"]["observedGeneration"] == found["metadata"]["generation"];
            is_current && condition(&found, kind)["reason"] == reason
        })
        .await;
        for other in ["Ready", "Reconciling", "Stalled"] {
            assert_eq!(condition(&found, other)["status"], if other == kind { "True" } else { "False" }, "{found}");
        }
        condition(&found, kind)["message"].as_str().unwrap().to_owned()
    }

    pub async fn delete(&self, name: &str) {
        self.kubectl(&format!("delete --timeout=60s sse {name}")).await;
    }

    pub fn path(&self, name: &str) -> String {
        format!("/channels/{}/{name}", self.namespace)
    }

    pub fn stream(&self, name: &str) -> String {
        format!("sse_{}_{name}", self.namespace)
    }
}

pub struct Stage {
    pub shop: Tenant<'static>,
    pub nats: NatsServer,
    pub kubeconfig: PathBuf,
}

impl Stage {
    /// The namespace has the Secret `keys`, with `token` and `hmac`.
    pub async fn new() -> Self {
        Self::on(NatsServer::start().await).await
    }

    pub async fn on(nats: NatsServer) -> Self {
        let cluster = Cluster::shared();
        let shop = Tenant { cluster, namespace: cluster.namespace("shop").await };
        let keys = secret("keys", json!({"token": TOKEN, "hmac": HMAC}));
        shop.apply(&format!("{}---\n{keys}", rights(&shop.namespace))).await;
        let kubeconfig = cluster.kubeconfig_of(&shop.namespace, ACCOUNT).await;
        Self { shop, nats, kubeconfig }
    }

    /// With an operator that leads, and a gateway that is ready.
    pub async fn running() -> (Self, Operator, Gateway) {
        Self::running_on(NatsServer::start().await).await
    }

    pub async fn running_on(nats: NatsServer) -> (Self, Operator, Gateway) {
        let stage = Self::on(nats).await;
        let (operator, gateway) = (stage.operator(&[]), stage.gateway().await);
        (stage, operator, gateway)
    }

    pub fn operator(&self, flags: &[&str]) -> Operator {
        Operator::spawn(&self.kubeconfig, &self.nats, &[&["--namespaces", &self.shop.namespace], flags].concat())
    }

    pub async fn gateway(&self) -> Gateway {
        Gateway::start(&self.nats.url(), &["--workers", "1"]).await
    }

    /// The stream's configuration, or null if there is no such stream.
    pub async fn config(&self, stream: &str) -> Value {
        self.nats.try_api(&format!("STREAM.INFO.{stream}"), Value::Null).await["config"].take()
    }

    /// The audit log's records of the operators' requests, but for those of their election.
    pub fn requests(&self) -> Vec<Value> {
        let mut requests = self.shop.cluster.requests_by(&self.shop.namespace, ACCOUNT);
        requests.retain(|request| request["objectRef"]["resource"] != "leases");
        requests
    }
}

pub struct Operator {
    pub process: Process,
    pub admin_port: u16,
}

impl Operator {
    pub fn command(kubeconfig: &Path, nats: &NatsServer, admin_port: u16) -> Command {
        let mut command = tidegate();
        command.env("KUBECONFIG", kubeconfig).env_remove("KUBERNETES_SERVICE_HOST");
        command.args(["operator", "--nats-url", &nats.url(), &format!("--admin-listen=127.0.0.1:{admin_port}")]);
        command
    }

    pub fn spawn(kubeconfig: &Path, nats: &NatsServer, flags: &[&str]) -> Self {
        let admin_port = free_port();
        Self { process: Process::start(Self::command(kubeconfig, nats, admin_port).args(flags)), admin_port }
    }

    /// The status and the body, once the admin port listens.
    pub async fn admin(&self, path: &str) -> (u16, String) {
        let mut answer = None;
        eventually("the operator listens", async || {
            answer = http().get(format!("http://127.0.0.1:{}{path}", self.admin_port)).send().await.ok();
            answer.is_some()
        })
        .await;
        let answer = answer.unwrap();
        (answer.status().as_u16(), answer.text().await.unwrap())
    }

    /// `series` is a name with its labels.
    pub async fn metric(&self, series: &str) -> Option<f64> {
        let (_, metrics) = self.admin("/metrics").await;
        metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    pub async fn leads(&self) -> bool {
        self.metric("tidegate_operator_leader").await.unwrap() == 1.0
    }
}

/// The status of a request that opens no stream.
pub async fn status(gateway: &Gateway, path: &str) -> u16 {
    gateway.get(&format!("{path}/events")).send().await.unwrap().status().as_u16()
}
