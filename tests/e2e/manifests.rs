//! `tidegate check` on manifests as people save them. `tidegate dev` reads files through the same code.

use std::{
    fs,
    io::{Seek, Write},
    path::Path,
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::rig::{repository, tidegate};

const CHANNEL: &str = "\
apiVersion: tidegate.dev/v1alpha1
kind: SseChannel
metadata:
  name: orders
  namespace: shop
spec:
  access:
    jwt:
      secretRef: {name: keys, key: hmac}
      topics:
        - café.>
";
const SECRET: &str = "apiVersion: v1\nkind: Secret\nmetadata: {name: keys, namespace: shop}\n";
const OTHER_KIND: &str = "apiVersion: apps/v1\nkind: Deployment\nmetadata: {name: orders}\nspec: {replicas: 2}\n";

#[derive(Debug, PartialEq)]
struct Checked {
    passed: bool,
    printed: String,
    complaints: String,
}

fn check_paths(folder: &Path, paths: &[&str], input: &[u8]) -> Checked {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input).and_then(|()| stdin.rewind()).unwrap();
    let output = tidegate().current_dir(folder).arg("check").args(paths).stdin(stdin).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Checked { passed: output.status.success(), printed: text(output.stdout), complaints: text(output.stderr) }
}

fn check(bytes: impl AsRef<[u8]>) -> Checked {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("orders.yaml"), bytes).unwrap();
    check_paths(folder.path(), &["orders.yaml"], b"")
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn a_channel_is_printed_with_its_defaults_in_a_form_that_reads_back_the_same() {
    let checked = check(CHANNEL);
    assert_eq!((checked.passed, checked.complaints.as_str()), (true, ""));
    let expected = json!({
        "access": {"jwt": {"secretRef": {"name": "keys", "key": "hmac"}, "topics": ["café.>"]}},
        "retention": {"maxAge": "1h", "maxBytes": "64Mi", "storage": "File", "deletionPolicy": "Retain"},
        "heartbeat": {"interval": "15s", "mode": "Event"},
        "retry": "2s",
        "limits": {"maxEventSize": "256Ki"},
    });
    assert_eq!(serde_saphyr::from_str::<Value>(&checked.printed).unwrap()["spec"], expected);
    assert_eq!(check(&checked.printed), checked);
}

#[test]
fn however_a_manifest_was_saved_it_reads_as_the_clean_one() {
    let (clean, object) = (check(CHANNEL), serde_saphyr::from_str::<Value>(CHANNEL).unwrap());
    let other: Value = serde_saphyr::from_str(OTHER_KIND).unwrap();
    let windows = format!("\u{feff}{}", CHANNEL.replace('\n', "\r\n"));
    let mut exported = object.clone();
    exported["metadata"]["uid"] = json!("7c9e6679");
    exported["metadata"]["creationTimestamp"] = json!("2026-01-02T03:04:05Z");
    exported["status"] = json!({"observedGeneration": 3});
    let forms: [(&str, Vec<u8>); 13] = [
        ("a byte-order mark and CRLF", windows.clone().into()),
        ("UTF-16LE", utf16(&windows, u16::to_le_bytes)),
        ("UTF-16BE", utf16(&windows, u16::to_be_bytes)),
        ("CR", CHANNEL.replace('\n', "\r").into()),
        ("no last newline", CHANNEL.trim_end().into()),
        ("trailing spaces", CHANNEL.replace('\n', "  \n").into()),
        ("empty documents", format!("---\n# Source: empty.yaml\n---\n{CHANNEL}---\n\n").into()),
        ("other kinds", format!("{OTHER_KIND}---\n{CHANNEL}---\n{SECRET}stringData: {{hmac: key}}").into()),
        ("files joined with their marks", format!("\u{feff}{OTHER_KIND}---\n{windows}").into()),
        ("JSON with tabs", serde_json::to_string_pretty(&object).unwrap().replace("  ", "\t").into()),
        ("JSON objects in a row", format!("{other}\n{object}\n").into()),
        ("a List", json!({"apiVersion": "v1", "kind": "List", "items": [other, object]}).to_string().into()),
        ("from kubectl get", exported.to_string().into()),
    ];
    assert!(clean.printed.contains("café.>"), "{clean:?}");
    for (form, bytes) in forms {
        assert_eq!(check(bytes), clean, "{form}");
    }
    assert_eq!(check_paths(repository(), &["-"], windows.as_bytes()), clean);
}

#[test]
fn a_fault_is_reported_with_its_file_and_its_place() {
    let latin1 = CHANNEL.chars().map(|character| character as u8).collect();
    let faults: [(Vec<u8>, &str); 16] = [
        (
            format!("{CHANNEL}      audience: [a, b]").into(),
            "audience: must be one value: for any one of several, write audiences",
        ),
        (format!("{CHANNEL}      audiences: a").into(), "spec.access.jwt.audiences: must be a list"),
        (format!("{CHANNEL}      issuer: [a, b]").into(), "spec.access.jwt.issuer: must be one value, and not a list"),
        (format!("{CHANNEL}  retension: {{}}").into(), "SseChannel shop/orders: spec.retension: unknown field"),
        (CHANNEL.replace("café.>", "a..b").into(), "spec.access.jwt.topics[0]: \"a..b\" must be a topic pattern"),
        (format!("{CHANNEL}  retry: 2000").into(), "spec.retry: 2000 must be a duration"),
        (CHANNEL.replace("SseChannel", "SSEChannel").into(), "kind: must be SseChannel"),
        (CHANNEL.replace("v1alpha1", "v1").into(), "apiVersion: must be tidegate.dev/v1alpha1"),
        (CHANNEL.replace("namespace:", "namspace:").into(), "metadata.namspace: unknown field"),
        (CHANNEL.replace("name: orders", "name: my_orders").into(), "metadata.name: \"my_orders\" must be"),
        (CHANNEL.replace("  access", "\taccess").into(), "line 7"),
        (format!("{CHANNEL}  access: {{anonymous: true}}").into(), "line 12"),
        (latin1, "line 11 is not valid UTF-8"),
        (utf16(OTHER_KIND, u16::to_le_bytes), "if it is UTF-16"),
        (format!("{CHANNEL}---\nname: value").into(), "document 2: kind: is required"),
        (vec![b'#'; 17 << 20], "limit of 16 MiB"),
    ];
    for (bytes, cause) in faults {
        let Checked { passed, printed, complaints } = check(bytes);
        assert!(!passed && printed.is_empty(), "{cause}");
        assert!(complaints.starts_with("orders.yaml: ") && complaints.contains(cause), "{cause}: {complaints}");
    }
    assert!(check(OTHER_KIND).complaints.contains("found no SseChannel"));
    assert!(check_paths(repository(), &["absent.yaml"], b"").complaints.starts_with("absent.yaml: No such file"));
}

#[test]
fn a_space_that_yaml_takes_for_text_is_named_with_its_place() {
    for (clean, pasted, place) in [
        ("kind: ", "kind:\u{a0}", "line 2, column 6 has a no-break space (U+00A0)"),
        ("namespace: ", "namespace:\u{a0}", "line 5, column 13 has a no-break space"),
        ("spec:", "spec:\u{a0}", "line 6, column 6 has a no-break space"),
        ("access:", "access\u{202f}:", "line 7, column 9 has a no-break space (U+202F)"),
        ("    jwt", "\u{a0} \u{a0} jwt", "line 8, column 1 has a no-break space"),
        ("topics:", "topics\u{200b}:", "line 10, column 13 has a zero-width space"),
        ("- ", "-\u{3000}", "line 11, column 10 has an unusual space"),
        // As a name with no value, this would be dropped, and the limit with it.
        ("spec:", "spec:\n  limits: {maxSubscribers:\u{a0}5}", "line 7, column 27 has a no-break space"),
    ] {
        let Checked { passed, complaints, .. } = check(CHANNEL.replace(clean, pasted));
        assert!(!passed && complaints.starts_with(&format!("orders.yaml: {place}")), "{place}: {complaints}");
    }
    let harmless = format!("# note:\u{a0}x\n{CHANNEL}---\n{SECRET}stringData: {{hmac: 'a:\u{a0}b'}}");
    assert_eq!(check(harmless), check(CHANNEL));
}

#[test]
fn a_secret_is_checked_and_never_shown() {
    for (data, passed, cause) in [
        ("data: {hmac: aHVudGVyMg==}", true, ""),
        ("stringData: {hmak: hunter2}", true, "has no key \"hmac\" (it has: hmak)"),
        ("data: {hmac: hunter2!}", false, "data.hmac: is not base64"),
        ("stringData: {hmac: [hunter2]}", false, "stringData.hmac: must be a string"),
        ("stringData: {hmac: \"hunter2}", false, "is not valid YAML"),
    ] {
        let checked = check(format!("{CHANNEL}---\n{SECRET}{data}\n"));
        assert_eq!((checked.passed, checked.complaints.is_empty()), (passed, cause.is_empty()), "{checked:?}");
        assert!(checked.complaints.contains(cause), "{checked:?}");
        assert!(!format!("{checked:?}").contains("hunter2") && !checked.printed.contains("aHVu"), "{checked:?}");
    }
}

#[test]
fn a_folder_stands_for_its_manifests_and_one_bad_file_hides_no_other() {
    let folder = TempDir::new().unwrap();
    let write = |name, text: &str| fs::write(folder.path().join(name), text).unwrap();
    write("a.YML", &CHANNEL.replace("jwt", "jwk"));
    write("b.yaml", CHANNEL);
    write("c.json", "{");
    write(".b.yaml", "an editor's draft");
    write("notes.txt", "no manifest");
    let Checked { passed, printed, complaints } = check_paths(folder.path(), &["."], b"");
    assert_eq!((passed, printed), (false, check(CHANNEL).printed));
    assert!(["./a.YML: ", "./c.json: ", "found 2 errors"].iter().all(|text| complaints.contains(text)), "{complaints}");
}

#[test]
fn a_quota_reads_however_it_was_saved_and_a_channel_that_it_has_no_room_for_is_warned_of() {
    let quota = fs::read_to_string(repository().join("examples/quota.yaml")).unwrap();
    let clean = check(&quota);
    let spec = json!({"channels": 10, "storage": "1Gi", "subscribers": 20000, "eventsPerSecond": 500, "bytesPerSecond": "5Mi"});
    assert_eq!((clean.passed, &serde_saphyr::from_str::<Value>(&clean.printed).unwrap()["spec"]), (true, &spec));
    assert_eq!(check(utf16(&format!("\u{feff}{}", quota.replace('\n', "\r\n")), u16::to_le_bytes)), clean);
    for (written, edited, passed, complaint) in [
        ("channels: 10", "channels: 1", true, ""),
        ("channels: 10", "channels: 0", true, "shop/orders: would stall: the namespace shop has a channels quota of 0"),
        ("1Gi", "63Mi", true, "storage quota of 63Mi, its other streams reserve 0 bytes, and this one needs 64Mi"),
        ("20000", "20,000", false, "SseQuota shop/default: spec.subscribers: \"20,000\" must be a whole number"),
        ("SseQuota", "SSEQuota", false, "kind: must be SseQuota"),
        ("SseQuota", "Quota", false, "kind: must be SseChannel or SseQuota"),
    ] {
        let checked = check(format!("{CHANNEL}---\n{}", quota.replace(written, edited)));
        assert_eq!((checked.passed, checked.complaints.is_empty()), (passed, complaint.is_empty()), "{checked:?}");
        assert!(checked.complaints.contains(complaint), "{checked:?}");
    }
}

#[test]
fn a_limit_that_yaml_reads_as_a_name_with_no_value_is_refused_and_not_dropped() {
    let quota = "apiVersion: tidegate.dev/v1alpha1\nkind: SseQuota\nmetadata: {name: default}\nspec:";
    for (head, field) in [(quota, "channels"), (&format!("{CHANNEL}  limits:"), "maxSubscribers")] {
        for name in [':', '=', ' '].map(|between| format!("{field}{between}10")) {
            let checked = check(format!("{head} {{{name}}}"));
            assert!(!checked.passed && checked.complaints.contains(&format!("unknown field `{name}`")), "{checked:?}");
        }
    }
}

#[test]
fn the_examples_pass_without_a_warning() {
    let checked = check_paths(repository(), &["examples"], b"");
    assert_eq!((checked.passed, checked.complaints.as_str()), (true, ""));
    assert!(checked.printed.contains("name: prices"), "{checked:?}");
}
