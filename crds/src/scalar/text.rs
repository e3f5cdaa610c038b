//! Strings of a set form. The patterns mean the same to Go's regexp package and to the regex crate.

use std::{borrow::Cow, ops::Deref, sync::LazyLock};

use regex::Regex;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{compile, refusal, ruled};

macro_rules! text {
    ($name:ident, $max_bytes:literal, $pattern:expr, $message:literal) => {
        text!($name, $max_bytes, $pattern, $message, "must be one value, and not a list");
    };
    ($name:ident, $max_bytes:literal, $pattern:expr, $message:literal, $on_a_list:literal) => {
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(try_from = "Value")]
        pub struct $name(String);

        impl TryFrom<Value> for $name {
            type Error = String;

            fn try_from(written: Value) -> Result<Self, String> {
                static FORM: LazyLock<Regex> = LazyLock::new(|| compile(&$pattern));
                match written {
                    Value::Array(_) => Err($on_a_list.to_owned()),
                    _ => check(&written, $max_bytes, &FORM, $message).map(Self),
                }
            }
        }

        impl Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                schema($max_bytes, &$pattern, $message)
            }
        }
    };
}

fn check(written: &Value, max_bytes: usize, form: &Regex, message: &str) -> Result<String, String> {
    match written.as_str() {
        Some(text) if text.len() > max_bytes => Err(format!("is longer than the limit of {max_bytes} bytes")),
        Some(text) if form.is_match(text) => Ok(text.to_owned()),
        Some(text) if text.contains("PRIVATE KEY") => Err(message.to_owned()),
        Some(_) => Err(refusal(written, message)),
        None => Err(refusal(written, "must be a string: put it in quotes")),
    }
}

fn schema(max_bytes: usize, pattern: &str, message: &str) -> Schema {
    let rule = format!("size(bytes(self)) <= {max_bytes} && self.matches(r'{pattern}')");
    let message = format!("{message} (at most {max_bytes} bytes)");
    ruled(json_schema!({"type": "string", "maxLength": max_bytes}), &rule, &message)
}

const TOKEN: &str = r"[^.*>\p{Z}\p{Cc}]+";
const GRANT_TOKEN: &str = r"([*]|([^.*>{}\p{Z}\p{Cc}]|[{][^{}]+[}])+)";
const LABEL: &str = "[a-z0-9]([-a-z0-9]*[a-z0-9])?";
const HOST: &str = r"([-.\w]|[^\x00-\x7F])+|\[[0-9A-Fa-f:.]+\]";
const PORT: &str = "[0-5]?[0-9]{1,4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]";

text!(Line, 1024, r"^[^\p{Cc}]+$", "must be one line of text, and not empty");
text!(
    Audience,
    1024,
    r"^[^\p{Cc}]+$",
    "must be one line of text, and not empty",
    "must be one value: for any one of several, write audiences: [a, b]"
);
text!(HeaderName, 255, "^[-0-9A-Za-z_]+$", "must be a header's name, such as Cf-Access-Jwt-Assertion");
text!(CookieName, 255, "^[-0-9A-Za-z!#$%&*+.^_|~]+$", "must be a cookie's name, such as session");
text!(SecretName, 253, format!("^{LABEL}([.]{LABEL})*$"), "must be the name of a Secret in the channel's namespace");
text!(ServiceName, 63, format!("^{LABEL}$"), "must be the name of a Service in the channel's namespace, with no dot");
text!(UrlPath, 1024, r"^/[^#\p{Z}\p{Cc}]*$", "must be a path that starts with /, such as /sse/authorize");
text!(SecretKey, 253, "^[-._a-zA-Z0-9]+$", "must be a Secret's key: letters, digits, '-', '_' and '.'");
text!(StreamName, 255, r"^[^.*>/\\\p{Z}\p{Cc}]+$", "must be the name of a JetStream stream");
text!(
    SubjectPrefix,
    255,
    format!("^{TOKEN}([.]{TOKEN})*$"),
    "must be dot-separated segments with no wildcard, whitespace or last dot, such as orders.eu"
);
text!(
    GrantText,
    255,
    format!("^({GRANT_TOKEN}[.])*({GRANT_TOKEN}|>)$"),
    "must be a topic pattern such as user.{sub}.>: no whitespace or empty segment, * as a whole segment, > as the last"
);
text!(
    PatternText,
    255,
    format!("^(([*]|{TOKEN})[.])*([*>]|{TOKEN})$"),
    "must be a topic pattern such as room.*: no whitespace or empty segment, * as a whole segment, > as the last"
);
text!(
    Origin,
    300,
    format!("^([*]|[A-Za-z][-+.0-9A-Za-z]*://([*][.])?({HOST})(:([*]|{PORT}))?/?)$"),
    "must be * or an origin with no path, such as https://app.example.com, https://*.example.com or http://localhost:*"
);
text!(
    HttpUrl,
    2048,
    format!(r"^https?://({HOST})(:({PORT}))?([/?][^\p{{Z}}\p{{Cc}}]*)?$"),
    "must be an https:// URL with no user or password"
);
text!(
    PublicKey,
    8192,
    r"^[ \t\r\n]*-----BEGIN ((RSA )?PUBLIC KEY|CERTIFICATE)-----",
    "must be PEM that starts with -----BEGIN PUBLIC KEY----- or -----BEGIN CERTIFICATE-----, and never a private key"
);

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};
    use tidegate_core::{
        grant::Grant,
        topic::{Pattern, Topic},
    };

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 4000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..<_>::default()
        })]

        #[test]
        fn the_patterns_admit_what_the_gateway_parses(text in "(a|é|\\.|\\.|\\*|>|\\{|\\}|\\{b\\}| |\u{a0}|\u{85}){0,6}") {
            let written = Value::from(text.as_str());
            prop_assert_eq!(GrantText::try_from(written.clone()).is_ok(), text.parse::<Grant>().is_ok());
            prop_assert_eq!(PatternText::try_from(written.clone()).is_ok(), text.parse::<Pattern>().is_ok());
            prop_assert_eq!(SubjectPrefix::try_from(written).is_ok(), text.parse::<Topic>().is_ok());
        }
    }

    #[test]
    fn a_private_key_is_refused_without_being_shown() {
        let refusal = PublicKey::try_from(Value::from("-----BEGIN PRIVATE KEY-----\nMC4CAQ")).unwrap_err();
        assert!(refusal.contains("never a private key") && !refusal.contains("MC4"), "{refusal}");
    }
}
