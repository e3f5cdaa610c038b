//! Reads one of JetStream's lists of streams, a page at a time.

use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
use tidegate_core::nats::{Error, Nats};

#[derive(Deserialize)]
struct Answer<T> {
    total: usize,
    streams: Option<Vec<T>>,
    #[serde(default)]
    missing: Vec<String>,
}

pub(crate) struct StreamList<T> {
    pub streams: Vec<T>,
    /// The names of those that didn't answer.
    pub missing: Vec<String>,
}

pub(crate) struct Pages<'a> {
    nats: &'a Nats,
    call: &'static str,
    filter: Value,
    /// `None` after the last page.
    offset: Option<usize>,
}

impl<'a> Pages<'a> {
    pub fn new(nats: &'a Nats, call: &'static str, filter: Value) -> Self {
        Self { nats, call, filter, offset: Some(0) }
    }

    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<Option<StreamList<T>>, Error> {
        let Some(offset) = self.offset else { return Ok(None) };
        let mut request = self.filter.clone();
        request["offset"] = offset.into();
        let Answer { total, streams, missing } = self.nats.api(self.call, request).await?;
        let streams = streams.unwrap_or_default();
        self.offset = Some(offset + streams.len()).filter(|next| !streams.is_empty() && *next < total);
        Ok(Some(StreamList { streams, missing }))
    }
}
