//! Quotas as the operator's flags give them.

use std::str::FromStr;

use serde_json::{Map, Value};
use tidegate_core::{names::ChannelId, units};
use tidegate_crds::SseQuotaSpec;

/// Written `NAMESPACE=SIZE`, or `SIZE` for every namespace that has none of its own.
#[derive(Clone, Debug)]
pub struct SizeFlag {
    namespace: Option<String>,
    bytes: u64,
}

impl FromStr for SizeFlag {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (namespace, size) = text.split_once('=').unwrap_or(("*", text));
        let namespace = Some(namespace.trim()).filter(|namespace| *namespace != "*");
        namespace.map(|namespace| ChannelId::new(namespace, "any")).transpose().map_err(|error| error.to_string())?;
        let bytes = units::parse_size(size.trim()).map_err(|error| format!("{error}: write SIZE or NAMESPACE=SIZE"))?;
        Ok(Self { namespace: namespace.map(str::to_owned), bytes })
    }
}

pub(super) fn size_for(flags: &[SizeFlag], namespace: &str) -> Option<u64> {
    let of = |namespace| flags.iter().rfind(|flag| flag.namespace.as_deref() == namespace);
    of(Some(namespace)).or_else(|| of(None)).map(|flag| flag.bytes)
}

/// Reads an SseQuota's fields from `channels=10,storage=1Gi`.
pub fn default_quota(text: &str) -> Result<SseQuotaSpec, String> {
    let mut fields = Map::new();
    for pair in text.split(',').filter(|pair| !pair.trim().is_empty()) {
        let (field, value) = pair.split_once('=').ok_or("write FIELD=VALUE pairs, such as channels=10,storage=1Gi")?;
        let (field, value) = (field.trim(), value.trim());
        if fields.insert(field.to_owned(), value.parse::<u64>().map_or_else(|_| value.into(), Value::from)).is_some() {
            return Err(format!("{field} is given twice"));
        }
    }
    SseQuotaSpec::parse(&fields.into()).map_err(|error| error.to_string().trim_start_matches("spec.").to_owned())
}
