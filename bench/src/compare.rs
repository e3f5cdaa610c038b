//! `tidegate-bench run`: every row on every server, in interleaved runs.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};

use crate::meter::{self, Figures};
use crate::results::{self, Sample};
use crate::rig::{Rig, Settings};
use crate::rows::{ROWS, Record, Row, Run};
use crate::servers::Kind;
use crate::{report, usage};

#[derive(clap::Args)]
pub struct Args {
    /// The rows to run, comma-separated [default: all]
    #[arg(long, value_delimiter = ',', value_parser = row_names())]
    rows: Vec<String>,
    /// The servers to run them on, comma-separated [default: all]
    #[arg(long, value_delimiter = ',')]
    servers: Vec<Kind>,
    #[command(flatten)]
    output: report::Output,
    #[command(flatten)]
    settings: Settings,
}

fn row_names() -> PossibleValuesParser {
    PossibleValuesParser::new(ROWS.iter().map(|row| PossibleValue::new(row.name).help(row.about)))
}

struct Comparison {
    rig: Rig,
    versions: BTreeMap<Kind, String>,
    machine: String,
    samples: PathBuf,
}

pub fn run(Args { rows, servers, output, settings }: Args) -> Result<()> {
    ensure!(settings.paths.baseline.is_some() || !servers.contains(&Kind::Baseline), "--baseline is missing");
    let rows = ROWS.iter().filter(|row| rows.is_empty() || rows.iter().any(|name| name == row.name));
    let chosen = |row: &Row| -> Vec<Kind> {
        let is_wanted = |kind: &Kind| match kind {
            Kind::Baseline => settings.paths.baseline.is_some(),
            _ => row.servers.contains(kind) && (servers.is_empty() || servers.contains(kind)),
        };
        Kind::ALL.into_iter().filter(is_wanted).collect()
    };
    let plan: Vec<_> = rows.map(|row| (row, chosen(row))).filter(|(_, kinds)| !kinds.is_empty()).collect();
    ensure!(!plan.is_empty(), "none of those rows runs on those servers");

    let (rig, mut versions) = (Rig::new(settings)?, BTreeMap::new());
    for kind in Kind::ALL.into_iter().filter(|kind| plan.iter().any(|(_, kinds)| kinds.contains(kind))) {
        let hint = || format!("{} is not ready to run: give its path, or leave it out with --servers", kind.name());
        versions.insert(kind, kind.version(&rig).with_context(hint)?);
    }
    std::fs::create_dir_all(&output.out).with_context(|| format!("cannot create {}", output.out.display()))?;
    let mut comparison = Comparison { rig, versions, machine: usage::machine()?, samples: output.samples() };

    let (start, runs, mut voids) = (Instant::now(), NonZero::get(output.runs), 0);
    for run in 0..runs {
        for (row, kinds) in &plan {
            // Each run starts with another server, so that none always follows the same one.
            for kind in kinds.iter().cycle().skip(run).take(kinds.len()) {
                eprintln!(
                    "[{:>4} s] run {}/{runs}: {} on {}",
                    start.elapsed().as_secs(),
                    run + 1,
                    row.name,
                    kind.name()
                );
                let valid = comparison.measure(row, *kind)?;
                voids += usize::from(!valid && *kind == Kind::Tidegate);
            }
        }
    }
    eprintln!("[{:>4} s] done", start.elapsed().as_secs());
    output.write(&results::read(&comparison.samples)?)?;
    ensure!(voids == 0, "{voids} of Tidegate's runs were void");
    Ok(())
}

impl Comparison {
    /// Runs a row once, and tells whether nothing of it was void. To a row, the baseline is Tidegate.
    fn measure(&mut self, row: &Row, kind: Kind) -> Result<bool> {
        self.rig.is_on_baseline = kind == Kind::Baseline;
        let (rig, server) = (&self.rig, if kind == Kind::Baseline { Kind::Tidegate } else { kind });
        match row.run {
            Run::Whole(run) => self.record(row.measurements, kind, |record| run(rig, server, record)),
            Run::Apart(run) => row.measurements.iter().try_fold(true, |valid, name| {
                Ok(self.record(&[name], kind, |record| run(rig, name)?.map_or(Ok(()), record))? && valid)
            }),
        }
    }

    /// Saves each measurement as it comes. If `run` fails, the rest of them are void.
    fn record(&self, names: &[&str], kind: Kind, run: impl FnOnce(Record) -> Result<()>) -> Result<bool> {
        let mut names = names.iter();
        let outcome = run(&mut |figures| {
            let name = names.next().context("a row gave more measurements than it names")?;
            let limit = if meter::generator_was_the_limit(&figures) { "; THE GENERATOR WAS THE LIMIT" } else { "" };
            eprintln!("           {name}: {}{limit}", report::describe(&figures).join(", "));
            self.save(name, kind, figures, None)
        });
        let Err(error) = outcome else { return Ok(true) };
        let error = format!("{error:#}");
        eprintln!("           {}: VOID: {error}", names.as_slice().join(", "));
        names.try_for_each(|name| self.save(name, kind, Figures::new(), error.lines().next().map(Into::into)))?;
        Ok(false)
    }

    fn save(&self, measurement: &str, server: Kind, figures: Figures, void: Option<String>) -> Result<()> {
        let (version, machine, scale) = (self.versions[&server].clone(), self.machine.clone(), self.rig.settings.scale);
        let sample = Sample { measurement: measurement.into(), server, figures, void, scale, version, machine };
        results::append(&self.samples, &sample)
    }
}
