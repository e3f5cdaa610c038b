//! Metrics, logs and traces, as real Prometheus and Jaeger see them.

mod alerts;
mod dashboard;
mod jaeger;
mod logs;
mod manual;
mod metrics;
mod namespaces;
mod prometheus;
mod rollout;
mod sampling;
mod traces;
