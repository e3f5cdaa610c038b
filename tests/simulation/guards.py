"""Shows that the simulation can fail: it removes each guard in turn, and expects that to be caught within a minute.

To need one build only, it puts a switch in front of every guard, in a copy of the source. Run it with `make guards`.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
SECONDS = 60
SWITCH = """
static REMOVED_GUARD: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| std::env::var("GUARD").unwrap());
"""


class Guard(NamedTuple):
    """`code` must stand once in `file`. In `switched`, `{}` is that code, and `OFF` is true once it is removed."""

    name: str
    file: str
    code: str
    switched: str


GUARDS = [
    Guard("tag", "log/judgement.rs", "timed && time != self.time", "!OFF && {}"),
    Guard("checked_state", "feed/live.rs", "let stream = Arc::new(request.await?);", "{} if OFF { return Ok(stream) }"),
    Guard(
        "consumer-first",
        "feed/pump.rs",
        "source.consumer.report_delivering(",
        "if OFF { source = Source::new(log.raw.consume(DeliverPolicy::After(self.head().sequence)).await?) } {}",
    ),
    Guard("is_loss", "feed/pump.rs", "let (complete, was_idle) =", "if OFF { return Ok(false) } {}"),
    Guard("epoch-of-read", "history/timeline.rs", "view.epoch == epoch", "OFF || {}"),
    Guard(
        "confirm",
        "history/pages.rs",
        "self.timeline.confirm(epoch).await?",
        "if OFF { self.log.last_state() } else { {} }",
    ),
    Guard(
        "epoch-in-advance",
        "feed/cursor.rs",
        "if self.epoch != feed.head().0 {",
        "if OFF { self.epoch = feed.head().0 } {}",
    ),
    Guard(
        "leader-in-scan",
        "history/scan.rs",
        'Box::pin(self.log.match_after(&stream, rest, filter.unwrap_or(">"))).await?',
        "if OFF && !scan.found.is_empty() { None } else { {} }",
    ),
    Guard("has_lost_in", "feed/cursor.rs", "self.has_lost_in(&page)", "!OFF && {}"),
    Guard("is_in_step", "fanout/progress.rs", "cursor.position.sequence >= group.floor", "(OFF || {})"),
    Guard("watchdog", "feed/watchdog.rs", "self.ask().await?;", "if OFF { self.current = Instant::now() } else { {} }"),
    Guard(
        "past-evictions",
        "log/judgement.rs",
        "stream.last_sequence.saturating_sub(self.sequence + never_stored) > most",
        "if OFF { stream.messages >= most } else { {} }",
    ),
    Guard("tally", "runs/tally.rs", "let Some(serial) = serial else", "if OFF { return Count::Next } {}"),
    Guard(
        "claim",
        "log/format.rs",
        "Condition::LastMarker(subject, sequence) => {",
        "Condition::LastMarker(..) if OFF => (), {}",
    ),
    Guard("chain", "log/format.rs", "Condition::LastKey(key) =>", "Condition::LastKey(_) if OFF => (), {}"),
]


def copy_source(copy: Path) -> None:
    """The files keep their times, so that only the gateway is built again."""
    shutil.rmtree(copy, ignore_errors=True)
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(ROOT / name, copy / name)


def add_switches(source: Path) -> None:
    for guard in GUARDS:
        text = (source / guard.file).read_text()
        if text.count(guard.code) != 1:
            sys.exit(f"{guard.name}: `{guard.code}` stands {text.count(guard.code)} times in {guard.file}, not once")
        switched = guard.switched.replace("OFF", f'crate::REMOVED_GUARD.eq("{guard.name}")')
        (source / guard.file).write_text(text.replace(guard.code, switched.replace("{}", guard.code)))
    with (source / "lib.rs").open("a") as library:
        library.write(SWITCH)


def build(copy: Path, target: Path) -> str:
    """Gives the path of the tests' program."""
    command = ["cargo", "test", "--locked", "--profile=simulation", "--package=tidegate-gateway", "--lib", "--no-run"]
    # Any other setting gives this build files of its own, apart from those of `make simulate`.
    command += ["--config=profile.simulation.package.tidegate-gateway.codegen-units=65", f"--target-dir={target}"]
    output = subprocess.check_output([*command, "--message-format=json-render-diagnostics"], cwd=copy, text=True)
    return str(next(path for line in output.splitlines() if (path := json.loads(line).get("executable"))))


def simulate(program: str, guard: str) -> str | None:
    """Gives the failure, if there is one in time."""
    settings = {"GUARD": guard, "FAULTS": str(10**12), "SECONDS_AT_MOST": str(SECONDS), "RUST_BACKTRACE": "0"}
    command = [program, "--ignored", "--nocapture", "on_fresh_seeds"]
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, check=False)
    if run.returncode == 0:
        return None
    seed, fault = re.search(r"^seed \d+", run.stderr, re.MULTILINE), re.search(r"FAILS: (.*)", run.stderr)
    if not (seed and fault):
        sys.exit(f"{guard}: the simulation ended without a verdict:\n{run.stderr}")
    return f"{seed[0]}: {fault[1]}"


def main() -> None:
    names = sys.argv[1:] or [guard.name for guard in GUARDS]
    if unknown := set(names) - {guard.name for guard in GUARDS}:
        sys.exit(f"no guard is called {', '.join(unknown)}. There are: {', '.join(guard.name for guard in GUARDS)}")
    target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
    copy = target / "guards"
    copy_source(copy)
    add_switches(copy / "gateway/src")
    program = build(copy, target)
    os.environ["SEED"] = os.environ.get("SEED") or "1"
    if failure := simulate(program, "none"):
        sys.exit(f"the simulation fails with every guard in place, at {failure}")
    missed = []
    for name in names:
        began = time.monotonic()
        failure = simulate(program, name)
        print(f"{name:17} {time.monotonic() - began:4.1f} s  {failure or 'NOT CAUGHT'}", flush=True)
        if not failure:
            missed.append(name)
    if missed:
        sys.exit(f"not caught within {SECONDS} s: {', '.join(missed)}")


if __name__ == "__main__":
    main()
