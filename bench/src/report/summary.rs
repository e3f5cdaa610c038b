//! Medians of the newest samples, and the verdict on each target.

use std::collections::BTreeMap;

use super::lines::{Against, Line, Target};
use crate::meter::{self, Figure};
use crate::results::Sample;
use crate::servers::Kind;

pub fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    Some(f64::midpoint(*values.get(values.len() / 2)?, values[(values.len() - 1) / 2]))
}

pub struct Summary<'a> {
    pub runs: usize,
    pub scale: f64,
    samples: BTreeMap<(&'a str, Kind), Vec<&'a Sample>>,
}

#[derive(Debug, PartialEq)]
pub struct Verdict {
    /// What Tidegate's figure was divided by.
    pub reference: f64,
    pub ratio: f64,
    pub met: bool,
}

impl<'a> Summary<'a> {
    /// Takes the last `runs` samples of each measurement and server, at the scale of the very last.
    pub fn new(all: &'a [Sample], runs: usize) -> Option<Self> {
        let mut summary = Self { runs, scale: all.last()?.scale, samples: BTreeMap::new() };
        for sample in all.iter().rev().filter(|sample| sample.scale == summary.scale) {
            let kept = summary.samples.entry((&sample.measurement, sample.server)).or_default();
            kept.extend((kept.len() < runs).then_some(sample));
        }
        Some(summary)
    }

    pub fn all(&self) -> impl Iterator<Item = &'a Sample> {
        self.samples.values().flatten().copied()
    }

    pub fn of(&self, measurement: &'a str, server: Kind) -> &[&'a Sample] {
        self.samples.get(&(measurement, server)).map_or(&[], Vec::as_slice)
    }

    /// Void samples have no figures, and so take no part. Harm is that of the worst run.
    pub fn figure(&self, measurement: &'a str, server: Kind, figure: Figure) -> Option<f64> {
        let values = self.of(measurement, server).iter().filter_map(|sample| sample.figures.get(&figure).copied());
        if figure.is_harm() { values.reduce(f64::max) } else { median(values) }
    }

    pub fn generator_was_the_limit(&self, measurement: &'a str, server: Kind) -> bool {
        let samples = self.of(measurement, server);
        samples.iter().filter(|sample| meter::generator_was_the_limit(&sample.figures)).count() * 2 > samples.len()
    }

    /// `None` if a figure that it needs was not measured.
    pub fn judge(&self, line: &Line, (bound, against): Target) -> Option<Verdict> {
        let figure = |server| self.figure(line.measurement, server, line.figure);
        let more_is_better = line.figure.more_is_better();
        let best = |peers: [Kind; 2]| {
            // A peer whose runs were all void has lost the row, but one that never ran might have won it.
            if peers.iter().any(|peer| self.of(line.measurement, *peer).is_empty()) {
                return None;
            }
            peers.into_iter().filter_map(figure).reduce(if more_is_better { f64::max } else { f64::min })
        };
        let reference = match against {
            Against::Nothing => 1.0,
            Against::Server(server) => figure(server)?,
            Against::Own(measurement, _) => self.figure(measurement, Kind::Tidegate, line.figure)?,
            Against::BestPeer => best([Kind::Nchan, Kind::Centrifugo])?,
            Against::BestOnRedis => best([Kind::NchanRedis, Kind::CentrifugoRedis])?,
        };
        let ratio = figure(Kind::Tidegate)? / reference;
        let void = self.of(line.measurement, Kind::Tidegate).iter().any(|sample| sample.void.is_some());
        let met = !void && if more_is_better { ratio >= bound } else { ratio <= bound };
        (reference > 0.0).then_some(Verdict { reference, ratio, met })
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::servers::Kind::{Centrifugo, Nchan, Tidegate};

    /// Samples whose figure is both a rate and a latency. `None` is a void run.
    pub fn samples(values: &[(Kind, Option<f64>)]) -> Vec<Sample> {
        let sample = |&(server, value): &(Kind, Option<f64>)| Sample {
            measurement: "burst".into(),
            server,
            figures: value
                .iter()
                .flat_map(|value| {
                    [Figure::EventsPerSecond, Figure::DeliveriesPerSecond, Figure::P99Ms].map(|figure| (figure, *value))
                })
                .collect(),
            void: value.is_none().then(|| "lost".into()),
            scale: 1.0,
            version: String::new(),
            machine: String::new(),
        };
        values.iter().map(sample).collect()
    }

    fn against_best_peer(values: &[(Kind, Option<f64>)], figure: Figure, bound: f64) -> Option<(f64, bool)> {
        let line = Line { work: "", measurement: "burst", figure, targets: &[] };
        let verdict = Summary::new(&samples(values), 3)?.judge(&line, (bound, Against::BestPeer))?;
        Some((verdict.ratio, verdict.met))
    }

    #[test]
    fn a_figure_is_the_median_of_the_newest_runs_at_the_same_scale() {
        let mut samples = samples(&[1000.0, 9.0, 500.0, 1.0, 2.0].map(|value| (Tidegate, Some(value))));
        samples[2].scale = 0.1;
        assert_eq!(Summary::new(&samples, 3).unwrap().figure("burst", Tidegate, Figure::P99Ms), Some(2.0));
        assert_eq!(Summary::new(&samples, 2).unwrap().figure("burst", Tidegate, Figure::P99Ms), Some(1.5));
    }

    #[test]
    fn one_run_with_a_refusal_misses_the_target_of_none() {
        let mut samples = samples(&[(Tidegate, Some(1.0)); 3]);
        let line = Line { work: "", measurement: "burst", figure: Figure::Refusals, targets: &[] };
        for (refusals, met) in [([0.0, 0.0, 0.0], true), ([0.0, 1.0, 0.0], false)] {
            samples.iter_mut().zip(refusals).for_each(|(sample, count)| sample.figures = [(line.figure, count)].into());
            assert_eq!(Summary::new(&samples, 3).unwrap().judge(&line, (0.0, Against::Nothing)).unwrap().met, met);
        }
    }

    #[test]
    fn the_best_peer_has_the_highest_rate_or_the_lowest_cost() {
        let values = [(Tidegate, Some(40.0)), (Nchan, Some(10.0)), (Centrifugo, Some(20.0))];
        assert_eq!(against_best_peer(&values, Figure::EventsPerSecond, 2.0), Some((2.0, true)));
        assert_eq!(against_best_peer(&values, Figure::EventsPerSecond, 3.0), Some((2.0, false)));
        assert_eq!(against_best_peer(&values, Figure::P99Ms, 3.0), Some((4.0, false)));
    }

    #[test]
    fn peers_on_redis_are_judged_apart_from_those_in_memory() {
        let values = [(Tidegate, 40.0), (Nchan, 80.0), (Kind::NchanRedis, 10.0), (Kind::CentrifugoRedis, 8.0)];
        let samples = samples(&values.map(|(server, value)| (server, Some(value))));
        let line = Line { work: "", measurement: "burst", figure: Figure::EventsPerSecond, targets: &[] };
        let verdict = Summary::new(&samples, 3).unwrap().judge(&line, (3.0, Against::BestOnRedis));
        assert_eq!(verdict, Some(Verdict { reference: 10.0, ratio: 4.0, met: true }));
    }

    #[test]
    fn there_is_no_best_peer_until_both_have_run() {
        assert_eq!(against_best_peer(&[(Tidegate, Some(4.0)), (Nchan, Some(1.0))], Figure::P99Ms, 9.0), None);
    }

    #[test]
    fn a_void_run_of_tidegate_misses_the_target() {
        let values = [(Tidegate, None), (Tidegate, Some(40.0)), (Nchan, Some(10.0)), (Centrifugo, None)];
        assert_eq!(against_best_peer(&values, Figure::EventsPerSecond, 2.0), Some((4.0, false)));
    }
}
