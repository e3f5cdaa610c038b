//! The tables for someone who chooses a server: figures and ratios, and none of the project's own targets.

use super::lines::{ALONE, Against, HEADLINES, Headline, Line, SIDE_BY_SIDE, neighbours};
use super::summary::Summary;
use super::table::{cell, columns, frame, is_measured, label, row, table};
use super::units::number;
use crate::results::Sample;
use crate::rows::neighbour::MEASUREMENTS;
use crate::servers::Kind::{self, Baseline, Centrifugo, CentrifugoRedis, Floor, Nchan, NchanRedis, Tidegate};

/// The floor is left out: it is no server.
pub const SERVERS: [Kind; 5] = [Tidegate, Nchan, Centrifugo, NchanRedis, CentrifugoRedis];

/// The tables of docs/internals/benchmark.md. A line that has no samples stays as `before` has it.
pub fn page(summary: &Summary, before: &str) -> String {
    let rows = |lines: &[Line], cells: &dyn Fn(&Line) -> Vec<String>| -> String {
        let write = |line| match is_measured(summary, line, &[Tidegate]) {
            true => Some(row(label(line).into_iter().chain(cells(line)))),
            false => kept(before, &row(label(line))),
        };
        lines.iter().filter_map(write).collect()
    };
    let servers = [SERVERS.as_slice(), &[Floor]].concat();
    let side_by_side = rows(SIDE_BY_SIDE, &|line| servers.iter().map(|it| with_ratio(summary, line, *it)).collect());
    let alone = rows(ALONE, &|line| vec![cell(summary, line, Tidegate), for_comparison(summary, line)]);
    let tables =
        [table(&columns(&servers, &[]), side_by_side), table(&columns(&[Tidegate], &["for comparison"]), alone)];
    let keeps_lines = SIDE_BY_SIDE.iter().any(|line| !is_measured(summary, line, &[Tidegate]));
    let counts = |sample: &Sample| sample.server != Baseline && !is_neighbours(sample);
    frame(summary, counts, if keeps_lines { before } else { "" }, tables)
}

pub fn is_neighbours(sample: &Sample) -> bool {
    MEASUREMENTS.contains(&sample.measurement.as_str())
}

/// The table of the row `neighbour`, with one line an abuse. One that has no samples stays as `before` has it.
pub fn neighbour(summary: &Summary, before: &str) -> String {
    let write = |lines: &[Line]| {
        let [refusals, p99, more @ ..] = lines else { return None };
        if !is_measured(summary, p99, &[Tidegate]) {
            return kept(before, &row([p99.work.into()]));
        }
        let ratio = p99.targets.first().and_then(|target| summary.judge(p99, *target));
        let ratio = ratio.map(|verdict| format!("{}×", number(verdict.ratio))).unwrap_or_default();
        let cell = |line| cell(summary, line, Tidegate);
        let more = Vec::from_iter(more.iter().map(|line| format!("{} {}", cell(line), line.figure.unit())));
        Some(row([p99.work.into(), cell(refusals), cell(p99), ratio, more.join(", ")]))
    };
    let rows = neighbours().chunk_by(|one, other| one.measurement == other.measurement).filter_map(write).collect();
    let columns =
        [("beside", false), ("refusals", true), ("ms at p99", true), ("of the burst's", true), ("also", false)];
    frame(summary, |sample| sample.server == Tidegate && is_neighbours(sample), "", [table(&columns, rows)])
}

/// The README's table, with the best of each line in bold. A line that has no samples stays as `before` has it.
pub fn headlines(summary: &Summary, before: &str) -> String {
    let write = |&Headline { words, measurement, figure }: &Headline| {
        let values = SERVERS.map(|server| summary.figure(measurement, server, figure));
        if values[0].is_none() {
            return kept(before, &row([words.into()]));
        }
        let best = values.into_iter().flatten().reduce(if figure.more_is_better() { f64::max } else { f64::min });
        let cells = values.map(|value| match value {
            Some(value) if Some(value) == best => format!("**{}**", number(value)),
            _ => value.map(number).unwrap_or_default(),
        });
        Some(row([words.into()].into_iter().chain(cells)))
    };
    let columns: Vec<_> = [("", false)].into_iter().chain(SERVERS.map(|server| (server.name(), true))).collect();
    table(&columns, HEADLINES.iter().filter_map(write).collect()).unwrap_or_default()
}

fn kept(before: &str, first_cells: &str) -> Option<String> {
    before.lines().find(|line| line.starts_with(first_cells.trim_end())).map(|line| format!("{line}\n"))
}

/// Another server's figure is followed by how many times better Tidegate does.
fn with_ratio(summary: &Summary, line: &Line, server: Kind) -> String {
    let text = cell(summary, line, server);
    match summary.judge(line, (1.0, Against::Server(server))).filter(|_| server != Tidegate) {
        Some(verdict) if line.figure.more_is_better() => format!("{text} ({}×)", number(verdict.ratio)),
        Some(verdict) => format!("{text} ({}×)", number(verdict.ratio.recip())),
        None => text,
    }
}

/// The same figure in the measurement that the line is held against, such as "4,790 in a channel of 100,000 events".
fn for_comparison(summary: &Summary, line: &Line) -> String {
    let other = line.targets.iter().find_map(|target| {
        let (Against::Own(_, words), verdict) = (target.1, summary.judge(line, *target)?) else { return None };
        Some(format!("{} {words}", number(verdict.reference)))
    });
    other.unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meter::Figure;
    use crate::report::summary::tests::samples;

    const BURST: [(Kind, Option<f64>); 4] =
        [(Tidegate, Some(40.0)), (Baseline, Some(7.0)), (Nchan, Some(80.0)), (NchanRedis, Some(10.0))];

    #[test]
    fn the_page_has_ratios_and_no_targets_and_keeps_the_lines_that_were_not_run() {
        let before =
            "| Burst over TLS | deliveries/s | 5 |\n| Burst to 1,000 streams, 16 publishers | deliveries/s | 1 |";
        let page = page(&Summary::new(&samples(&BURST), 1).unwrap(), before);
        let rows: Vec<_> = page.lines().skip_while(|line| !line.starts_with("|---")).skip(1).collect();
        let burst = "| Burst to 1,000 streams, 16 publishers | deliveries/s | 40 | 80 (0.5×) |  | 10 (4×) |  |  |";
        assert_eq!(rows, [burst, "| Burst over TLS | deliveries/s | 5 |"]);
    }

    #[test]
    fn the_heading_still_names_the_servers_of_the_lines_that_were_not_run() {
        let mut samples = samples(&BURST[..1]);
        samples[0].version = "tidegate 2".into();
        let page = page(&Summary::new(&samples, 1).unwrap(), "\nMedians of 3 runs on x86.\nNchan 1.3; tidegate 1.\n");
        assert_eq!(page.lines().nth(1), Some("Nchan 1.3; tidegate 2."));
    }

    #[test]
    fn a_figure_from_a_step_that_was_stopped_is_marked() {
        let mut samples = samples(&BURST);
        samples[2].figures.insert(Figure::PercentDone, 40.0);
        let page = page(&Summary::new(&samples, 1).unwrap(), "");
        assert!(page.contains("| 40 | 80‡ (0.5×) |") && page.contains("\n‡ The server was stopped"), "{page}");
    }

    #[test]
    fn each_abuse_has_one_line_and_those_that_were_not_run_are_kept() {
        let mut samples = samples(&[(Tidegate, Some(4.0)), (Tidegate, Some(6.0))]);
        for (sample, name) in samples.iter_mut().zip(["ordinary-burst", "keys"]) {
            sample.measurement = name.into();
            sample.figures.extend([(Figure::Refusals, 0.0), (Figure::NatsPeakMib, 300.0)]);
        }
        let kept = "| Malformed messages through NATS | 0 | 1 | 2× |  |";
        let table = neighbour(&Summary::new(&samples, 1).unwrap(), kept);
        let keys = "| A minute of batches with keys | 0 | 6 | 1.5× | 300 MiB at NATS's peak |";
        assert!(table.ends_with(&format!("| 0 | 4 |  |  |\n{keys}\n{kept}\n")), "{table}");
    }

    #[test]
    fn the_readmes_table_marks_the_winner_whoever_it_is() {
        let table = headlines(&Summary::new(&samples(&BURST), 1).unwrap(), "");
        assert!(table.ends_with("in a burst to 1,000 streams | 40 | **80** |  | 10 |  |\n"), "{table}");
    }
}
