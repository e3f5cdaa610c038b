//! The benchmark's own report: every figure, and whether Tidegate meets the project's targets.

use super::lines::{ALONE, Against, Line, SIDE_BY_SIDE, Target, neighbours};
use super::summary::Summary;
use super::table::{cell, columns, frame, is_measured, is_timed, label, row, table};
use super::units::number;
use crate::meter::Figure;
use crate::servers::Kind;

/// `tolerance` is the share by which a figure may be worse than the baseline's.
pub fn render(summary: &Summary, tolerance: f64) -> String {
    let ran = |kind: &Kind| summary.all().any(|sample| sample.server == *kind);
    let servers: Vec<_> = Kind::ALL.into_iter().filter(ran).collect();
    let builds = Vec::from_iter([Kind::Tidegate].into_iter().chain(Some(Kind::Baseline).filter(ran)));
    let tables = [
        judged(summary, SIDE_BY_SIDE, &servers, Some(tolerance)),
        judged(summary, ALONE, &builds, Some(tolerance)),
        // A baseline that refuses the quiet namespace may be quick for that very reason.
        judged(summary, &neighbours(), &builds, None),
    ];
    frame(summary, |_| true, "", tables)
}

fn judged(summary: &Summary, lines: &[Line], servers: &[Kind], tolerance: Option<f64>) -> Option<String> {
    let rows = lines.iter().filter(|line| is_measured(summary, line, servers)).map(|line| {
        let cells = servers.iter().map(|server| cell(summary, line, *server));
        row(label(line).into_iter().chain(cells).chain([targets(summary, line, tolerance), shares(summary, line)]))
    });
    table(&columns(servers, &["Tidegate's target", "CPU: Tidegate, generator"]), rows.collect())
}

fn targets(summary: &Summary, line: &Line, tolerance: Option<f64>) -> String {
    let bound = tolerance.map(|share| if line.figure.more_is_better() { 1.0 - share } else { 1.0 + share });
    let bound = bound.filter(|_| is_measured(summary, line, &[Kind::Baseline]));
    let no_worse = bound.map(|bound| (bound, Against::Server(Kind::Baseline)));
    let targets = line.targets.iter().copied().chain(no_worse);
    Vec::from_iter(targets.map(|target| verdict(summary, line, target))).join("<br>")
}

fn shares(summary: &Summary, line: &Line) -> String {
    let share = |figure| summary.figure(line.measurement, Kind::Tidegate, figure);
    let shares = share(Figure::ServerCpuPercent).zip(share(Figure::GeneratorCpuPercent)).filter(|_| is_timed(line));
    shares.map(|(server, generator)| format!("{server:.0}%, {generator:.0}%")).unwrap_or_default()
}

fn verdict(summary: &Summary, line: &Line, target: Target) -> String {
    let (bound, against) = target;
    let goal = format!("{} {}", if line.figure.more_is_better() { "≥" } else { "≤" }, number(bound));
    let verdict = summary.judge(line, target);
    let goal = match (against, &verdict) {
        (Against::Nothing, _) => goal,
        (Against::Server(server), _) => format!("{goal}× {}", server.name()),
        (Against::BestPeer, _) => format!("{goal}× best peer in memory"),
        (Against::BestOnRedis, _) => format!("{goal}× best peer on Redis"),
        (Against::Own(_, words), Some(verdict)) => format!("{goal}× the {} {words}", number(verdict.reference)),
        (Against::Own(_, words), None) => format!("{goal}× that {words}"),
    };
    let Some(verdict) = verdict else { return format!("{goal}: not measured") };
    let word = if verdict.met { "met" } else { "**missed**" };
    match against {
        Against::Nothing => format!("{goal}: {word}"),
        _ => format!("{goal}: {}×, {word}", number(verdict.ratio)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::summary::tests::samples;

    #[test]
    fn a_build_that_is_worse_than_the_baseline_by_more_than_noise_misses() {
        for (rate, verdict) in [(95.0, "≥ 0.9× baseline: 0.95×, met"), (85.0, "≥ 0.9× baseline: 0.85×, **missed**")]
        {
            let samples = samples(&[(Kind::Tidegate, Some(rate)), (Kind::Baseline, Some(100.0))]);
            let report = render(&Summary::new(&samples, 1).unwrap(), 0.1);
            assert!(report.contains(verdict), "{report}");
        }
    }
}
