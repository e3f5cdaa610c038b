//! The operator's flags.

use std::net::SocketAddr;

use tidegate_core::names::{ChannelId, InvalidLabel};
use tidegate_crds::SseQuotaSpec;
use url::Url;

use crate::{
    provisioner::AllowedSource,
    quota::{SizeFlag, default_quota},
};

#[derive(Clone, Debug, clap::Args)]
#[group(id = "operator")]
#[command(next_help_heading = "Operator")]
pub struct Options {
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, env = "TIDEGATE_ADMIN_LISTEN", value_name = "ADDRESS:PORT", default_value = "0.0.0.0:8081")]
    pub(super) admin_listen: SocketAddr,
    /// Serve only these namespaces, and need rights in them alone [default: all]
    #[arg(long, env = "TIDEGATE_NAMESPACES", value_name = "NAMESPACE", value_delimiter = ',', value_parser = namespace)]
    pub(super) namespaces: Vec<String>,
    /// The gateways' address as clients see it, for each channel's status.url
    #[arg(long, env = "TIDEGATE_PUBLIC_URL", value_name = "URL", value_parser = public_url)]
    pub(super) public_url: Option<String>,
    /// How many NATS servers keep each bucket, and each JetStream stream whose channel doesn't say
    #[arg(long, env = "TIDEGATE_DEFAULT_REPLICAS", value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=5))]
    pub(super) default_replicas: u8,
    /// Let channels in a namespace serve a JetStream stream that exists, through spec.source
    #[arg(long, env = "TIDEGATE_ALLOW_SOURCE", value_name = "NAMESPACE:STREAM", value_delimiter = ',')]
    pub(super) allow_source: Vec<AllowedSource>,
    /// Let channels in these namespaces use access.callback, which can ask for any cookie of the gateways' host
    #[arg(long, env = "TIDEGATE_ALLOW_CALLBACKS", value_name = "NAMESPACE", value_delimiter = ',', value_parser = namespace)]
    pub(super) allow_callbacks: Vec<String>,
    /// The quota of a namespace that has no SseQuota, such as channels=10,storage=1Gi [default: no limit]
    #[arg(long, env = "TIDEGATE_DEFAULT_QUOTA", value_name = "FIELD=VALUE,...", value_parser = default_quota)]
    pub(super) default_quota: Option<SseQuotaSpec>,
    /// The most that a namespace's JetStream streams may reserve, on all their replicas [default: no limit]
    #[arg(long, env = "TIDEGATE_STORAGE_QUOTA", value_name = "[NAMESPACE=]SIZE", value_delimiter = ',')]
    pub(super) storage_quota: Vec<SizeFlag>,
    /// The same, for those with Memory storage alone [default: no limit]
    #[arg(long, env = "TIDEGATE_MEMORY_QUOTA", value_name = "[NAMESPACE=]SIZE", value_delimiter = ',')]
    pub(super) memory_quota: Vec<SizeFlag>,
    /// A RoleBinding in each of --namespaces to keep while that has channels, so that the namespace can be deleted
    #[arg(long, env = "TIDEGATE_HOLD_BINDING", value_name = "NAME", requires = "namespaces")]
    pub(super) hold_binding: Option<String>,
    /// The namespace of the Lease that elects the leader [default: the client's own]
    #[arg(long, env = "TIDEGATE_LEASE_NAMESPACE", value_name = "NAMESPACE", value_parser = namespace)]
    pub(super) lease_namespace: Option<String>,
    /// The name of that Lease [default: tidegate-PREFIX]
    #[arg(long, env = "TIDEGATE_LEASE_NAME", value_name = "NAME")]
    pub(super) lease_name: Option<String>,
}

fn namespace(text: &str) -> Result<String, InvalidLabel> {
    ChannelId::new(text.trim(), "any").map(|id| id.namespace().to_owned())
}

fn public_url(text: &str) -> Result<String, &'static str> {
    let is_base = |url: &Url| url.authority() == url.authority().rsplit('@').next().unwrap_or_default();
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https") && is_base(url));
    let url = url.filter(|url| url.query().is_none() && url.fragment().is_none());
    url.map(|url| url.as_str().trim_end_matches('/').to_owned())
        .ok_or("write it as https://events.example.com, with no user, query or fragment")
}
