//! What every measurement shares: the programs, the cores, the scale and a certificate.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use reqwest::blocking::Client;
use tempfile::TempDir;
use tidegate_abuse::Abuse;

use crate::load::Generator;
use crate::process::{output, pinned};

const PAYLOAD_SIZE: usize = 200;

#[derive(clap::Args)]
pub struct Settings {
    /// Multiplies every count of streams and channels, and shortens measurements. 0.02 makes a quick trial
    #[arg(long, default_value_t = 1.0)]
    pub scale: f64,
    /// How long a burst lasts
    #[arg(long, default_value = "1500ms", value_parser = humantime::parse_duration)]
    burst_time: Duration,
    /// How long events are published at a steady pace
    #[arg(long, default_value = "3s", value_parser = humantime::parse_duration)]
    paced_time: Duration,
    /// How long a crowd may take to enter a room. A peer is then stopped, and a run of Tidegate's is void
    #[arg(long, default_value = "45s", value_parser = humantime::parse_duration)]
    pub crowd_time: Duration,
    /// How long an abuse goes on in the row `neighbour`, once it has landed
    #[arg(long, default_value = "4s", value_parser = humantime::parse_duration)]
    neighbour_time: Duration,
    /// The abuses to run in the row `neighbour`, comma-separated [default: all]
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(Abuse::ALL.map(Abuse::name)))]
    pub abuses: Vec<String>,
    /// The core for the server, with its nats-server
    #[arg(long, default_value_t = 0)]
    pub server_cpu: usize,
    /// The core for the generator, and for etcd and kube-apiserver
    #[arg(long, default_value_t = 1)]
    pub generator_cpu: usize,
    #[command(flatten, next_help_heading = "Programs and files")]
    pub paths: Paths,
}

#[derive(clap::Args)]
pub struct Paths {
    /// [default: the one beside this program]
    #[arg(long, value_name = "PATH", value_parser = program)]
    tidegate: Option<PathBuf>,
    /// Another build of tidegate, such as the last release's, to hold this one against in every row
    #[arg(long, value_name = "PATH", value_parser = program)]
    pub baseline: Option<PathBuf>,
    #[arg(long, value_name = "PATH", value_parser = program, default_value = "nats-server")]
    pub nats_server: PathBuf,
    #[arg(long, value_name = "PATH", value_parser = program, default_value = "nginx")]
    pub nginx: PathBuf,
    #[arg(long, value_name = "PATH", default_value = "/usr/lib/nginx/modules/ngx_nchan_module.so")]
    pub nchan_module: PathBuf,
    #[arg(long, value_name = "PATH", value_parser = program, default_value = "centrifugo")]
    pub centrifugo: PathBuf,
    #[arg(long, value_name = "PATH", value_parser = program, default_value = "redis-server")]
    pub redis_server: PathBuf,
    #[arg(long, value_name = "PATH", value_parser = program, default_value = "etcd")]
    pub etcd: PathBuf,
    #[arg(long, value_name = "PATH", value_parser = program, default_value = "kube-apiserver")]
    pub kube_apiserver: PathBuf,
    /// The SseChannel CustomResourceDefinition
    #[arg(long, value_name = "PATH", default_value = "crds/ssechannel.yaml")]
    pub crd: PathBuf,
}

/// Servers run in folders of their own, so a relative path must be made absolute. A bare name is looked up on PATH.
fn program(text: &str) -> std::io::Result<PathBuf> {
    if text.contains('/') { std::path::absolute(text) } else { Ok(text.into()) }
}

pub struct Rig {
    pub settings: Settings,
    tidegate: PathBuf,
    /// Whether it is the turn of the build that `--baseline` names.
    pub is_on_baseline: bool,
    pub own_program: PathBuf,
    /// For setting the stage, never for load.
    pub http: Client,
    pub certificate: PathBuf,
    pub key: PathBuf,
    folder: TempDir,
}

impl Rig {
    /// Pins this process to the generator's core.
    pub fn new(settings: Settings) -> Result<Self> {
        ensure!(settings.scale > 0.0 && settings.scale <= 100.0, "--scale must be above 0 and at most 100");
        ensure!(settings.server_cpu != settings.generator_cpu, "--server-cpu and --generator-cpu must differ");
        let (cpu, pid) = (settings.generator_cpu.to_string(), std::process::id().to_string());
        output(Command::new("taskset").args(["-a", "-p", "-c", &cpu, &pid])).context("--generator-cpu")?;
        output(&mut pinned(settings.server_cpu, "true")).context("--server-cpu")?;

        let folder = tempfile::Builder::new().prefix("tidegate-bench-").tempdir()?;
        let (certificate, key) = (folder.path().join("certificate.pem"), folder.path().join("key.pem"));
        let signed = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
        fs::write(&certificate, signed.cert.pem())?;
        fs::write(&key, signed.signing_key.serialize_pem())?;
        let trusted = reqwest::Certificate::from_der(signed.cert.der())?;
        let http = Client::builder().no_proxy().http1_only().tls_certs_only([trusted]).build()?;

        let own_program = std::env::current_exe()?;
        let tidegate = settings.paths.tidegate.clone().unwrap_or_else(|| own_program.with_file_name("tidegate"));
        Ok(Self { settings, tidegate, is_on_baseline: false, own_program, http, certificate, key, folder })
    }

    /// The build whose turn it is.
    pub fn tidegate(&self) -> &Path {
        self.settings.paths.baseline.as_ref().filter(|_| self.is_on_baseline).unwrap_or(&self.tidegate)
    }

    /// A command that will run on the server's core.
    pub fn server_command(&self, program: &Path) -> Command {
        pinned(self.settings.server_cpu, program)
    }

    pub fn new_folder(&self) -> Result<TempDir> {
        Ok(TempDir::new_in(&self.folder)?)
    }

    pub fn generator(&self, topics: usize) -> Result<Generator> {
        Generator::new(topics, PAYLOAD_SIZE, Some(&self.certificate))
    }

    pub fn scaled(&self, count: usize) -> usize {
        (count as f64 * self.settings.scale).ceil() as usize
    }

    pub fn burst_time(&self) -> Duration {
        self.shortened(self.settings.burst_time)
    }

    pub fn paced_time(&self) -> Duration {
        self.shortened(self.settings.paced_time)
    }

    pub fn neighbour_time(&self) -> Duration {
        self.shortened(self.settings.neighbour_time)
    }

    pub fn shortened(&self, time: Duration) -> Duration {
        time.mul_f64(self.settings.scale.clamp(0.2, 1.0))
    }

    /// Whether a GET of `url` succeeds. The body is not read.
    pub fn answers(&self, url: &str) -> bool {
        self.http.get(url).send().is_ok_and(|response| response.status().is_success())
    }
}
