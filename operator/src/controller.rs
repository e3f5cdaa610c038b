//! The operator on a cluster: it stands for election, and reconciles while it leads.

mod admin;
mod binding;
mod cause;
mod changed;
mod election;
mod error;
mod finalizer;
mod fleet;
mod leader;
mod ledger;
mod metrics;
mod namespace;
mod options;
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
use tidegate_core::nats::Nats;
use tracing::{info, warn};

pub use self::options::Options;
use self::{election::Election, metrics::Metrics};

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
