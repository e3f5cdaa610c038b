//! How figures are named and written.

use crate::meter::{Figure, Figures};

impl Figure {
    pub fn unit(self) -> &'static str {
        match self {
            Self::DeliveriesPerSecond => "deliveries/s",
            Self::EventsPerSecond => "events/s",
            Self::MedianMs => "ms at the median",
            Self::P99Ms => "ms at p99",
            Self::ElapsedMs => "ms in all",
            Self::CpuMs => "ms of CPU",
            Self::MsEach => "ms each",
            Self::KibEach => "KiB each",
            Self::KernelKibEach => "KiB each in the kernel, both ends",
            Self::WholeKibEach => "KiB each, with the kernel's share",
            Self::CpuUsEach => "µs of CPU to open each",
            Self::CpuUsPerDelivery => "µs of CPU a delivery",
            Self::CpuUsPerEvent => "µs of CPU an event",
            Self::CpuUsPerMember => "µs of CPU a member",
            Self::MoreKibPerMember => "KiB a member for presence",
            Self::RestCpuPercent => "% of a core at rest",
            Self::PercentDone => "% done when stopped",
            Self::ResidentMib => "MiB resident",
            Self::Refusals => "refusals",
            Self::GatewayPeakMib => "MiB at the gateway's peak",
            Self::NatsPeakMib => "MiB at NATS's peak",
            Self::LinksCut => "connections cut by NATS",
            Self::SnapshotsServed => "snapshots served",
            Self::UsersSentAway => "signed-in users sent away",
            Self::StoredLate => "events stored late",
            Self::ServerCpuPercent => "% of a core",
            Self::GeneratorCpuPercent => "% generator CPU",
        }
    }

    pub fn more_is_better(self) -> bool {
        matches!(self, Self::DeliveriesPerSecond | Self::EventsPerSecond | Self::SnapshotsServed)
    }

    /// Whether it counts what must never happen, so that a median would hide it.
    pub fn is_harm(self) -> bool {
        matches!(self, Self::Refusals | Self::LinksCut | Self::UsersSentAway | Self::StoredLate)
    }
}

/// Each figure with its unit.
pub fn describe(figures: &Figures) -> Vec<String> {
    figures.iter().map(|(figure, value)| format!("{} {}", number(*value), figure.unit())).collect()
}

/// Three significant digits, with commas between thousands.
pub fn number(value: f64) -> String {
    if !value.is_normal() {
        return value.to_string();
    }
    let decimals = 2 - value.abs().log10().floor() as i32;
    if decimals > 0 {
        let text = format!("{value:.*}", decimals as usize);
        return text.trim_end_matches('0').trim_end_matches('.').into();
    }
    let step = 10_f64.powi(-decimals);
    let mut text = format!("{:.0}", (value / step).round() * step);
    for at in (1 + usize::from(value < 0.0)..text.len().saturating_sub(2)).rev().step_by(3) {
        text.insert(at, ',');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits() {
        let values = [5_432_109.0, 84_049.0, 999.6, 123.4, 50.0, 1.204, 0.012_34, 0.0, -123.0, -1234.0];
        let written = ["5,430,000", "84,000", "1,000", "123", "50", "1.2", "0.0123", "0", "-123", "-1,230"];
        assert_eq!(values.map(number), written);
    }
}
