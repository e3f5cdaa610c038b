//! The channels that each abuse needs, and the events that they start with.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};

use crate::{
    Abuse::{self, *},
    NAMESPACE, Scale, app,
    nats::Publisher,
};

pub const TOKEN: &str = "hostile";
const HMAC: &str = "the hostile namespace's own key, on loopback";
/// The topics of a channel whose history is replayed.
pub const TOPICS: usize = 50;

pub fn count(abuse: Abuse, scale: Scale) -> usize {
    match abuse {
        BusyChannels => scale.of(200),
        Revocations => scale.of(9),
        DeepReplays => scale.of(4),
        _ => 1,
    }
}

pub fn name(abuse: Abuse, channel: usize) -> String {
    format!("{}-{channel}", abuse.name())
}

pub fn subject(abuse: Abuse, channel: usize, topic: &str) -> String {
    format!("sse.{NAMESPACE}.{}.{topic}", name(abuse, channel))
}

/// Signs `claims`, for an hour.
pub fn jwt(mut claims: Value) -> Result<String> {
    claims["exp"] = (jsonwebtoken::get_current_timestamp() + 3600).into();
    Ok(jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(HMAC.as_bytes())?)?)
}

pub fn manifests(abuse: Abuse, scale: Scale, app_port: u16, token: &str) -> Vec<Value> {
    let secret = |key| json!({"name": abuse.name(), "key": key});
    let app = format!("http://127.0.0.1:{app_port}");
    let access = match abuse {
        Cookies => json!({"callback": {"url": app, "cookies": [app::COOKIE], "maxCalls": scale.of(64).max(4)}}),
        NoKeyId => json!({"jwt": {"jwksUrl": format!("{app}{}", app::KEYS), "audience": NAMESPACE}}),
        Grants => json!({"jwt": {"secretRef": secret("hmac"), "topicsClaim": "topics"}}),
        Revocations | Rechecks | Connects => json!({"jwt": {"secretRef": secret("hmac")}}),
        _ => json!({"anonymous": true}),
    };
    let mebibytes = if matches!(abuse, WideSnapshots | DeepReplays | Keys) { scale.of(256) } else { 0 };
    let mut spec = json!({
        "access": access,
        "publish": {"tokenSecretRef": secret("token")},
        "retention": {"maxBytes": mebibytes.max(4) << 20},
        "limits": {"maxEventSize": "1000Ki"},
    });
    if abuse == Uploads {
        spec["runs"] = json!({});
    }
    let metadata = |name: &str| json!({"name": name, "namespace": NAMESPACE});
    let channels = (0..count(abuse, scale)).map(|channel| {
        let metadata = metadata(&name(abuse, channel));
        json!({"apiVersion": "tidegate.dev/v1alpha1", "kind": "SseChannel", "metadata": metadata, "spec": spec})
    });
    let strings = json!({"token": token, "hmac": HMAC});
    let secret =
        json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata(abuse.name()), "stringData": strings});
    channels.chain([secret]).collect()
}

pub async fn fill(abuse: Abuse, scale: Scale, nats: SocketAddr) -> Result<()> {
    let (events, topics, bytes) = match abuse {
        UnreadPolls => (1000, 1, 1100),
        WideSnapshots => (scale.of(1_000_000), usize::MAX, 8),
        LeafSnapshot => (scale.of(20_000), usize::MAX, 8),
        DeepReplays => (scale.of(50_000), TOPICS, 1000),
        Grants => (TOPICS, TOPICS, 8),
        _ => return Ok(()),
    };
    let (mut publisher, data) = (Publisher::connect(nats).await?, "x".repeat(bytes));
    for channel in 0..count(abuse, scale) {
        for first in (0..events).step_by(1000) {
            let subjects =
                (first..events.min(first + 1000)).map(|event| subject(abuse, channel, &topic(event % topics)));
            publisher.store(subjects, data.as_bytes()).await.context("cannot fill the hostile channel")?;
        }
    }
    Ok(())
}

/// As long as one with a UUID, so that a list of 20,000 is more than NATS's `max_payload`.
pub fn topic(number: usize) -> String {
    format!("user.{number:036}")
}
