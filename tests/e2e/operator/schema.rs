//! The CRD on a real API server, and `tidegate check` held to the same verdicts.

use std::fs;

use serde_json::Value;
use tempfile::TempDir;

use super::stage::channel;
use crate::rig::{ANONYMOUS, Cluster, repository, tidegate};

/// A spec a line, as YAML with the outer braces left out. `access` is anonymous unless the line starts with it.
const GOOD: &str = r#"
retry: 500ms
retry: 1h30m
retention: {}
retention: null
retention: {maxAge: 7d, maxBytes: 1.5Gi, maxEvents: 100000, maxEventsPerTopic: 1, storage: Memory, replicas: 5}
retention: {maxAge: 100ms, maxBytes: 4096, deletionPolicy: Delete}
retention: {maxBytes: "4096", maxEvents: 1e5}
retention: {maxBytes: "1e6", maxAge: 1d12h}
retention: {maxBytes: 1Pi}
heartbeat: {interval: 1000ms, mode: Comment}
maintenance: {}
cors: {}
cors: {allowedOrigins: ["*"]}
cors: {allowedOrigins: ["HTTPS://App.Example.com:443/", "https://*.example.com"], allowCredentials: true}
cors: {allowedOrigins: ["http://localhost:*", "http://[::1]:*/", "https://*.example.com:*"], allowCredentials: true}
cors: {allowedOrigins: ["http://[::1]:3000", "capacitor://localhost", "https://bücher.example"]}
limits: {maxEventSize: 8Mi, maxSubscribers: 1, maxStreamsPerClient: 20, connectsPerMinute: 60, maxStreamAge: 1h}
publish: {tokenSecretRef: {name: a.b-c, key: TOKEN_1.txt}}
source: {stream: ORDERS, subjectPrefix: orders.eu}
access: {anonymous: false, jwt: {secretRef: {name: keys, key: hmac}}}
access: {jwt: {secretRef: {name: keys, key: hmac}, topics: [], topicsClaim: topics, cookie: __Host-session}}
access: {jwt: {secretRef: {name: keys, key: hmac}, topics: [news, "user.{sub}.>", "*.é", "team-{team}"]}}
access: {jwt: {jwksUrl: "https://id.example.com:8443/keys?v=2", audience: orders, issuer: "https://id.example.com"}}
access: {jwt: {publicKey: "-----BEGIN PUBLIC KEY-----\nAAAA", audience: orders}}
access: {jwt: {publicKey: "-----BEGIN CERTIFICATE-----\nAAAA", audiences: [a, b], audienceClaim: client_id}}
access: {jwt: {issuer: "https://id.example.com/realms/a@b/", audience: a, subjectClaim: oid, header: Cf-Access-Jwt-Assertion}}
access: {jwt: {secretRef: {name: keys, key: hmac}, issuer: us, topics: ["org.{https://example.com/org}", "{a.b}"]}}
access: {jwt: {secretRef: {name: keys, key: hmac}}}, revoke: {tokenSecretRef: {name: keys, key: revoke}}
access: {jwt: {secretRef: {name: keys, key: hmac}}}, presence: {topics: ["room.*", ">"], infoClaim: app.profile}
access: {callback: {service: {name: web, port: 8000, path: "/sse?v=2"}, cookies: [sessionid]}}, presence: {topics: [a]}
access: {anonymous: false, callback: {url: "https://app.example.com/sse", timeout: 30s, maxCalls: 4096}}
access: {jwt: {secretRef: {name: keys, key: hmac}}}, publish: {subscribers: {topics: ["typing.{org}.*"], perMinute: 1}}, transient: {topics: ["typing.>"]}
access: {callback: {url: "https://app.example.com"}}, publish: {subscribers: {}, tokenSecretRef: {name: keys, key: token}}, runs: {}
"#;

/// The field that both must name, then the spec.
const BAD: &str = r#"
access | access: null
access | access: {}
access | access: {anonymous: false}
anonymous | access: {anonymous: "true"}
access | access: {anonymous: true, jwt: {secretRef: {name: keys, key: hmac}}}
jwt | access: {jwt: {}}
jwt | access: {jwt: {secretRef: {name: keys, key: hmac}, jwksUrl: "https://id.example.com", audience: a}}
audience | access: {jwt: {jwksUrl: "https://id.example.com"}}
audience | access: {jwt: {jwksUrl: "https://id.example.com", audience: ""}}
audience | access: {jwt: {jwksUrl: "https://id.example.com", audience: 7}}
audience | access: {jwt: {jwksUrl: "https://id.example.com", audience: [a, b]}}
audience | access: {jwt: {issuer: "https://id.example.com"}}
audiences | access: {jwt: {issuer: "https://id.example.com", audiences: []}}
audiences | access: {jwt: {issuer: "https://id.example.com", audiences: a}}
audiences | access: {jwt: {issuer: "https://id.example.com", audiences: [a], audience: b}}
audienceClaim | access: {jwt: {secretRef: {name: keys, key: hmac}, audienceClaim: client_id}}
issuer | access: {jwt: {audience: a}}
issuer | access: {jwt: {issuer: id.example.com, audience: a}}
issuer | access: {jwt: {issuer: "http://localhost", audience: a}}
issuer | access: {jwt: {issuer: "https://ann@id.example.com", audience: a}}
issuer | access: {jwt: {issuer: "https://id.example.com/?a", audience: a}}
header | access: {jwt: {secretRef: {name: keys, key: hmac}, header: "X-Token:"}}
access | access: {anonymous: true, callback: {url: "https://app.example.com"}}
callback | access: {callback: {}}
callback | access: {callback: {url: "https://app.example.com", service: {name: web, port: 80, path: /}}}
url | access: {callback: {url: "http://web.shop.svc/sse"}}
name | access: {callback: {service: {name: web.other, port: 80, path: /}}}
port | access: {callback: {service: {name: web, port: 70000, path: /}}}
path | access: {callback: {service: {name: web, port: 80, path: "@example.com"}}}
cookies | access: {callback: {url: "https://app.example.com", cookies: ["a=b"]}}
timeout | access: {callback: {url: "https://app.example.com", timeout: 31s}}
timeout | access: {callback: {url: "https://app.example.com", timeout: 1d}}
maxCalls | access: {callback: {url: "https://app.example.com", maxCalls: 0}}
presence | presence: {topics: [a]}
infoClaim | access: {callback: {url: "https://app.example.com"}}, presence: {topics: [a], infoClaim: profile}
topics | access: {callback: {url: "https://app.example.com"}}, presence: {topics: []}
topics | access: {callback: {url: "https://app.example.com"}}, presence: {topics: ["room*"]}
revoke | revoke: {tokenSecretRef: {name: keys, key: revoke}}
jwksUrl | access: {jwt: {jwksUrl: "http://localhost/keys", audience: a}}
jwksUrl | access: {jwt: {jwksUrl: "https://ann:pw@id.example.com", audience: a}}
jwksUrl | access: {jwt: {jwksUrl: "https://id.example.com:70000", audience: a}}
publicKey | access: {jwt: {publicKey: "-----BEGIN PRIVATE KEY-----", audience: a}}
key | access: {jwt: {secretRef: {name: keys}}}
cookie | access: {jwt: {secretRef: {name: keys, key: hmac}, cookie: "a;b"}}
topics | access: {jwt: {secretRef: {name: keys, key: hmac}, topics: ["a..b"]}}
topics | access: {jwt: {secretRef: {name: keys, key: hmac}, topics: [">.a"]}}
topics | access: {jwt: {secretRef: {name: keys, key: hmac}, topics: ["user.{sub"]}}
topics | access: {jwt: {secretRef: {name: keys, key: hmac}, topics: ["a b"]}}
topics | access: {jwt: {secretRef: {name: keys, key: hmac}, topics: ["a\n"]}}
topics | access: {jwt: {secretRef: {name: keys, key: hmac}, topics: news}}
tokenSecretRef | publish: {}
subscribers | publish: {subscribers: {topics: [a]}}
topics | access: {jwt: {secretRef: {name: keys, key: hmac}}}, publish: {subscribers: {}}
topics | access: {jwt: {secretRef: {name: keys, key: hmac}}}, publish: {subscribers: {topics: []}}
topics | access: {jwt: {secretRef: {name: keys, key: hmac}}}, publish: {subscribers: {topics: ["a.{sub"]}}
topics | access: {callback: {url: "https://app.example.com"}}, publish: {subscribers: {topics: [a]}}
perMinute | access: {callback: {url: "https://app.example.com"}}, publish: {subscribers: {perMinute: 0}}
tokenSecretRef | access: {callback: {url: "https://app.example.com"}}, publish: {subscribers: {}}, runs: {}
transient | transient: {topics: [a]}
topics | publish: {tokenSecretRef: {name: keys, key: token}}, transient: {topics: []}
topics | publish: {tokenSecretRef: {name: keys, key: token}}, transient: {topics: [a, "typing.{org}.*"]}
topics | publish: {tokenSecretRef: {name: keys, key: token}}, transient: {topics: ["a*"]}
name | publish: {tokenSecretRef: {name: Keys, key: token}}
retension | retension: {}
maxage | retention: {maxage: 1h}
maxAge | retention: {maxAge: 99ms}
maxAge | retention: {maxAge: 3600}
maxAge | retention: {maxAge: 1.5h}
maxAge | retention: {maxAge: 1 hour}
maxAge | retention: {maxAge: ""}
maxBytes | retention: {maxBytes: 0}
maxBytes | retention: {maxBytes: -1}
maxBytes | retention: {maxBytes: 0Mi}
maxBytes | retention: {maxBytes: 64MB}
maxBytes | retention: {maxBytes: 64m}
maxBytes | retention: {maxBytes: 2Pi}
maxBytes | retention: {maxBytes: 1.5}
maxEvents | retention: {maxEvents: 0}
maxEvents | retention: {maxEvents: "10"}
maxEvents | retention: {maxEvents: 3000000000}
storage | retention: {storage: file}
storage | retention: {storage: {File: null}}
replicas | retention: {replicas: 6}
deletionPolicy | retention: {deletionPolicy: Keep}
retention | retention: []
source | source: {stream: ORDERS, subjectPrefix: orders}, retention: {}
source | source: {stream: ORDERS, subjectPrefix: orders}, publish: {tokenSecretRef: {name: keys, key: token}}
subjectPrefix | source: {stream: ORDERS}
subjectPrefix | source: {stream: ORDERS, subjectPrefix: "orders.>"}
stream | source: {stream: "A.B", subjectPrefix: orders}
source | source: [ORDERS, orders]
interval | heartbeat: {interval: 999ms}
mode | heartbeat: {mode: Ping}
retry | retry: 0s
retry | retry: -1s
retry | maintenance: {retry: soon}
maintenance | maintenance: true
allowCredentials | cors: {allowedOrigins: ["*"], allowCredentials: true}
allowedOrigins | cors: {allowedOrigins: [app.example.com]}
allowedOrigins | cors: {allowedOrigins: ["https://example.com/app"]}
allowedOrigins | cors: {allowedOrigins: ["https://a*.example.com"]}
allowedOrigins | cors: {allowedOrigins: ["http://localhost:3*"]}
allowedOrigins | cors: {allowedOrigins: ["http://*:*"]}
maxEventSize | limits: {maxEventSize: 9Mi}
maxStreamAge | limits: {maxStreamAge: 10ms}
"#;

struct Case {
    name: String,
    spec: String,
    /// `None` for a good manifest.
    fault: Option<&'static str>,
}

fn cases() -> Vec<Case> {
    let origins = |count| format!("cors: {{allowedOrigins: [{}]}}", "'https://a.example',".repeat(count));
    let topic =
        |length| format!("access: {{jwt: {{secretRef: {{name: a, key: b}}, topics: [{}]}}}}", "é".repeat(length));
    let good = GOOD.trim().lines().map(|spec| (None, spec.to_owned()));
    let bad = BAD.trim().lines().map(|line| line.split_once(" | ").unwrap()).map(|(at, spec)| (Some(at), spec.into()));
    let long =
        [(None, origins(64)), (Some("allowedOrigins"), origins(65)), (None, topic(127)), (Some("topics"), topic(128))];
    let specs = good.chain(bad).chain(long).enumerate().map(|(index, (fault, spec))| {
        let spec = if spec.starts_with("access") { spec } else { format!("{ANONYMOUS}, {spec}") };
        Case { name: format!("case-{index:03}"), spec, fault }
    });
    let names = [
        ("a".repeat(63), None),
        ("b".repeat(64), Some("name")),
        ("c.d".into(), Some("name")),
        ("E".into(), Some("name")),
    ];
    specs.chain(names.map(|(name, fault)| Case { name, spec: ANONYMOUS.to_owned(), fault })).collect()
}

#[tokio::test]
async fn check_and_the_api_server_give_the_same_verdicts_and_the_same_defaults() {
    let (cluster, folder, cases) = (Cluster::shared(), TempDir::new().unwrap(), cases());
    let namespace = cluster.namespace("schema").await;
    for Case { name, spec, .. } in &cases {
        let head = "apiVersion: tidegate.dev/v1alpha1\nkind: SseChannel";
        let manifest = format!("{head}\nmetadata: {{name: {name}}}\nspec: {{{spec}}}\n");
        fs::write(folder.path().join(format!("{name}.yaml")), manifest).unwrap();
    }
    let apply = ["apply", "-n", &namespace, "-f", folder.path().to_str().unwrap()];
    let theirs = cluster.try_kubectl(&apply, "").await.unwrap_err();
    let stored = cluster.get(&namespace, "sse").await["items"].take();
    let output = tidegate().arg("check").arg(folder.path()).output().unwrap();
    let ours = String::from_utf8(output.stderr).unwrap();
    let printed: Vec<Value> = serde_saphyr::from_multiple(str::from_utf8(&output.stdout).unwrap()).unwrap();

    let mut wrong = Vec::new();
    for Case { name, spec, fault } in &cases {
        let find =
            |all: &[Value]| all.iter().find(|one| one["metadata"]["name"] == *name).map(|one| one["spec"].clone());
        let (stored, mut printed) = (find(stored.as_array().unwrap()), find(&printed));
        // The server leaves an absent `retention` absent, since `source` excludes it.
        if let (Some(stored), Some(Value::Object(printed))) = (&stored, &mut printed) {
            printed.retain(|field, _| field != "retention" || stored[field].is_object());
        }
        let names = |complaints: &str, field| {
            let causes = complaints.lines().filter_map(|line| line.split_once(&format!("/{name}.yaml")));
            causes.into_iter().any(|(_, cause)| cause.contains(field))
        };
        let right = match fault {
            None => stored.is_some() && stored == printed,
            Some(field) => stored.is_none() && printed.is_none() && names(&theirs, field) && names(&ours, field),
        };
        if !right {
            wrong.push(format!("{name}: {spec}\n  the server stored {stored:?}\n  check printed {printed:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}\n\n{theirs}\n{ours}", wrong.join("\n"));
}

#[tokio::test]
async fn storage_and_source_cannot_change_later() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("edits").await;
    let manifest = |name, spec| channel(name, &format!("{ANONYMOUS}\n{spec}"));
    let (memory, source) = ("retention: {storage: Memory}", "source: {stream: A, subjectPrefix: a}");
    let first = [manifest("file", ""), manifest("memory", memory), manifest("source", source)];
    cluster.apply(&namespace, &first.concat()).await;
    for (name, spec, refusal) in [
        ("file", memory, Some("retention.storage can't change")),
        ("memory", "", Some("retention.storage can't change")),
        ("file", source, Some("source can't be added or removed")),
        ("source", "", Some("source can't be added or removed")),
        ("file", "retention: {storage: File, replicas: 3}", None),
        ("source", "source: {stream: B, subjectPrefix: b}", None),
    ] {
        match (cluster.try_kubectl(&["apply", "-n", &namespace, "-f", "-"], &manifest(name, spec)).await, refusal) {
            (Ok(_), None) => {}
            (Err(complaint), Some(refusal)) if complaint.contains(refusal) => {}
            (outcome, _) => panic!("{name} to {spec:?}: {outcome:?}"),
        }
    }
}

#[tokio::test]
async fn the_examples_apply_and_kubectl_explains_their_fields() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("examples").await;
    for name in ["notifications", "orders", "prices", "runs", "presence", "django/channel"] {
        let example = fs::read_to_string(repository().join(format!("examples/{name}.yaml"))).unwrap();
        cluster.apply(&namespace, &example.replace("namespace: shop", &format!("namespace: {namespace}"))).await;
    }
    assert_eq!(cluster.get(&namespace, "sse").await["items"].as_array().unwrap().len(), 6);
    let explained = cluster.kubectl(&["explain", "sse.spec.retention.maxAge"]).await;
    assert!(explained.contains("How long an event is kept."), "{explained}");
}
