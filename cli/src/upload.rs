//! `tidegate publish --stream`: standard input as a named run. Whatever becomes of the run, the input is read to its
//! end, so that the job that writes it never meets a broken pipe.

mod pieces;
mod spool;
mod unnamed;
mod writer;

use std::{
    env,
    io::{self, IsTerminal, Write},
    time::Duration,
};

use anyhow::{anyhow, bail};
use serde_json::Value;
use tokio::{
    signal::unix::{SignalKind, signal},
    time::timeout,
};

use self::{
    pieces::Format,
    spool::Spool,
    writer::{Stop, Writer},
};
use crate::remote::{Remote, note};

/// After a signal, how long the command tries to store what it has read, and to abort the run.
const LAST_WORD: Duration = Duration::from_secs(2);
/// As `tidegate tail --until-end` has it.
const CANCELLED: i32 = 3;

pub struct Options {
    pub id: Option<String>,
    pub is_event_stream: bool,
    pub is_text: bool,
}

/// `remote` is an error if the command's arguments were wrong. Prints the gateway's last answer.
pub async fn run(remote: anyhow::Result<Remote>, options: Options) -> anyhow::Result<()> {
    let [interrupt, terminate, hangup] =
        [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(signal);
    let (mut interrupt, mut terminate, mut hangup) = (interrupt?, terminate?, hangup?);
    // Tells whether a person has stopped the job, who won't try it again.
    let mut signalled = async || {
        tokio::select! {
            _ = interrupt.recv() => true,
            _ = terminate.recv() => false,
            _ = hangup.recv() => false,
        }
    };
    let writer = remote.and_then(|remote| writer_for(remote, options));
    let spool = Spool::of_standard_input(writer.as_ref().map_or(Format::Text, Writer::format));
    let written = match writer {
        Err(error) => Err(Stop::Failed(error)),
        Ok(mut writer) => tokio::select! {
            // A signal to the whole pipeline ends the input too, and that must not pass for the log's end.
            biased;
            is_for_good = signalled() => {
                if !is_for_good {
                    writer.leave_to_another_try();
                }
                spool.break_off(anyhow!("a signal stopped the command before its input had ended"));
                timeout(LAST_WORD, writer.write(&spool)).await.unwrap_or_else(|_| Err(Stop::Failed(anyhow!("a signal stopped the command"))))
            }
            written = writer.write(&spool) => written,
        },
    };
    let (status, error) = match written {
        Ok(answer) => return print(&answer),
        Err(Stop::Cancelled) => (CANCELLED, anyhow!("the run was cancelled")),
        Err(Stop::Failed(error)) => (1, error),
    };
    note(&format!("error: {error:#}"));
    if !spool.has_ended() && !io::stdin().is_terminal() {
        note("the rest of the input is read and dropped, so that its writer can finish");
        tokio::select! {
            () = spool.discard() => {}
            _ = signalled() => {}
        }
    }
    std::process::exit(status)
}

/// For a command line that can't be parsed. If it was meant to stream, this reads the input to its end all the same.
pub fn spare_the_job() {
    let has = |word: &str| env::args_os().any(|argument| argument == word);
    if has("publish") && (has("--stream") || env::var_os("TIDEGATE_STREAM").is_some()) && !io::stdin().is_terminal() {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
    }
}

fn print(answer: &Value) -> anyhow::Result<()> {
    let _ = writeln!(io::stdout(), "{answer}");
    Ok(())
}

/// The URL may be a channel's, that of its runs, or that of one run.
fn writer_for(mut remote: Remote, options: Options) -> anyhow::Result<Writer> {
    let path = remote.url.path().trim_end_matches('/').to_owned();
    let is_channel = |path: &&str| path.matches('/').count() >= 3;
    let (channel, id) = match path.rsplit_once("/runs/").filter(|(channel, _)| is_channel(channel)) {
        Some((channel, id)) => (channel, Some(id.to_owned())),
        None => (path.strip_suffix("/runs").filter(is_channel).unwrap_or(&path), None),
    };
    remote.url.set_path(&format!("{channel}/runs"));
    let format = match (options.is_event_stream, remote.take_split()? || options.is_text) {
        (true, true) => bail!("split=none keeps the input as text, so it can't go with --sse"),
        (true, false) => Format::Events,
        (false, true) => Format::Text,
        (false, false) => Format::Lines,
    };
    Writer::new(remote, options.id.or(id), format)
}
