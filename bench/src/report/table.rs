//! What the report and the manual's page have in common: the heading, a figure's cell, and the notes.

use std::collections::BTreeSet;

use super::lines::Line;
use super::summary::Summary;
use super::units::number;
use crate::meter::Figure;
use crate::results::Sample;
use crate::servers::Kind;

/// Puts `tables` between a heading and the notes, which are about the samples that `counts`. The heading also
/// names those programs of the `earlier` heading that have no samples.
pub fn frame(
    summary: &Summary,
    counts: impl Fn(&Sample) -> bool,
    earlier: &str,
    tables: impl IntoIterator<Item = Option<String>>,
) -> String {
    let samples = || summary.all().filter(|sample| counts(sample));
    let distinct = |texts: BTreeSet<&str>| Vec::from_iter(texts.into_iter().filter(|text| !text.is_empty())).join("; ");
    let machines = distinct(samples().map(|sample| sample.machine.as_str()).collect());
    let sampled: BTreeSet<_> = samples().flat_map(|sample| sample.version.split("; ")).collect();
    let is_sampled = |text: &str| sampled.iter().any(|other| other.split(' ').next() == text.split(' ').next());
    let earlier = earlier.lines().skip_while(|line| !line.contains(" runs on ")).nth(1).unwrap_or_default();
    let earlier = earlier.trim_end_matches('.').split("; ").filter(|text| !is_sampled(text));
    let versions = distinct(earlier.chain(sampled.iter().copied()).collect());
    let runs = if summary.runs == 1 { "Single runs".into() } else { format!("Medians of {} runs", summary.runs) };
    let mut parts = vec![format!("{runs} on {machines}.\n{versions}.\n")];
    if summary.scale != 1.0 {
        parts.push(format!("**At a scale of {}: the counts below are not the ones that ran.**\n", summary.scale));
    }
    parts.extend(tables.into_iter().flatten());
    if parts.iter().any(|part| part.contains('†')) {
        parts.push("† The generator was the limit, so the server may do better than this.\n".into());
    }
    if parts.iter().any(|part| part.contains('‡')) {
        parts.push("‡ The server was stopped at the row's time limit, so the whole job takes more than this.\n".into());
    }
    let voids = samples().filter_map(|sample| {
        Some(format!("- Void: `{}` on {}: `{}`\n", sample.measurement, sample.server.name(), sample.void.as_ref()?))
    });
    parts.extend(Some(voids.collect::<String>()).filter(|voids| !voids.is_empty()));
    parts.join("\n")
}

/// A Markdown table, unless it has no rows. A column is named with whether it holds numbers.
pub fn table(columns: &[(&str, bool)], rows: String) -> Option<String> {
    let rule: String = columns.iter().map(|(_, is_number)| if *is_number { "--:|" } else { "---|" }).collect();
    (!rows.is_empty()).then(|| format!("{}|{rule}\n{rows}", row(columns.iter().map(|(name, _)| name.to_string()))))
}

pub fn row(cells: impl IntoIterator<Item = String>) -> String {
    format!("| {} |\n", Vec::from_iter(cells).join(" | "))
}

/// A line's first two columns, those of the `servers`, and `more`.
pub fn columns<'a>(servers: &[Kind], more: &[&'a str]) -> Vec<(&'a str, bool)> {
    let servers = servers.iter().map(|server| (server.name(), true));
    [("work", false), ("figure", false)]
        .into_iter()
        .chain(servers)
        .chain(more.iter().map(|name| (*name, false)))
        .collect()
}

pub fn label(line: &Line) -> [String; 2] {
    [line.work.into(), line.figure.unit().into()]
}

pub fn is_measured(summary: &Summary, line: &Line, servers: &[Kind]) -> bool {
    servers.iter().any(|server| !summary.of(line.measurement, *server).is_empty())
}

/// Whether the figure comes from the step whose CPU shares were taken.
pub fn is_timed(line: &Line) -> bool {
    !matches!(line.figure, Figure::KibEach | Figure::WholeKibEach | Figure::CpuUsEach)
}

pub fn cell(summary: &Summary, line: &Line, server: Kind) -> String {
    let samples = summary.of(line.measurement, server);
    let Some(value) = summary.figure(line.measurement, server, line.figure) else {
        return if samples.is_empty() { "" } else { "void" }.into();
    };
    let limit = if is_timed(line) && summary.generator_was_the_limit(line.measurement, server) { "†" } else { "" };
    let is_cut_short = summary.figure(line.measurement, server, Figure::PercentDone).is_some();
    let limit = format!("{limit}{}", if is_cut_short { "‡" } else { "" });
    match samples.iter().filter(|sample| sample.void.is_none()).count() {
        valid if valid < summary.runs => format!("{}{limit} ({valid} of {} runs)", number(value), summary.runs),
        _ => format!("{}{limit}", number(value)),
    }
}
