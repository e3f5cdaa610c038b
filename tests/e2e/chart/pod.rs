//! Does the kubelet's part: runs an installed pod's own command, environment and mounted files as a local process,
//! under its service account. Only paths and addresses are changed, to a temporary folder and to loopback ports.

use std::{collections::HashMap, env, fs, path::PathBuf, process::Command};

use reqwest::Client;
use serde_json::{Value, json};

use super::{
    helm::{items, selects, text},
    release::Release,
};
use crate::rig::{EventStream, Process, Released, TOKEN, eventually, gateway::json, http, process::binary};

pub struct Pod {
    pub name: String,
    pub process: Process,
    pub environment: HashMap<String, String>,
    pub http: Client,
    template: Value,
    ports: HashMap<String, u16>,
}

/// The pod that a Deployment's or a StatefulSet's controller would create.
pub fn manifest(workload: &Value, name: &str) -> Value {
    let mut pod = workload["spec"]["template"].clone();
    let claims = items(&workload["spec"]["volumeClaimTemplates"])
        .map(|claim| &claim["metadata"]["name"])
        .map(|claim| json!({"name": claim, "persistentVolumeClaim": {"claimName": format!("{}-{name}", text(claim))}}));
    pod["spec"]["volumes"] = items(&pod["spec"]["volumes"]).cloned().chain(claims).collect();
    (pod["apiVersion"], pod["kind"], pod["metadata"]["name"]) = (json!("v1"), json!("Pod"), json!(name));
    pod
}

/// Asks the API server, and so Pod Security, whether it would take the pod.
pub async fn admit(release: &Release<'_>, pod: &Value) -> Result<String, String> {
    let args = ["create", "--dry-run=server", "-n", &release.namespace, "-f", "-"];
    release.cluster.try_kubectl(&args, &pod.to_string()).await
}

impl Pod {
    pub(super) async fn start(release: &Release<'_>, workload: &Value, ordinal: u64) -> Self {
        let suffix = if workload["kind"] == "StatefulSet" { ordinal } else { fastrand::u32(..).into() };
        let name = format!("{}-{suffix}", text(&workload["metadata"]["name"]));
        let template = manifest(workload, &name);
        admit(release, &template).await.unwrap_or_else(|error| panic!("{name} isn't admitted: {error}"));
        let (spec, container) = (&template["spec"], &template["spec"]["containers"][0]);

        let mut changes = services(release, ordinal).await;
        let mut ports = HashMap::new();
        for port in items(&container["ports"]) {
            let local = release.port(&name, port["containerPort"].as_u64().unwrap());
            for host in ["127.0.0.1", "0.0.0.0"] {
                changes.push((format!("{host}:{}", port["containerPort"]), format!("127.0.0.1:{local}")));
            }
            ports.insert(text(&port["name"]).to_owned(), local);
        }
        let folder = |volume: &Value| release.disk.path().join(format!("{name}.{}", text(&volume["name"])));
        for mount in items(&container["volumeMounts"]) {
            changes.push((text(&mount["mountPath"]).to_owned(), folder(mount).display().to_string()));
        }
        let localize = |text: &str| {
            let text = changes.iter().fold(text.to_owned(), |text, (from, to)| text.replace(from, to));
            assert!(!text.contains(".svc") && !text.contains("0.0.0.0:"), "an address leads to no pod's port: {text}");
            text
        };

        for volume in items(&spec["volumes"]) {
            fs::create_dir_all(folder(volume)).unwrap();
            for (file, contents) in files(release, volume).await {
                fs::write(folder(volume).join(file), localize(&contents)).unwrap();
            }
        }
        let mut environment = variables(release, container, &name).await;
        environment.values_mut().for_each(|value| *value = localize(value));
        if spec["automountServiceAccountToken"] != false {
            let kubeconfig = release.cluster.kubeconfig_of(&release.namespace, text(&spec["serviceAccountName"])).await;
            environment.insert("KUBECONFIG".to_owned(), kubeconfig.display().to_string());
        }

        let mut words = items(&container["command"]).map(|word| localize(text(word)));
        let mut command =
            words.next().map_or_else(|| Command::new(entrypoint(text(&container["image"]))), Command::new);
        command.args(words).args(items(&container["args"]).map(|word| localize(text(word))));
        command.env_clear().env("PATH", env::var_os("PATH").unwrap()).env("HOME", release.disk.path());
        let process = Process::start(command.env("HOSTNAME", &name).envs(&environment));
        Self { name, process, environment, http: http(), template, ports }
    }

    pub(super) async fn wait_until_ready(&mut self) {
        for probe in ["startupProbe", "readinessProbe", "livenessProbe"] {
            let action = &self.template["spec"]["containers"][0][probe];
            let url = match (action.get("httpGet"), items(&action["exec"]["command"]).last()) {
                (Some(get), _) => self.url(text(&get["port"]), text(&get["path"])),
                (None, Some(url)) => self.url("admin", text(url).strip_prefix("http://127.0.0.1:8222").unwrap()),
                (None, None) => continue,
            };
            eventually(&format!("{} passes its {probe}", self.name), async || {
                assert!(self.process.is_running(), "{} has exited", self.name);
                self.http.get(&url).send().await.is_ok_and(|answer| answer.status() == 200)
            })
            .await;
        }
    }

    pub fn port(&self, name: &str) -> u16 {
        self.ports[name]
    }

    pub fn url(&self, port: &str, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port(port))
    }

    pub async fn publish(&self, path: &str, data: &str) {
        let request = self.http.post(self.url("http", path)).bearer_auth(TOKEN).body(data.to_owned());
        json(request.send().await.unwrap(), 201).await;
    }

    pub async fn subscribe(&self, path: &str) -> EventStream {
        EventStream::open(self.http.get(self.url("http", path))).await
    }

    pub async fn live(&self, path: &str) -> EventStream {
        let mut stream = self.subscribe(path).await;
        stream.expect("ready").await;
        stream
    }
}

/// An image that is named after a release has its binary, and any other has this checkout's.
fn entrypoint(image: &str) -> PathBuf {
    Released::ALL.into_iter().find(|release| image.starts_with(release.name())).map_or_else(binary, Released::binary)
}

/// The cluster's names for the StatefulSets' pods, each with its local address. A plain Service leads to the pod of
/// this `ordinal`, so that clients spread out.
async fn services(release: &Release<'_>, ordinal: u64) -> Vec<(String, String)> {
    let (objects, mut names) = (release.get("services,statefulsets").await, Vec::new());
    let of_kind = |kind| items(&objects["items"]).filter(move |object| object["kind"] == kind);
    for (set, service) in of_kind("StatefulSet").flat_map(|set| of_kind("Service").map(move |service| (set, service))) {
        let (template, port) = (&set["spec"]["template"], &service["spec"]["ports"][0]);
        if !selects(&service["spec"]["selector"], &template["metadata"]["labels"]) {
            continue;
        }
        let target = items(&template["spec"]["containers"][0]["ports"]).find(|own| own["name"] == port["targetPort"]);
        let pod = |ordinal| format!("{}-{ordinal}", text(&set["metadata"]["name"]));
        let local = |ordinal| release.port(&pod(ordinal), target.unwrap()["containerPort"].as_u64().unwrap());
        let address = format!("{}.{}.svc:{}", text(&service["metadata"]["name"]), release.namespace, port["port"]);
        let replicas = set["spec"]["replicas"].as_u64().unwrap();
        if set["spec"]["serviceName"] == service["metadata"]["name"] {
            names.extend((0..replicas).map(|n| (format!("{}.{address}", pod(n)), format!("127.0.0.1:{}", local(n)))));
        } else {
            names.push((address, format!("127.0.0.1:{}", local(ordinal % replicas))));
        }
    }
    names
}

/// A claimed volume brings no files, and keeps those that it has.
async fn files(release: &Release<'_>, volume: &Value) -> HashMap<String, String> {
    if let Some(name) = volume["configMap"]["name"].as_str() {
        serde_json::from_value(release.get(&format!("configmap/{name}")).await["data"].take()).unwrap()
    } else if let Some(name) = volume["secret"]["secretName"].as_str() {
        let secret = release.secret(name).await;
        let Some(chosen) = volume["secret"]["items"].as_array() else { return secret };
        chosen.iter().map(|item| (text(&item["path"]).to_owned(), secret[text(&item["key"])].clone())).collect()
    } else {
        HashMap::new()
    }
}

async fn variables(release: &Release<'_>, container: &Value, pod: &str) -> HashMap<String, String> {
    let mut variables = HashMap::<String, String>::new();
    for variable in items(&container["env"]) {
        let source = &variable["valueFrom"];
        let value = if let Some(value) = variable["value"].as_str() {
            variables.iter().fold(value.to_owned(), |text, (name, value)| text.replace(&format!("$({name})"), value))
        } else if let Some(key) = source.get("secretKeyRef") {
            release.secret(text(&key["name"])).await[text(&key["key"])].clone()
        } else if let Some(key) = source.get("configMapKeyRef") {
            text(&release.get(&format!("configmap/{}", text(&key["name"]))).await["data"][text(&key["key"])]).to_owned()
        } else if let Some(field) = source.get("resourceFieldRef") {
            let (bound, resource) = text(&field["resource"]).split_once('.').unwrap();
            rounded_up(text(&container["resources"][bound][resource])).to_string()
        } else {
            assert_eq!(source["fieldRef"]["fieldPath"], "metadata.name");
            pod.to_owned()
        };
        variables.insert(text(&variable["name"]).to_owned(), value);
    }
    variables
}

fn rounded_up(quantity: &str) -> u64 {
    let (digits, unit) = quantity.split_at(quantity.find(char::is_alphabetic).unwrap_or(quantity.len()));
    let number: u64 = digits.parse().unwrap();
    match unit {
        "m" => number.div_ceil(1000),
        "" => number,
        "Mi" => number << 20,
        "Gi" => number << 30,
        _ => panic!("{quantity} has an unknown unit"),
    }
}
