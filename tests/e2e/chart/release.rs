//! A release named `tidegate`, in a namespace that enforces the restricted Pod Security Standard.

use std::{cell::RefCell, collections::HashMap, path::Path};

use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::future::join_all;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{
    helm::{chart, helm, items, text},
    pod::Pod,
};
use crate::rig::{Cluster, TOKEN, eventually, free_port};

pub struct Release<'a> {
    pub cluster: &'a Cluster,
    pub namespace: String,
    /// Holds the pods' volumes.
    pub(super) disk: TempDir,
    ports: RefCell<HashMap<(String, u64), u16>>,
}

/// Every pod of a release, ready.
pub struct Pods {
    pub gateways: Vec<Pod>,
    pub operator: Pod,
    pub nats: Vec<Pod>,
}

impl<'a> Release<'a> {
    /// Makes the namespace, and installs nothing yet.
    pub async fn prepare(cluster: &'a Cluster) -> Self {
        let namespace = cluster.namespace("chart").await;
        cluster.kubectl(&["label", "namespace", &namespace, "pod-security.kubernetes.io/enforce=restricted"]).await;
        Self { cluster, namespace, disk: TempDir::new().unwrap(), ports: RefCell::default() }
    }

    pub async fn helm(&self, args: &[&str], values: Option<&str>) -> Result<String, String> {
        helm(Some(&self.cluster.kubeconfig()), &[args, &["--namespace", &self.namespace]].concat(), values).await
    }

    /// Installs or upgrades on a cluster that others use: with no CRD, and for its own namespace alone.
    pub async fn try_share(&self, values: &str) -> Result<String, String> {
        self.try_share_chart(&chart(), values).await
    }

    pub async fn try_share_chart(&self, chart: &Path, values: &str) -> Result<String, String> {
        let only = format!("--set=operator.namespaces={{{}}}", self.namespace);
        let args = ["upgrade", "--install", "tidegate", chart.to_str().unwrap(), "--set=crds.install=false", &only];
        self.helm(&args, Some(values)).await
    }

    pub async fn share(&self, values: &str) {
        self.try_share(values).await.unwrap_or_else(|error| panic!("helm: {error}"));
    }

    pub async fn get(&self, what: &str) -> Value {
        self.cluster.get(&self.namespace, what).await
    }

    pub async fn secret(&self, name: &str) -> HashMap<String, String> {
        let secret = self.get(&format!("secret/{name}")).await;
        let decode = |value| String::from_utf8(BASE64_STANDARD.decode(text(value)).unwrap()).unwrap();
        secret["data"].as_object().unwrap().iter().map(|(key, value)| (key.clone(), decode(value))).collect()
    }

    pub async fn put_secret(&self, name: &str, strings: Value) {
        let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": strings});
        self.cluster.apply(&self.namespace, &secret.to_string()).await;
    }

    /// The loopback port that stands for one of a pod's. It outlasts the pod's restarts.
    pub(super) fn port(&self, pod: &str, port: u64) -> u16 {
        *self.ports.borrow_mut().entry((pod.to_owned(), port)).or_insert_with(free_port)
    }

    /// Runs as many pods as `KIND/NAME` asks for, and waits until their probes pass.
    pub async fn start(&self, workload: &str) -> Vec<Pod> {
        let workload = self.get(workload).await;
        let replicas = 0..workload["spec"]["replicas"].as_u64().unwrap();
        let mut pods = join_all(replicas.map(|ordinal| Pod::start(self, &workload, ordinal))).await;
        for pod in &mut pods {
            pod.wait_until_ready().await;
        }
        pods
    }

    pub async fn start_all(&self) -> Pods {
        let bundled = items(&self.get("statefulsets").await["items"]).count() > 0;
        let nats = if bundled { self.start("statefulset/tidegate-nats").await } else { Vec::new() };
        // Neither may depend on the other coming first.
        let (gateways, mut operators) =
            tokio::join!(self.start("deployment/tidegate-gateway"), self.start("deployment/tidegate-operator"));
        Pods { gateways, operator: operators.remove(0), nats }
    }

    /// Applies a channel whose publish token is [`TOKEN`], waits until it is Ready, and gives its path.
    pub async fn channel(&self, namespace: &str, name: &str) -> String {
        let manifests = format!(
            "apiVersion: v1\nkind: Secret\nmetadata: {{name: {name}}}\nstringData: {{token: {TOKEN}}}\n---\n\
             apiVersion: tidegate.dev/v1alpha1\nkind: SseChannel\nmetadata: {{name: {name}}}\n\
             spec: {{access: {{anonymous: true}}, publish: {{tokenSecretRef: {{name: {name}, key: token}}}}}}"
        );
        self.cluster.apply(namespace, &manifests).await;
        let status = async || self.cluster.get(namespace, &format!("ssechannel/{name}")).await["status"].take();
        let is_ready = |condition: &Value| condition["type"] == "Ready" && condition["status"] == "True";
        eventually("the channel is Ready", async || items(&status().await["conditions"]).any(is_ready)).await;
        text(&status().await["path"]).to_owned()
    }
}

impl Pods {
    /// Publishes through the first gateway, and expects the event from the last.
    pub async fn pass_an_event(&self, path: &str, data: &str) {
        let mut stream = self.gateways.last().unwrap().live(path).await;
        self.gateways[0].publish(path, data).await;
        assert_eq!(stream.next().await.data, data);
    }
}
