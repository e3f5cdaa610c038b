//! `tidegate publish --stream` and `tidegate tail --until-end`.

use std::{
    process::{Output, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, Command},
    time::sleep,
};

use super::{cancel, follow, to_the_end};
use crate::rig::{
    Gateway, Released, Site, TOKEN, free_port,
    site::{PATH, numbers},
    tidegate,
    upload::RUNS,
    within,
};

fn spawn(args: &[&str]) -> Child {
    let mut command = Command::from(tidegate());
    command.args(args).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    command.spawn().unwrap()
}

fn publish(gateway: &Gateway, topic: &str, flags: &[&str]) -> Child {
    spawn(&[&["publish", "--stream", &gateway.url(&format!("{PATH}?topic={topic}")), "--token", TOKEN], flags].concat())
}

fn terminate(command: &Child) {
    kill_process(Pid::from_raw(command.id().unwrap().cast_signed()).unwrap(), Signal::TERM).unwrap();
}

/// Fails on a broken pipe, as a job would.
async fn feed(command: &mut Child, input: impl AsRef<[u8]>) {
    within("room in the pipe", command.stdin.as_mut().unwrap().write_all(input.as_ref())).await.unwrap();
}

async fn finish(mut command: Child, rest: impl AsRef<[u8]>) -> Output {
    feed(&mut command, rest).await;
    within("the command's end", command.wait_with_output()).await.unwrap()
}

#[track_caller]
fn expect(output: &Output, status: i32, words: &str) {
    assert!(
        output.status.code() == Some(status) && String::from_utf8_lossy(&output.stderr).contains(words),
        "{output:?}"
    );
}

async fn log(gateway: &Gateway, topic: &str) -> Vec<String> {
    to_the_end(&mut follow(gateway, &format!("topic={topic}&run=latest")).await).await
}

/// More than a pipe holds.
fn much() -> String {
    "line\n".repeat(100_000)
}

#[tokio::test]
async fn a_piped_log_is_live_and_both_commands_exit_by_the_outcome() {
    let site = Site::start(RUNS).await;
    for (topic, statuses, words) in
        [("complete", [0, 0], ""), ("cancelled", [3, 3], "cancelled"), ("aborted", [4, 1], "signal")]
    {
        let mut tail = spawn(&["tail", "--until-end", &site.dev.url(&format!("{PATH}?topic={topic}"))]);
        let (mut publish, mut lines) =
            (publish(&site.dev, topic, &[]), BufReader::new(tail.stdout.take().unwrap()).lines());
        feed(&mut publish, b"\xef\xbb\xbfcc main.c\r\n").await;
        assert_eq!(within("a line", lines.next_line()).await.unwrap().unwrap(), "cc main.c");
        match topic {
            "complete" => drop(publish.stdin.take()),
            "cancelled" => cancel(&site.dev, topic).await,
            _ => terminate(&publish),
        }
        assert_eq!(within("tail's end", tail.wait()).await.unwrap().code(), Some(statuses[0]), "{topic}");
        if topic == "cancelled" {
            feed(&mut publish, much()).await;
        }
        expect(&within("publish's end", publish.wait_with_output()).await.unwrap(), statuses[1], words);
    }
}

#[tokio::test]
async fn a_log_outlasts_a_long_line_a_quiet_step_and_its_gateway() {
    let site = Site::start("access: {anonymous: true}\nruns: {idleTimeout: 8s}").await;
    let mut gateway = site.gateway(&["--drain-period=1s", "--scrape-wait=0s"]).await;
    let (mut command, long) = (publish(&gateway, "t", &[]), "é".repeat(150_000));
    feed(&mut command, format!("{long}\n")).await;
    sleep(Duration::from_secs(11)).await;
    for (signal, lines) in [(Signal::TERM, 0..3000), (Signal::KILL, 3000..6000)] {
        feed(&mut command, numbers(lines).join("\n") + "\n").await;
        gateway.process.signal(signal);
        gateway.process.exit().await;
        gateway.restart().await;
    }
    expect(&finish(command, "last").await, 0, "");
    let log = log(&site.dev, "t").await;
    assert!(log[..2].concat() == long && log[2..6002] == numbers(0..6000) && log[6002..] == ["last", "complete"]);
}

#[tokio::test]
async fn a_log_that_cannot_be_stored_is_read_to_its_end_and_then_fails() {
    let site = Site::start(RUNS).await;
    let (url, nowhere) = (site.dev.url(PATH), format!("http://127.0.0.1:{}{PATH}", free_port()));
    let error = "data: 1\n\n{\"error\":503}\n\n";
    for (args, input, cause) in [
        (&[&url, "--token", "wrong"][..], "", "401"),
        (&[&url, "--token-file", "/no/such/file"], "", "/no/such/file"),
        (&[&url, "--token", TOKEN, "--run", "a/b"], "", "a run's id"),
        (&[&url, "--token", TOKEN, "--sse"], error, "neither a field"),
        (&[&nowhere], "", "no answer from"),
    ] {
        let command = spawn(&[&["publish", "--stream"], args].concat());
        expect(&finish(command, input.to_owned() + &much()).await, 1, cause);
    }
    expect(&finish(publish(&site.dev, "t", &["--split", "lines"]), much()).await, 2, "--split");
    assert_eq!(log(&site.dev, "default").await, ["1", "aborted"]);
    let large = format!("data: 1\n\ndata: {}\n\n", "x".repeat(300_000));
    expect(&finish(publish(&site.dev, "large", &["--sse"]), large).await, 1, "maxEventSize");
    assert_eq!(log(&site.dev, "large").await, ["1", "aborted"]);
}

#[tokio::test]
async fn a_second_try_with_the_same_id_goes_on_unless_its_log_differs() {
    let site = Site::start(RUNS).await;
    let (mut evicted, mut reader) =
        (publish(&site.dev, "t", &["--run", "job"]), follow(&site.dev, "topic=t&run=id:job").await);
    feed(&mut evicted, "1\n2\n").await;
    while reader.next().await.data != "2" {}
    terminate(&evicted);
    assert_eq!(
        within("its end", async {
            let _input = evicted.stdin.take();
            evicted.wait().await
        })
        .await
        .unwrap()
        .code(),
        Some(1)
    );
    expect(&finish(publish(&site.dev, "t", &["--run", "job"]), "1\nother\n").await, 1, "another id");
    expect(&finish(publish(&site.dev, "t", &["--run", "job"]), "1\n2\n3\n").await, 0, "");
    assert_eq!(log(&site.dev, "t").await, ["1", "2", "3", "complete"]);
}

#[tokio::test]
async fn with_no_split_a_progress_bar_is_printed_as_it_was_written() {
    let site = Site::start(RUNS).await;
    let (url, text) = (site.dev.url(&format!("{PATH}?topic=t&split=none")), "10%\r100% €\r\n\ndone");
    expect(&finish(spawn(&["publish", "--stream", &url, "--token", TOKEN]), text).await, 0, "");
    let printed = finish(spawn(&["tail", "--until-end", &url]), "").await;
    assert_eq!((printed.status.code(), &*printed.stdout), (Some(0), text.as_bytes()));
}

#[tokio::test]
async fn beside_a_released_gateway_a_log_is_a_run_without_a_name() {
    let site = Site::start(RUNS).await;
    let old = Released::Last.gateway(&site.nats).await;
    for (topic, gateway) in [("old", &old), ("new", &site.dev)] {
        expect(&finish(publish(gateway, topic, &[]), "x".repeat(300_000) + "\nlast").await, 0, "no named runs");
        let log = log(&old, topic).await;
        assert!(log[..2].concat().len() == 300_000 && log[2..] == ["last", "complete"]);
    }
}
