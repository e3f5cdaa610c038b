//! The values that fields hold. Each type gives the API server its rule and applies the same rule when
//! deserialized, so the two can't drift apart. Values keep their spelling, to be printed as they were written.

pub mod text;

use std::{borrow::Cow, sync::LazyLock, time::Duration};

use regex::Regex;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tidegate_core::{text::quoted, units};

/// The digit counts keep every duration under a century.
const DURATION: &str = "^([1-9][0-9]{0,3}d)?([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,8}s)?([0-9]{1,9}ms)?$";
/// A Kubernetes quantity, less the suffix `m`: `64m` is a mistake for `64M`, and means 0.064 bytes.
const QUANTITY: &str = "^[0-9]{1,18}([.][0-9]{1,3})?([kMGTP]|[KMGTP]i|[eE][0-9]{1,2})?$";

fn compile(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is a constant that tests exercise")
}

/// Gives `schema` a CEL rule.
fn ruled(mut schema: Schema, rule: &str, message: &str) -> Schema {
    schema.insert("x-kubernetes-validations".to_owned(), json!([{"rule": rule, "message": message}]));
    schema
}

fn refusal(value: &Value, message: &str) -> String {
    match value {
        Value::String(text) => format!("{} {message}", quoted(text)),
        Value::Number(_) | Value::Bool(_) => format!("{value} {message}"),
        _ => message.to_owned(),
    }
}

/// A duration of at least `MIN_MS` milliseconds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct Span<const MIN_MS: u64> {
    written: Value,
    duration: Duration,
}

impl<const MIN_MS: u64> Span<MIN_MS> {
    pub(crate) fn seconds(written: &str, seconds: u64) -> Self {
        Self { written: written.into(), duration: Duration::from_secs(seconds) }
    }

    pub fn duration(&self) -> Duration {
        self.duration
    }

    pub fn millis(&self) -> u64 {
        self.duration.as_millis() as u64
    }

    fn message() -> String {
        let least = humantime::format_duration(Duration::from_millis(MIN_MS));
        format!("must be a duration of {least} or more, in whole d, h, m, s and ms, such as 90s, 1h30m or 7d")
    }
}

impl<const MIN_MS: u64> TryFrom<Value> for Span<MIN_MS> {
    type Error = String;

    fn try_from(written: Value) -> Result<Self, String> {
        static FORM: LazyLock<Regex> = LazyLock::new(|| compile(DURATION));
        let text = written.as_str().filter(|text| FORM.is_match(text));
        match text.and_then(|text| units::parse_duration(text).ok()) {
            Some(duration) if duration >= Duration::from_millis(MIN_MS) => Ok(Self { written, duration }),
            _ => Err(refusal(&written, &Self::message())),
        }
    }
}

impl<const MIN_MS: u64> From<Span<MIN_MS>> for Value {
    fn from(span: Span<MIN_MS>) -> Self {
        span.written
    }
}

impl<const MIN_MS: u64> JsonSchema for Span<MIN_MS> {
    fn schema_name() -> Cow<'static, str> {
        format!("Span{MIN_MS}").into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        // CEL's durations have no days, but a day is above every minimum.
        let rule = format!(
            "self != '' && self.matches('{DURATION}') && (self.contains('d') || duration(self) >= duration('{MIN_MS}ms'))"
        );
        ruled(json_schema!({"type": "string", "maxLength": 64}), &rule, &Self::message())
    }
}

/// From 1 byte, or from 0 if `ZERO`, to `MAX_MIB` mebibytes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct Size<const MAX_MIB: u64, const ZERO: bool = false> {
    written: Value,
    bytes: u64,
}

impl<const MAX_MIB: u64, const ZERO: bool> Size<MAX_MIB, ZERO> {
    pub(crate) fn new(written: &str, bytes: u64) -> Self {
        Self { written: written.into(), bytes }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    fn message() -> String {
        let most = if MAX_MIB < 1 << 30 { format!("{MAX_MIB}Mi") } else { format!("{}Pi", MAX_MIB >> 30) };
        let least = if ZERO { "0" } else { "1 byte" };
        format!("must be a size from {least} to {most}, such as 4096, 256Ki or 1.5M")
    }
}

impl<const MAX_MIB: u64, const ZERO: bool> TryFrom<Value> for Size<MAX_MIB, ZERO> {
    type Error = String;

    fn try_from(written: Value) -> Result<Self, String> {
        static FORM: LazyLock<Regex> = LazyLock::new(|| compile(QUANTITY));
        let text = written.as_str().filter(|text| FORM.is_match(text));
        match written.as_u64().or_else(|| units::parse_size(text?).ok()) {
            Some(bytes) if (u64::from(!ZERO)..=MAX_MIB << 20).contains(&bytes) => Ok(Self { written, bytes }),
            _ => Err(refusal(&written, &Self::message())),
        }
    }
}

impl<const MAX_MIB: u64, const ZERO: bool> From<Size<MAX_MIB, ZERO>> for Value {
    fn from(size: Size<MAX_MIB, ZERO>) -> Self {
        size.written
    }
}

impl<const MAX_MIB: u64, const ZERO: bool> JsonSchema for Size<MAX_MIB, ZERO> {
    fn schema_name() -> Cow<'static, str> {
        format!("Size{MAX_MIB}{ZERO}").into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let most = MAX_MIB << 20;
        let (least, positive) = if ZERO { (0, "") } else { (1, "&& quantity(self).isGreaterThan(quantity('0')) ") };
        let rule = format!(
            "type(self) == int ? self >= {least} && self <= {most} : self.matches('{QUANTITY}') \
             {positive}&& !quantity(self).isGreaterThan(quantity('{most}'))"
        );
        ruled(json_schema!({"x-kubernetes-int-or-string": true, "maxLength": 64}), &rule, &Self::message())
    }
}

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value")]
pub struct Count<const MAX: u32 = 2_000_000_000, const MIN: u32 = 1>(u32);

impl<const MAX: u32, const MIN: u32> Count<MAX, MIN> {
    pub fn get(self) -> u32 {
        self.0
    }
}

impl<const MAX: u32, const MIN: u32> TryFrom<Value> for Count<MAX, MIN> {
    type Error = String;

    fn try_from(written: Value) -> Result<Self, String> {
        let count = written.as_u64().and_then(|count| u32::try_from(count).ok());
        let count = count.filter(|count| (MIN..=MAX).contains(count));
        count
            .map(Self)
            .ok_or_else(|| refusal(&written, &format!("must be a whole number from {MIN} to {MAX}, unquoted")))
    }
}

impl<const MAX: u32, const MIN: u32> JsonSchema for Count<MAX, MIN> {
    fn schema_name() -> Cow<'static, str> {
        format!("Count{MIN}To{MAX}").into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "integer", "format": "int32", "minimum": MIN, "maximum": MAX})
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..<_>::default() })]

        /// Else the API server would admit a channel that the operator can't read.
        #[test]
        fn every_duration_that_the_pattern_admits_has_a_value(
            text in proptest::string::string_regex(DURATION.trim_matches(['^', '$'])).unwrap()
        ) {
            prop_assume!(!text.is_empty());
            prop_assert!(Span::<0>::try_from(json!(text)).is_ok());
        }
    }

    #[test]
    fn a_refusal_shows_the_value_and_the_forms_that_fit() {
        let refusal = Span::<1000>::try_from(json!(15)).unwrap_err();
        assert!(refusal.starts_with("15 must be a duration of 1s or more"), "{refusal}");
        let refusal = Size::<8>::try_from(json!("64m")).unwrap_err();
        assert!(refusal.starts_with("\"64m\" must be a size from 1 byte to 8Mi"), "{refusal}");
    }
}
