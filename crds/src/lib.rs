//! The `SseChannel` and `SseQuota` resources, their rules, and manifest files. Internal to Tidegate: no stable API.

mod definition;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod manifest;
mod quota;
mod rules;
mod scalar;
mod spec;
mod status;

pub use self::{
    definition::{definition, quota_definition},
    quota::{RetainedStream, SseQuota, SseQuotaSpec, SseQuotaStatus, Used},
    rules::{InvalidField, Target},
    scalar::{Count, Size, Span},
    spec::{Callback, HeartbeatMode, Jwt, Retention, SecretKeyRef, Source, SseChannel, SseChannelSpec, Storage},
    status::SseChannelStatus,
};
