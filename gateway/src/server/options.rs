//! The gateway's flags.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs},
    num::{NonZeroU32, NonZeroUsize},
    path::PathBuf,
    time::Duration,
};

use ipnet::IpNet;
use tidegate_core::units::{parse_duration, parse_size};

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Gateway")]
pub struct Options {
    /// Where subscribers and publishers connect [default: 0.0.0.0:8080; 127.0.0.1:8080 for `dev`]
    #[arg(long, env = "TIDEGATE_LISTEN", value_name = "[HOST:]PORT", value_parser = parse_listen)]
    pub(crate) listen: Option<Listen>,
    /// Where probes, metrics and the console are served [default: 0.0.0.0:8081; 127.0.0.1:8081 for `dev`]
    #[arg(long, env = "TIDEGATE_ADMIN_LISTEN", value_name = "[HOST:]PORT", value_parser = parse_listen)]
    pub(crate) admin_listen: Option<Listen>,
    /// Threads that serve connections [default: one for each CPU that the process may use]
    #[arg(long, env = "TIDEGATE_WORKERS", value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub(crate) workers: Option<u16>,
    /// On SIGTERM, streams are sent away evenly over this time [default: 20s; 1s for `dev`]
    #[arg(long, env = "TIDEGATE_DRAIN_PERIOD", value_name = "DURATION", value_parser = parse_duration)]
    pub(crate) drain_period: Option<Duration>,
    /// After a drain, the longest wait for Prometheus to scrape once more, if one has been [default: 35s; 0s for `dev`]
    #[arg(long, env = "TIDEGATE_SCRAPE_WAIT", value_name = "DURATION", value_parser = parse_duration)]
    pub(crate) scrape_wait: Option<Duration>,
    /// On SIGTERM, runs' uploads get this long to end before they are refused [default: 60s; 1s for `dev`]
    #[arg(long, env = "TIDEGATE_UPLOAD_GRACE", value_name = "DURATION", value_parser = parse_duration)]
    pub(crate) upload_grace: Option<Duration>,
    /// The most streams and polls at a time [default: just under the limit of open files]
    #[arg(long, env = "TIDEGATE_MAX_CONNECTIONS", value_name = "COUNT")]
    pub(crate) max_connections: Option<NonZeroUsize>,
    /// The most new streams a second. The rest are told when to come back [default: no limit]
    #[arg(long, env = "TIDEGATE_MAX_CONNECT_RATE", value_name = "COUNT")]
    pub(crate) max_connect_rate: Option<NonZeroU32>,
    /// The addresses or ranges, comma-separated, whose X-Forwarded-For is believed
    #[arg(long, env = "TIDEGATE_TRUSTED_PROXIES", value_name = "CIDR", value_delimiter = ',', value_parser = parse_range)]
    pub(crate) trusted_proxies: Vec<IpNet>,
    /// Serve TLS and HTTP/2 with this certificate chain, in PEM. It is read again when it changes
    #[arg(long, env = "TIDEGATE_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub(crate) tls_cert: Option<PathBuf>,
    /// That certificate's private key, in PEM
    #[arg(long, env = "TIDEGATE_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub(crate) tls_key: Option<PathBuf>,
    /// The memory in which all channels keep their latest events
    #[arg(long, env = "TIDEGATE_RING_MEMORY", value_name = "SIZE", default_value = "64Mi", value_parser = parse_size)]
    pub(crate) ring_memory: u64,
    /// Turn new streams away before the process's memory reaches this [default: its container's limit]
    #[arg(long, env = "TIDEGATE_MEMORY_LIMIT", value_name = "SIZE", value_parser = parse_memory_limit)]
    pub(crate) memory_limit: Option<usize>,
    /// The memory of one NATS server. Publishes that would fill it are refused [default: 1Gi for keys and topics alone]
    #[arg(long, env = "TIDEGATE_NATS_MEMORY", value_name = "SIZE", value_parser = parse_nats_memory)]
    pub(crate) nats_memory: Option<usize>,
    /// The most connections to NATS. Beside the first, namespaces get one each, and past this they share
    #[arg(long, env = "TIDEGATE_NATS_CONNECTIONS", value_name = "COUNT", default_value = "64")]
    pub(crate) nats_connections: NonZeroUsize,
}

/// Where the gateway runs, which decides some defaults.
#[derive(Clone, Copy, Debug)]
pub enum Mode {
    Cluster,
    Laptop,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Listen {
    host: Option<IpAddr>,
    port: u16,
}

impl Mode {
    pub(crate) fn address(self, given: Option<Listen>, usual_port: u16) -> SocketAddr {
        let usual_host = match self {
            Self::Cluster => Ipv4Addr::UNSPECIFIED,
            Self::Laptop => Ipv4Addr::LOCALHOST,
        };
        let Listen { host, port } = given.unwrap_or(Listen { host: None, port: usual_port });
        SocketAddr::new(host.unwrap_or(usual_host.into()), port)
    }

    pub(crate) fn upload_grace(self) -> Duration {
        match self {
            Self::Cluster => Duration::from_secs(60),
            Self::Laptop => Duration::from_secs(1),
        }
    }

    pub(crate) fn drain_period(self) -> Duration {
        match self {
            Self::Cluster => Duration::from_secs(20),
            Self::Laptop => Duration::from_secs(1),
        }
    }

    pub(crate) fn scrape_wait(self) -> Duration {
        match self {
            Self::Cluster => Duration::from_secs(35),
            Self::Laptop => Duration::ZERO,
        }
    }
}

fn parse_listen(text: &str) -> Result<Listen, &'static str> {
    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse() {
        return Ok(Listen { host: None, port });
    }
    let address = text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    let address = address.ok_or("give a port, or an address such as 127.0.0.1:8080 or [::]:8080")?;
    Ok(Listen { host: Some(address.ip()), port: address.port() })
}

fn parse_memory_limit(text: &str) -> Result<usize, String> {
    match parse_size(text).map_err(|error| error.to_string())? {
        _ if !cfg!(target_os = "linux") => Err("memory can be measured on Linux alone".to_owned()),
        bytes if bytes < 16 << 20 => Err("a gateway needs at least 16Mi: give a size with its unit".to_owned()),
        bytes => Ok(bytes.try_into().unwrap_or(usize::MAX)),
    }
}

fn parse_nats_memory(text: &str) -> Result<usize, String> {
    match parse_size(text).map_err(|error| error.to_string())? {
        bytes if bytes < 4 << 20 => Err("it must be at least 4Mi: give a size with its unit".to_owned()),
        bytes => Ok(bytes.try_into().unwrap_or(usize::MAX)),
    }
}

fn parse_range(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "give an address, or a range such as 10.0.0.0/8")
}
