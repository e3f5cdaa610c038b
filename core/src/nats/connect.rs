//! The NATS flags, and connecting with them.

use std::{error::Error as _, io, path::PathBuf, sync::Arc, time::Duration};

use async_nats::{Auth, Client, ConnectErrorKind, ConnectOptions, ServerAddr};
use tokio::{sync::Semaphore, time::timeout};
use tracing::warn;

use super::{
    Common, Nats,
    connection::{Connection, Route},
    creds,
    domain::Domain,
    majority, reader, rotation,
    standing::{self, Standing},
    tls,
};
use crate::{
    names::Prefix,
    pem::{Identity, PemError, PemFile},
    secret::Secret,
};

/// How long a connection beside the first may take to make.
const CONNECT: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "NATS")]
pub struct NatsOptions {
    /// The NATS servers, comma-separated [default: nats://127.0.0.1:4222; `dev` runs its own]
    #[arg(long, env = "TIDEGATE_NATS_URL", value_name = "URL", hide_env_values = true)]
    pub nats_url: Option<Secret>,
    /// The user to log in as
    #[arg(long, env = "TIDEGATE_NATS_USER", value_name = "USER", requires = "nats_password")]
    pub nats_user: Option<String>,
    /// That user's password
    #[arg(
        long,
        env = "TIDEGATE_NATS_PASSWORD",
        value_name = "PASSWORD",
        hide_env_values = true,
        requires = "nats_user"
    )]
    pub nats_password: Option<Secret>,
    /// A NATS token to log in with
    #[arg(long, env = "TIDEGATE_NATS_TOKEN", value_name = "TOKEN", hide_env_values = true)]
    pub nats_token: Option<Secret>,
    /// A credentials file to log in with, read again at each reconnect
    #[arg(long, env = "TIDEGATE_NATS_CREDS", value_name = "FILE")]
    pub nats_creds: Option<PathBuf>,
    /// Require TLS, and trust the certificates in this PEM file
    #[arg(long, env = "TIDEGATE_NATS_CA", value_name = "FILE")]
    pub nats_ca: Option<PathBuf>,
    /// A client certificate, in PEM
    #[arg(long, env = "TIDEGATE_NATS_CERT", value_name = "FILE", requires = "nats_key")]
    pub nats_cert: Option<PathBuf>,
    /// That certificate's private key, in PEM
    #[arg(long, env = "TIDEGATE_NATS_KEY", value_name = "FILE", requires = "nats_cert")]
    pub nats_key: Option<PathBuf>,
    /// The JetStream domain, where --nats-url names a leaf node and JetStream runs elsewhere
    #[arg(long, env = "TIDEGATE_NATS_DOMAIN", value_name = "DOMAIN")]
    pub nats_domain: Option<Domain>,
    /// Starts the name of every JetStream stream, NATS subject and bucket, so that installs can share a NATS
    #[arg(long, env = "TIDEGATE_PREFIX", default_value = "sse")]
    pub prefix: Prefix,
}

#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("--nats-url is not a list of URLs such as nats://nats.example.com:4222")]
    Url,
    #[error("--nats-creds: {0}")]
    Credentials(String),
    #[error(transparent)]
    Pem(#[from] PemError),
    #[error("NATS refused the login ({0}): check --nats-user and --nats-password, --nats-token or --nats-creds")]
    Login(String),
    #[error("TLS with NATS failed ({0}): check --nats-ca, --nats-cert and --nats-key, and the host in --nats-url")]
    Tls(String),
    #[error("can't connect to NATS: {0}")]
    Other(String),
    #[error("nats-server {0} is too old: Tidegate needs 2.11 or later")]
    TooOld(String),
}

/// Makes more connections like the first.
pub(super) struct Dialer {
    options: NatsOptions,
    role: String,
    servers: Vec<ServerAddr>,
}

impl Dialer {
    /// If no server of `--nats-url` can be reached, it tries those that `first` has been told of.
    pub async fn dial(
        &self,
        first: &Connection,
        standing: Arc<Standing>,
        adapt: impl Fn(ConnectOptions) -> ConnectOptions,
    ) -> Result<Client, String> {
        let connect = async |servers: &[ServerAddr]| {
            let options = self.options.client_options(&self.role, &self.servers[0], standing.clone());
            let connected = timeout(CONNECT, adapt(options.map_err(|error| error.to_string())?).connect(servers)).await;
            Ok::<_, String>(connected.unwrap_or_else(|_| Err(ConnectErrorKind::TimedOut.into())))
        };
        let mut connected = connect(&self.servers).await?;
        if connected.as_ref().is_err_and(is_unreachable) {
            let others = first.client.server_info().connect_urls;
            let others = Vec::from_iter(others.iter().filter_map(|url| url.parse().ok()));
            if !others.is_empty() {
                connected = connect(&others).await?;
            }
        }
        connected.map_err(|error| error.to_string())
    }

    /// A connection that logs nothing, and is for a short while.
    pub async fn probe(&self, first: &Connection) -> Result<Client, String> {
        self.dial(first, Arc::default(), |options| options.event_callback(|_| std::future::ready(()))).await
    }

    /// It soon gives up reconnecting, so that after an outage it doesn't compete with other gateways' first connections.
    pub async fn for_namespace(&self, namespace: &str, first: &Connection) -> Result<Arc<Connection>, String> {
        let standing = Arc::new(first.standing.for_namespace(namespace));
        let (mut changes, name) = (standing.changes(), format!("tidegate-{}-{namespace}", self.role));
        let tries = self.servers.len().max(3);
        let client = self.dial(first, standing.clone(), |options| options.name(&name).max_reconnects(tries)).await?;
        standing::check_version(&client).map_err(|error| error.to_string())?;
        let vetting = standing.vet(&client);
        timeout(CONNECT, changes.changed()).await.map(drop).map_err(|_| "NATS did not answer in time")?;
        Ok(Connection::new(client, standing, Some(vetting)))
    }
}

impl NatsOptions {
    /// Connects as `role` (`gateway` or `operator`). A wrong setting is an error. A server that is
    /// merely away is not: the connection is then made in the background.
    pub async fn connect(&self, role: &str) -> Result<Nats, ConnectError> {
        let urls = self.nats_url.as_ref().map_or("nats://127.0.0.1:4222".to_owned(), Secret::expose_line);
        let servers: Result<Vec<ServerAddr>, _> = urls.split(',').map(|url| url.trim().parse()).collect();
        let servers = servers.map_err(|_| ConnectError::Url)?;
        let standing = Arc::new(Standing::default());
        let mut changes = standing.changes();
        let options = || self.client_options(role, &servers[0], standing.clone());

        let (client, is_connected) = match options()?.connect(&servers).await {
            Ok(client) => {
                standing::check_version(&client)?;
                (client, true)
            }
            Err(error) => {
                if let Some(fault) = wrong_setting(&error) {
                    return Err(fault);
                }
                warn!(host = servers[0].host(), port = servers[0].port(), %error, "can't reach NATS yet; still trying");
                standing.set_first_failure(Some(format!("at the first attempt: {error}")));
                let client = options()?.retry_on_initial_connect().connect(&servers).await;
                (client.map_err(|error| ConnectError::Other(error.to_string()))?, false)
            }
        };
        let vetting = standing.vet(&client);
        if is_connected {
            // The client reports this first connection a moment later.
            drop(timeout(Duration::from_secs(5), changes.changed()).await);
        }
        let common = Arc::new(Common {
            prefix: self.prefix.clone(),
            domain: self.nats_domain.clone(),
            dialer: Dialer { options: self.clone(), role: role.to_owned(), servers },
            elections: Default::default(),
            standing_pulls: Default::default(),
            oversized_pulls: Arc::new(Semaphore::new(1)),
            deletions: Semaphore::new(reader::MOST_DELETIONS),
        });
        let route = Route::new(Connection::new(client, standing, Some(vetting)), true);
        let nats = Nats { route, common, budget: None };
        tokio::spawn(majority::keep(nats.clone()));
        Ok(nats)
    }

    fn login(&self, server: &ServerAddr) -> Result<ConnectOptions, ConnectError> {
        let mut auth = Auth::new();
        match (&self.nats_user, &self.nats_password, server.username(), server.password()) {
            (Some(user), Some(password), ..) => {
                (auth.username, auth.password) = (Some(user.clone()), Some(password.expose_line()));
            }
            (.., Some(user), Some(password)) => {
                (auth.username, auth.password) = (Some(unescape(user)), Some(unescape(password)));
            }
            (.., token, _) => auth.token = token.map(unescape),
        }
        auth.token = self.nats_token.as_ref().map(Secret::expose_line).or(auth.token);
        match &self.nats_creds {
            Some(path) => creds::options(path, auth),
            None => Ok(ConnectOptions::with_auth_callback(move |_| std::future::ready(Ok(auth.clone())))),
        }
    }

    fn client_options(
        &self,
        role: &str,
        server: &ServerAddr,
        standing: Arc<Standing>,
    ) -> Result<ConnectOptions, ConnectError> {
        let mut options = rotation::rotate(self.login(server)?)
            .name(format!("tidegate-{role}"))
            // Not under `_INBOX`, which other users may be allowed to read: replies carry the catalog.
            .custom_inbox_prefix(format!("_TIDEGATE.{}.{role}", self.prefix))
            // A silent server is given up after about three of these.
            .ping_interval(Duration::from_secs(1))
            .connection_timeout(Duration::from_secs(2))
            .reconnect_delay_callback(|attempt| Duration::from_millis((attempt.saturating_sub(1) as u64 * 50).min(400)))
            .event_callback(move |event| {
                standing.observe(&event);
                std::future::ready(())
            });

        let file = |flag, path: &Option<PathBuf>| path.clone().map(|path| PemFile { flag, path });
        let authority = file("--nats-ca", &self.nats_ca);
        let identity = file("--nats-cert", &self.nats_cert)
            .zip(file("--nats-key", &self.nats_key))
            .map(|(chain, key)| Identity { chain, key });
        if authority.is_some() || identity.is_some() {
            options = options.tls_client_config(tls::config(authority, identity)?).require_tls(true);
        }
        Ok(options)
    }
}

fn unescape(part_of_url: &str) -> String {
    percent_encoding::percent_decode_str(part_of_url).decode_utf8_lossy().into_owned()
}

fn io_cause(error: &async_nats::ConnectError) -> Option<io::ErrorKind> {
    error.source().and_then(|source| source.downcast_ref::<io::Error>()).map(io::Error::kind)
}

/// As opposed to a server that answers, and has no room.
fn is_unreachable(error: &async_nats::ConnectError) -> bool {
    use io::ErrorKind::{ConnectionRefused, HostUnreachable, NetworkUnreachable};
    matches!(error.kind(), ConnectErrorKind::Dns | ConnectErrorKind::TimedOut)
        || matches!(io_cause(error), Some(ConnectionRefused | HostUnreachable | NetworkUnreachable))
}

fn wrong_setting(error: &async_nats::ConnectError) -> Option<ConnectError> {
    let cause = io_cause(error);
    match error.kind() {
        ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
            Some(ConnectError::Login(error.to_string()))
        }
        ConnectErrorKind::Tls => Some(ConnectError::Tls(error.to_string())),
        // How rustls reports a certificate that either side refuses.
        ConnectErrorKind::Io if cause == Some(io::ErrorKind::InvalidData) => Some(ConnectError::Tls(error.to_string())),
        ConnectErrorKind::Io | ConnectErrorKind::Dns | ConnectErrorKind::TimedOut => None,
        _ => Some(ConnectError::Other(error.to_string())),
    }
}
