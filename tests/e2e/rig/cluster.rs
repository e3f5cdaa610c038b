//! A real Kubernetes control plane: etcd and kube-apiserver, driven through kubectl.
//! There is no controller manager and no kubelet, so nothing is scheduled or garbage-collected.

use std::{
    fs::{self, File},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, Instant},
};

use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use super::free_port;

const ADMIN_TOKEN: &str = "admin-token";
const CRDS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../crds");

/// Runs both servers in `$1` until standard input closes. A static is never dropped and a test run may be killed,
/// but either way the kernel closes the pipe.
const SUPERVISOR: &str = r#"
cd "$1" || exit
etcd --data-dir etcd --unsafe-no-fsync --log-level warn \
  --listen-client-urls "$2" --advertise-client-urls "$2" --listen-peer-urls "$3" &
etcd=$!
kube-apiserver --etcd-servers "$2" --bind-address 127.0.0.1 --advertise-address 127.0.0.1 --secure-port "$4" \
  --endpoint-reconciler-type none --cert-dir certs --token-auth-file tokens.csv --authorization-mode RBAC \
  --service-account-issuer https://kubernetes.default.svc --service-account-key-file sa.key \
  --service-account-signing-key-file sa.key --service-cluster-ip-range 10.96.0.0/16 \
  --disable-admission-plugins ServiceAccount --audit-policy-file audit.json --audit-log-path audit.log &
api=$!
read -r _
kill -9 $api $etcd
wait
rm -rf "$1"
"#;

pub struct Cluster {
    folder: PathBuf,
    server: String,
    supervisor: Child,
}

impl Cluster {
    /// The cluster that tests share, a namespace each, with the CRDs installed.
    pub fn shared() -> &'static Cluster {
        static SHARED: LazyLock<Cluster> = LazyLock::new(|| {
            let cluster = Cluster::start();
            cluster.until_ok(&["apply", "--server-side", "-f", CRDS]);
            cluster.until_ok(&["get", "ssechannels,ssequotas"]);
            cluster
        });
        &SHARED
    }

    /// An empty cluster of the caller's own, which ends when dropped. It costs about 5 s and 300 MB.
    pub fn start() -> Cluster {
        let folder = tempfile::Builder::new().prefix("tidegate-cluster-").tempdir().unwrap().keep();
        let policy = json!({"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "omitStages": ["RequestReceived"],
            "rules": [{"level": "Metadata", "userGroups": ["system:serviceaccounts"]}]});
        fs::write(folder.join("audit.json"), policy.to_string()).unwrap();
        fs::write(folder.join("tokens.csv"), format!("{ADMIN_TOKEN},admin,1,system:masters\n")).unwrap();
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
        fs::write(folder.join("sa.key"), key.serialize_pem()).unwrap();

        let [client, peer, api] = [(); 3].map(|()| free_port());
        let log = File::create(folder.join("log")).unwrap();
        let supervisor = Command::new("sh")
            .args(["-c", SUPERVISOR, "sh"])
            .arg(&folder)
            .args([format!("http://127.0.0.1:{client}"), format!("http://127.0.0.1:{peer}"), api.to_string()])
            .stdin(Stdio::piped())
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .process_group(0)
            .spawn()
            .unwrap();
        let cluster = Cluster { folder, server: format!("https://127.0.0.1:{api}"), supervisor };
        cluster.write_kubeconfig(&cluster.kubeconfig(), ADMIN_TOKEN, "default");
        cluster.until_ok(&["get", "--raw", "/readyz"]);
        cluster
    }

    /// The administrator's kubeconfig, for `KUBECONFIG`.
    pub fn kubeconfig(&self) -> PathBuf {
        self.folder.join("admin.kubeconfig")
    }

    /// A kubeconfig with the rights of a service account that exists, and its namespace as the default.
    pub async fn kubeconfig_of(&self, namespace: &str, account: &str) -> PathBuf {
        let token = self.kubectl(&["create", "token", account, "-n", namespace]).await;
        let path = self.folder.join(format!("{namespace}.{account}.kubeconfig"));
        self.write_kubeconfig(&path, token.trim(), namespace);
        path
    }

    /// Creates a namespace that no other test has, whose name starts with `stem`.
    pub async fn namespace(&self, stem: &str) -> String {
        static NEXT: AtomicU32 = AtomicU32::new(1);
        let name = format!("{stem}-{}", NEXT.fetch_add(1, Ordering::Relaxed));
        self.kubectl(&["create", "namespace", &name]).await;
        name
    }

    /// Runs kubectl as the administrator: its output, or on failure what it complained of.
    pub async fn try_kubectl(&self, args: &[&str], input: &str) -> Result<String, String> {
        let mut command = tokio::process::Command::from(self.command(args));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        let mut child = command.spawn().expect("kubectl should be on PATH: `make test` installs it");
        let mut stdin = child.stdin.take().unwrap();
        let (_, output) =
            tokio::join!(async move { stdin.write_all(input.as_bytes()).await }, child.wait_with_output());
        let output = output.unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    pub async fn kubectl(&self, args: &[&str]) -> String {
        self.try_kubectl(args, "").await.unwrap_or_else(|error| panic!("kubectl {}: {error}", args.join(" ")))
    }

    pub async fn apply(&self, namespace: &str, manifests: &str) {
        let applied = self.try_kubectl(&["apply", "-n", namespace, "-f", "-"], manifests).await;
        applied.unwrap_or_else(|error| panic!("kubectl apply: {error}\n{manifests}"));
    }

    /// `what` is a kind, or `KIND/NAME`.
    pub async fn get(&self, namespace: &str, what: &str) -> Value {
        serde_json::from_str(&self.kubectl(&["get", what, "-n", namespace, "-o", "json"]).await).unwrap()
    }

    /// The audit log's record of every request that a service account has made so far.
    pub fn requests_by(&self, namespace: &str, account: &str) -> Vec<Value> {
        let user = format!("system:serviceaccount:{namespace}:{account}");
        let log = fs::read_to_string(self.folder.join("audit.log")).unwrap();
        let records = log.lines().filter(|line| line.contains(&user));
        let records = records.filter_map(|line| serde_json::from_str::<Value>(line).ok());
        records.filter(|record| record["user"]["username"] == user).collect()
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new("kubectl");
        command.env("KUBECONFIG", self.kubeconfig()).env("KUBECACHEDIR", self.folder.join("cache")).args(args);
        command
    }

    fn until_ok(&self, args: &[&str]) {
        let deadline = Instant::now() + Duration::from_secs(180);
        loop {
            let output = self.command(args).output().expect("kubectl should be on PATH: `make test` installs it");
            if output.status.success() {
                return;
            }
            assert!(
                Instant::now() < deadline,
                "kubectl {}: {}\n{}",
                args.join(" "),
                String::from_utf8_lossy(&output.stderr),
                fs::read_to_string(self.folder.join("log")).unwrap()
            );
            std::thread::sleep(Duration::from_millis(300));
        }
    }

    fn write_kubeconfig(&self, path: &Path, token: &str, namespace: &str) {
        let authority = self.folder.join("certs/apiserver.crt");
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "clusters": [{"name": "test", "cluster": {"server": self.server, "certificate-authority": authority}}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": namespace}}],
        });
        fs::write(path, config.to_string()).unwrap();
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // Waiting closes the supervisor's standard input first.
        let _ = self.supervisor.wait();
    }
}
