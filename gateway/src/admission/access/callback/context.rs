//! What a call to an app needs besides its question.

use std::sync::Arc;

use crate::{
    metrics::ChannelMetrics,
    process::descriptors::Descriptors,
    shares::{Account, Standing},
};

/// Who pays for a call, and where it is counted and traced.
pub struct CallContext {
    pub account: Arc<Account>,
    /// `Known` when an open stream or poll renews its grant.
    pub standing: Standing,
    pub metrics: Arc<ChannelMetrics>,
    pub descriptors: Descriptors,
    pub traceparent: Option<String>,
    /// An answer whose call began earlier isn't shared.
    pub not_before: u64,
}
