//! `tidegate dev`: a gateway, the operator's core and a nats-server, driven by manifest files.

mod demo;
mod files;
mod install;
mod keeper;
mod server;

use std::{
    convert::Infallible,
    io::{self, Write},
    path::PathBuf,
    time::Duration,
};

use tidegate_core::{
    nats::NatsOptions,
    secret::Secret,
    telemetry::{LogFormat, LogOptions},
};
use tidegate_gateway::{Gateway, Handle, Mode};
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use self::{files::Files, keeper::Keeper, server::Server};

/// A URL is printed once it works. Past this, something else is wrong, and edits must still be followed.
const SERVING_WAIT: Duration = Duration::from_secs(10);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// SseChannel, SseQuota and Secret manifests, or folders of them [default: a ticking default/demo]
    #[arg(value_name = "FILE|DIR")]
    files: Vec<PathBuf>,
    /// Where its own nats-server keeps events between runs [default: they go when it stops]
    #[arg(long, env = "TIDEGATE_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    gateway: tidegate_gateway::Options,
    #[command(flatten)]
    nats: NatsOptions,
    #[command(flatten)]
    logs: LogOptions,
}

pub async fn run(mut args: Args) -> anyhow::Result<()> {
    let telemetry = args.logs.start("tidegate-gateway", LogFormat::Text)?;
    // A broken file or a port in use is reported before anything slow begins.
    let is_demo = args.files.is_empty();
    let files = if is_demo { Files::of_text(demo::MANIFEST) } else { Files::open(&args.files) }?;
    let gateway = Gateway::bind(args.gateway, Mode::Laptop)?;
    if args.nats.nats_url.is_some() {
        return serve(gateway, &args.nats, files, is_demo).await;
    }

    anyhow::ensure!(
        args.nats.nats_domain.is_none(),
        "--nats-domain needs --nats-url: the server that `dev` runs has none"
    );
    let mut server = Server::start(args.data_dir.as_deref()).await?;
    say(&format!("NATS     {}", server.url));
    args.nats.nats_url = Some(Secret::new(server.url.as_str()));
    let outcome = tokio::select! {
        outcome = serve(gateway, &args.nats, files, is_demo) => outcome,
        error = server.failure() => Err(error),
    };
    // Losing NATS is no news from here on.
    drop(telemetry);
    server.stop().await;
    outcome
}

async fn serve(gateway: Gateway, nats: &NatsOptions, files: Files, is_demo: bool) -> anyhow::Result<()> {
    let nats = nats.connect("dev").await?;
    let keeper = Keeper::start(&nats, files).await?;
    let _ticking = is_demo.then(|| AbortOnDropHandle::new(tokio::spawn(demo::tick(nats.clone()))));
    say(&format!("Console  {}/", gateway.admin_url()));
    let keeping = keep(keeper, gateway.handle(), gateway.url().to_string(), is_demo);
    tokio::select! {
        outcome = crate::gateway::serve(gateway, nats) => outcome,
        Err(error) = keeping => Err(error),
    }
}

async fn keep(mut keeper: Keeper, gateway: Handle, base: String, is_demo: bool) -> anyhow::Result<Infallible> {
    loop {
        let new = keeper.pass().await?;
        let deadline = Instant::now() + SERVING_WAIT;
        for id in new {
            let _ = timeout_at(deadline, gateway.serving(&id)).await;
            let url = format!("{base}{}", id.path());
            say(&format!("Channel  {url}"));
            if is_demo {
                say(&demo::hints(&url));
            }
        }
        keeper.changed().await;
    }
}

/// A closed standard output is no reason to stop serving.
fn say(line: &str) {
    let _ = writeln!(io::stdout(), "{line}");
}
