//! A shared connection: the list of subscriptions that asks for one, and what only such a stream says.

use std::{fmt, time::Duration};

use serde::{
    Deserialize, Deserializer as _,
    de::{self, MapAccess, Visitor},
};
use serde_json::{Value, json, value::RawValue};
use tidegate_core::text::quoted;

use super::{
    query::Query,
    refusal::{Kind, Refusal},
};

pub const MOST_SUBSCRIPTIONS: usize = 32;
const MOST_NAME_BYTES: usize = 64;
const FORM: &str = r#"the body must be JSON such as {"subscriptions":{"a":"shop/orders?topic=eu"}}"#;

/// One of a list's subscriptions.
#[derive(Debug)]
pub struct Listed {
    pub name: String,
    /// What would follow `/channels/` in its own URL.
    target: String,
}

impl Listed {
    /// The channel's `namespace/name`, which may be no channel's, and the parameters.
    pub fn target(&self) -> Result<(&str, Query<'_>), Refusal> {
        let (path, query) = self.target.split_once('?').unwrap_or((&self.target, ""));
        let path = path.strip_prefix("/channels/").unwrap_or(path);
        match path.strip_suffix('/').unwrap_or(path) {
            name if name.matches('/').count() == 1 => Ok((name, Query(query))),
            _ => Err(Kind::BadRequest.because("write a subscription as NAMESPACE/NAME?PARAMETERS")),
        }
    }

    /// What precedes its events. No publisher can send a `ping`.
    pub fn mark(&self) -> String {
        format!("event: ping\ndata: {}\nid:\n\n", json!({"subscription": self.name}))
    }
}

/// No refusal quotes a target, which may hold a token.
pub fn parse(body: &[u8]) -> Result<Vec<Listed>, Refusal> {
    #[derive(Deserialize)]
    struct Body<'a> {
        #[serde(borrow)]
        subscriptions: &'a RawValue,
    }
    let refuse = |detail: String| Err(Kind::BadRequest.because(detail));
    let entries = serde_json::from_slice(body).ok().filter(|_| body.trim_ascii_start().starts_with(b"{"));
    let entries = entries.and_then(|Body { subscriptions }| subscriptions.deserialize_map(Entries).ok());
    let mut list: Vec<Listed> = Vec::new();
    for (name, target) in entries.ok_or_else(|| Kind::BadRequest.because(FORM))? {
        let fault = match target {
            _ if list.len() == MOST_SUBSCRIPTIONS => {
                return refuse(format!("a shared connection has a limit of {MOST_SUBSCRIPTIONS} subscriptions"));
            }
            _ if name.is_empty() || name.len() > MOST_NAME_BYTES => {
                return refuse(format!("a subscription's name must have 1 to {MOST_NAME_BYTES} bytes"));
            }
            _ if list.iter().any(|other| other.name == name) => "is given twice",
            None => "must be a string, such as shop/orders?topic=eu",
            Some(target) => {
                list.push(Listed { name, target });
                continue;
            }
        };
        return refuse(format!("the subscription {} {fault}", quoted(&name)));
    }
    if list.is_empty() { refuse(format!("there is no subscription: {FORM}")) } else { Ok(list) }
}

/// Gives each name and its target, if that is a string. It keeps only one past the limit, and those that repeat.
struct Entries;

impl<'de> Visitor<'de> for Entries {
    type Value = Vec<(String, Option<String>)>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut entries = Vec::new();
        while entries.len() <= MOST_SUBSCRIPTIONS
            && let Some((name, target)) = map.next_entry::<String, &RawValue>()?
        {
            entries.push((name, serde_json::from_str(target.get()).ok()));
        }
        while map.next_entry::<de::IgnoredAny, de::IgnoredAny>()?.is_some() {}
        Ok(entries)
    }
}

/// Another parser than an event stream's could not tell the marks.
pub fn check_for_control(query: &Query<'_>) -> Result<(), Refusal> {
    let detail = "a shared connection needs its control events, so it takes no parameter control";
    query.last("control")?.map_or(Ok(()), |_| Err(Kind::BadRequest.because(detail)))
}

/// A refusal for want of a token advises places that don't count here.
pub fn explain(mut refusal: Refusal, query: &Query<'_>) -> Refusal {
    if refusal.kind == Kind::Unauthorized && query.as_written("token").next().is_none() {
        refusal.detail +=
            ". On a shared connection, only the subscription's own token parameter counts, and no Authorization";
    }
    refusal
}

/// The last words of a subscription that is refused. `delay` is its wait, if it may come back.
pub fn refused(refusal: &Refusal, delay: Duration) -> String {
    let (reason, status) = (refusal.kind.reason(), refusal.kind.status().as_u16());
    let mut data = json!({"reason": reason, "status": status, "detail": refusal.detail});
    if let Kind::Passing(_) = refusal.kind {
        data["retryMs"] = (delay.as_millis() as u64).into();
        return last_words("reconnect", &data);
    }
    last_words("close", &data)
}

/// The same for one that names a run, where there is none.
pub fn no_run() -> String {
    last_words("close", &json!({"reason": "no-run", "status": 204}))
}

fn last_words(name: &str, data: &Value) -> String {
    format!("event: {name}\ndata: {data}\n\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_text_in_its_mark() {
        let list =
            parse(br#" {"subscriptions": {"a\n\nid: 7": "/channels/shop/orders/?topic=a?b"}, "later": 1}"#).unwrap();
        let (channel, Query(query)) = list[0].target().unwrap();
        assert_eq!((channel, query), ("shop/orders", "topic=a?b"));
        assert_eq!(list[0].mark(), "event: ping\ndata: {\"subscription\":\"a\\n\\nid: 7\"}\nid:\n\n");
    }

    #[test]
    fn a_bad_list_is_refused_with_its_fault_and_no_token() {
        let many = |count| (0..count).map(|number| format!(r#""{number}":"a/b""#)).collect::<Vec<_>>().join(",");
        let of = |entries: &str| format!(r#"{{"subscriptions":{{{entries}}}}}"#);
        assert_eq!(parse(of(&many(32)).as_bytes()).unwrap().len(), 32);
        for (body, cause) in [
            (String::new(), "must be JSON"),
            (r#"[{"a":"s3cret"}]"#.to_owned(), "must be JSON"),
            (r#"{"subscriptions":["s3cret"]}"#.to_owned(), "must be JSON"),
            (r#"{"subscriptions":"s3cret"}"#.to_owned(), "must be JSON"),
            (of(""), "no subscription"),
            (of(&many(33)), "limit of 32"),
            (of(&many(5000)), "limit of 32"),
            (of(r#""a":{"token":"s3cret"}"#), r#""a" must be a string"#),
            (of(r#""a":"a/b","a":"a/c""#), r#""a" is given twice"#),
            (of(r#""":"a/b""#), "1 to 64 bytes"),
        ] {
            let detail = parse(body.as_bytes()).unwrap_err().detail;
            assert!(detail.contains(cause) && !detail.contains("s3cret"), "{detail}");
        }
    }
}
