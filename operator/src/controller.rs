//! The operator on a cluster: it stands for election, and reconciles while it leads.

mod admin;
mod binding;
mod cause;
mod election;
mod error;
mod finalizer;
mod fleet;
mod leader;
mod ledger;
mod metrics;
mod namespace;
mod quota_status;
mod quotas;
mod reconcile;
mod resource;
mod secrets;
mod status;
mod status_writer;
mod term;
mod turns;
mod watch;

use std::{io, net::SocketAddr, pin::pin, sync::Arc};

use kube::{Client, Config};
use tidegate_core::{
    names::{ChannelId, InvalidLabel},
    nats::Nats,
};
use tidegate_crds::SseQuotaSpec;
use tracing::{info, warn};
use url::Url;

use self::{election::Election, metrics::Metrics};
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
    admin_listen: SocketAddr,
    /// Serve only these namespaces, and need rights in them alone [default: all]
    #[arg(long, env = "TIDEGATE_NAMESPACES", value_name = "NAMESPACE", value_delimiter = ',', value_parser = namespace)]
    namespaces: Vec<String>,
    /// The gateways' address as clients see it, for each channel's status.url
    #[arg(long, env = "TIDEGATE_PUBLIC_URL", value_name = "URL", value_parser = public_url)]
    public_url: Option<String>,
    /// How many NATS servers keep each bucket, and each stream whose channel doesn't say
    #[arg(long, env = "TIDEGATE_DEFAULT_REPLICAS", value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=5))]
    default_replicas: u8,
    /// Let channels in a namespace serve a stream that exists, through spec.source
    #[arg(long, env = "TIDEGATE_ALLOW_SOURCE", value_name = "NAMESPACE:STREAM", value_delimiter = ',')]
    allow_source: Vec<AllowedSource>,
    /// Let channels in these namespaces use access.callback, which can ask for any cookie of the gateways' host
    #[arg(long, env = "TIDEGATE_ALLOW_CALLBACKS", value_name = "NAMESPACE", value_delimiter = ',', value_parser = namespace)]
    allow_callbacks: Vec<String>,
    /// The quota of a namespace that has no SseQuota, such as channels=10,storage=1Gi [default: no limit]
    #[arg(long, env = "TIDEGATE_DEFAULT_QUOTA", value_name = "FIELD=VALUE,...", value_parser = default_quota)]
    default_quota: Option<SseQuotaSpec>,
    /// The most that a namespace's streams may reserve, on all their replicas [default: no limit]
    #[arg(long, env = "TIDEGATE_STORAGE_QUOTA", value_name = "[NAMESPACE=]SIZE", value_delimiter = ',')]
    storage_quota: Vec<SizeFlag>,
    /// The same, for its streams with Memory storage alone [default: no limit]
    #[arg(long, env = "TIDEGATE_MEMORY_QUOTA", value_name = "[NAMESPACE=]SIZE", value_delimiter = ',')]
    memory_quota: Vec<SizeFlag>,
    /// A RoleBinding in each of --namespaces to keep while that has channels, so that the namespace can be deleted
    #[arg(long, env = "TIDEGATE_HOLD_BINDING", value_name = "NAME", requires = "namespaces")]
    hold_binding: Option<String>,
    /// The namespace of the Lease that elects the leader [default: the client's own]
    #[arg(long, env = "TIDEGATE_LEASE_NAMESPACE", value_name = "NAMESPACE", value_parser = namespace)]
    lease_namespace: Option<String>,
    /// The name of that Lease [default: tidegate-PREFIX]
    #[arg(long, env = "TIDEGATE_LEASE_NAME", value_name = "NAME")]
    lease_name: Option<String>,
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

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("can't find a cluster: run in a pod or set KUBECONFIG (or try `tidegate dev`, which needs none): {0}")]
    NoCluster(String),
    #[error("can't listen on --admin-listen {0}: {1}")]
    Listen(SocketAddr, io::Error),
}

/// Runs until `stop` completes. Only a wrong setting is an error: anything that is merely away is waited for.
pub async fn run(options: Options, nats: Nats, stop: impl Future<Output = ()>) -> Result<(), StartError> {
    let config = Config::infer().await.map_err(|error| StartError::NoCluster(error.to_string()))?;
    let no_cluster = |error: kube::Error| StartError::NoCluster(error.to_string());
    let client = Client::try_from(config.clone()).map_err(no_cluster)?;
    let lease = options.lease_name.clone().unwrap_or_else(|| format!("tidegate-{}", nats.prefix()));
    let election = Election::new(config, options.lease_namespace.clone(), lease).map_err(no_cluster)?;
    let metrics = Arc::new(Metrics::new(&nats));
    let _admin = admin::serve(options.admin_listen, metrics.clone(), election.reachable())
        .map_err(|error| StartError::Listen(options.admin_listen, error))?;

    let identity = election.identity();
    info!(identity, admin = %options.admin_listen, "standing for election");
    let terms = async {
        loop {
            let term = election.win().await;
            info!(identity, "leading");
            metrics.begin_term();
            tokio::select! {
                cause = term.lost() => warn!(identity, cause, "no longer leading"),
                () = term::lead(&options, &client, &nats, &metrics, identity) => {}
            }
            metrics.end_term();
        }
    };
    // Work is dropped wherever it stands. The next leader starts from what it finds, as it would after a crash.
    tokio::select! {
        () = terms => {}
        () = pin!(stop) => {}
    }
    election.resign().await;
    info!("stopped");
    Ok(())
}
