//! From samples to the tables and the chart.

mod chart;
mod lines;
mod manual;
mod summary;
mod table;
mod units;
mod verdicts;

use std::fs;
use std::num::NonZero;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use self::summary::Summary;
pub use self::summary::median;
pub use self::units::describe;
use crate::results::{self, Sample};
use crate::servers::Kind;

const TABLES_START: &str = "<!-- tables: written by `tidegate-bench report` -->";
const NEIGHBOUR_START: &str = "<!-- the row `neighbour`: written by `tidegate-bench report` -->";
const TABLES_END: &str = "<!-- end of tables -->";
const PICTURE: &str = "![Bar charts of the main lines of the table below](benchmark.svg)";

#[derive(clap::Args)]
pub struct Output {
    /// Runs of each measurement. A figure is the median of this many of its newest samples
    #[arg(long, default_value = "3")]
    pub runs: NonZero<usize>,
    /// The share by which a figure may be worse than the baseline's. Two runs of one build differ by up to 0.1
    #[arg(long, default_value_t = 0.1)]
    tolerance: f64,
    /// The folder for samples.jsonl, which is added to, and for tables.md and chart.svg
    #[arg(long, default_value = "bench/results", value_name = "DIR")]
    pub out: PathBuf,
    /// Also put the tables into internals/benchmark.md in this folder, and the chart beside it
    #[arg(long, value_name = "DIR")]
    docs: Option<PathBuf>,
    /// Also put the table of headlines into this file
    #[arg(long, value_name = "FILE")]
    readme: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Args {
    /// Files of samples to merge, oldest first [default: samples.jsonl in --out]
    files: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
}

pub fn run(Args { files, output }: Args) -> Result<()> {
    let mut samples = Vec::new();
    for file in if files.is_empty() { vec![output.samples()] } else { files } {
        samples.extend(results::read(&file)?);
    }
    output.write(&samples)
}

impl Output {
    pub fn samples(&self) -> PathBuf {
        self.out.join("samples.jsonl")
    }

    pub fn write(&self, samples: &[Sample]) -> Result<()> {
        let summary = Summary::new(samples, self.runs.get()).context("there are no samples")?;
        let (tables, chart) = (verdicts::render(&summary, self.tolerance), chart::render(&summary));
        println!("{tables}");
        fs::create_dir_all(&self.out).with_context(|| format!("cannot create {}", self.out.display()))?;
        write(&self.out.join("tables.md"), &tables)?;
        write(&self.out.join("chart.svg"), &chart)?;
        let ours = || summary.all().filter(|sample| sample.server == Kind::Tidegate);
        if let Some(docs) = self.docs.as_ref().filter(|_| ours().any(manual::is_neighbours)) {
            rewrite(&docs.join("internals/benchmark.md"), NEIGHBOUR_START, |before| {
                manual::neighbour(&summary, before)
            })?;
        }
        if let Some(docs) = self.docs.as_ref().filter(|_| !ours().all(manual::is_neighbours)) {
            rewrite(&docs.join("internals/benchmark.md"), TABLES_START, |before| {
                format!("{PICTURE}\n\n{}", manual::page(&summary, before))
            })?;
            match chart::is_whole(&summary) {
                true => write(&docs.join("internals/benchmark.svg"), &chart)?,
                false => eprintln!("The manual's chart stays as it is, since some of its rows have no samples."),
            }
        }
        self.readme
            .iter()
            .try_for_each(|readme| rewrite(readme, TABLES_START, |before| manual::headlines(&summary, before)))
    }
}

/// Replaces what stands between a page's marks.
fn rewrite(page: &Path, start: &str, tables: impl FnOnce(&str) -> String) -> Result<()> {
    let text = fs::read_to_string(page).with_context(|| format!("cannot read {}", page.display()))?;
    let parts = text.split_once(start).and_then(|(head, rest)| Some((head, rest.split_once(TABLES_END)?)));
    let (head, (before, tail)) = parts.with_context(|| format!("{} needs {start} and {TABLES_END}", page.display()))?;
    write(page, &format!("{head}{start}\n\n{}\n{TABLES_END}{tail}", tables(before)))
}

fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
