//! JetStream domains. A leaf node passes `$JS.API` and `$KV` subjects on only under the name of one.

use std::{str::FromStr, sync::Arc};

use super::Nats;

#[derive(Clone, Debug)]
pub struct Domain(Arc<str>);

impl FromStr for Domain {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let name = text.trim();
        let breaks_subjects = |c: char| c.is_whitespace() || c.is_control() || matches!(c, '.' | '*' | '>');
        if name.is_empty() || name.len() > 255 || name.contains(breaks_subjects) {
            return Err("give the domain's name alone, such as hub, with no dot, wildcard or space");
        }
        Ok(Self(name.into()))
    }
}

impl Nats {
    /// The subject of a call to JetStream's API.
    pub(super) fn api_subject(&self, call: &str) -> String {
        match &self.common.domain {
            Some(Domain(name)) => format!("$JS.{name}.API.{call}"),
            None => format!("$JS.API.{call}"),
        }
    }

    /// Where to publish what a bucket is to store under `subject`.
    pub(crate) fn bucket_subject(&self, subject: String) -> String {
        if self.common.domain.is_some() { self.api_subject(&subject) } else { subject }
    }

    /// Whether JetStream may run elsewhere than on the servers that we connect to.
    pub fn has_domain(&self) -> bool {
        self.common.domain.is_some()
    }
}
