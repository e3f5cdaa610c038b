//! The Helm chart: real Helm and a real API server. What needs a kubelet is in tests/cluster.

mod external;
pub mod helm;
mod nats;
mod objects;
mod platforms;
pub mod pod;
mod probe;
mod quotas;
mod rbac;
pub mod release;
mod upgrades;
mod values;
