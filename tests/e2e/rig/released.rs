//! Earlier releases, as tests/tools/install.sh has built them from their commits.

use std::{env, fs, path::PathBuf, process::Command};

use tempfile::TempDir;

use super::{Gateway, NatsServer, Site, process::without_our_variables, site::manifest};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Released {
    /// It has none of the features that a catalog entry can need.
    First,
    Last,
}

impl Released {
    pub const ALL: [Self; 2] = [Self::First, Self::Last];

    /// Also stands for its image in a chart's values.
    pub fn name(self) -> &'static str {
        match self {
            Self::First => "tidegate-first-release",
            Self::Last => "tidegate-last-release",
        }
    }

    pub fn binary(self) -> PathBuf {
        let path = env::var_os("PATH").unwrap();
        let found = env::split_paths(&path).find_map(|folder| folder.join(self.name()).canonicalize().ok());
        found.unwrap_or_else(|| panic!("{} is missing: `make test` installs the tools", self.name()))
    }

    /// The binary lies at the top of its source.
    pub fn chart(self) -> PathBuf {
        self.binary().with_file_name("charts").join("tidegate")
    }

    pub fn command(self) -> Command {
        without_our_variables(Command::new(self.binary()))
    }

    pub async fn gateway(self, nats: &NatsServer) -> Gateway {
        let mut command = self.command();
        command.args(["gateway", "--nats-url", &nats.url(), "--workers=1", "--drain-period=0s"]);
        Gateway::spawn(command).ready().await
    }

    /// As [`Site::start`], with this release's `tidegate dev`.
    pub async fn site(self, spec: &str) -> Site {
        let (nats, folder) = (NatsServer::start().await, TempDir::new().unwrap());
        let file = folder.path().join("orders.yaml");
        fs::write(&file, manifest(spec)).unwrap();
        let mut command = self.command();
        command.arg("dev").arg(file).args(["--nats-url", &nats.url()]);
        Site { dev: Gateway::spawn(command).ready().await, nats, folder }
    }
}
