//! The `tidegate` binary: flags and wiring.

mod check;
mod dev;
mod gateway;
mod operator;
mod passwords;
mod probe;
mod publish;
mod remote;
mod tail;
mod token;
mod upload;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{Parser, Subcommand};
use tokio::{runtime, task::LocalSet};

/// With glibc's, a publish spent an eighth of its time allocating.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A Server-Sent Events gateway: every event once and in order, or an explicit gap.
#[derive(Parser)]
#[command(name = "tidegate", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run everything on this machine, from manifest files, with no cluster
    Dev(dev::Args),
    /// Serve the channels that an operator has set up
    Gateway(gateway::Args),
    /// Turn a cluster's SseChannels into JetStream streams and gateway configuration
    Operator(operator::Args),
    /// Validate manifests as the API server would, and print each channel and quota with its defaults
    Check(check::Args),
    /// Publish an event
    Publish(publish::Args),
    /// Follow a channel, across reconnects
    Tail(tail::Args),
    /// Publish an event and wait for it, to check a channel from end to end
    Probe(probe::Args),
    /// Make up the passwords that a Secret lacks, for the chart
    #[command(hide = true)]
    Passwords(passwords::Args),
    /// Sign a JWT for trying things out, or explain what a channel makes of one
    Token(token::Args),
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Dev(args) => dev::run(args).await,
        Command::Gateway(args) => gateway::run(args).await,
        Command::Operator(args) => operator::run(args).await,
        Command::Check(args) => check::run(&args),
        Command::Publish(args) => publish::run(args).await,
        Command::Tail(args) => tail::run(args).await,
        Command::Probe(args) => probe::run(args).await,
        Command::Passwords(args) => passwords::run(args).await,
        Command::Token(args) => token::run(args).await,
    }
}

fn main() -> ExitCode {
    let Cli { command } = Cli::try_parse().unwrap_or_else(|error| {
        let _ = error.print();
        if error.use_stderr() {
            upload::spare_the_job();
        }
        std::process::exit(error.exit_code())
    });
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    // This thread is the gateway's first worker, so that with one worker no event crosses threads.
    let outcome = runtime::Builder::new_current_thread()
        .enable_all()
        .on_thread_park(tidegate_gateway::before_idling)
        .build()
        .map_err(Into::into)
        .and_then(|runtime| {
            let outcome = LocalSet::new().block_on(&runtime, Box::pin(run(command)));
            runtime.shutdown_background();
            outcome
        });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
