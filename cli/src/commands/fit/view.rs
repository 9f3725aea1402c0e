//! A trace's profile as tables, for the terminal and the report.

use super::profile::{Profile, Times};
use crate::output::{Table, show};

/// A law that is rejected but this close is still good enough to plan with.
const CLOSE: f64 = 0.02;

pub fn text(profile: &Profile) -> String {
    let mut text = format!("{}\n\n{}\n{}\n", title(profile), rates(profile), times(profile));
    text += &format!("{}\n{}\n", LAWS, laws(profile));
    if !profile.burstiness.windows.is_empty() {
        text += &format!("{}\n{}", burstiness(profile), windows(profile));
    }
    text
}

pub const LAWS: &str = "Laws, the best first. D is the Kolmogorov-Smirnov distance, tested at 5%.";

pub fn title(profile: &Profile) -> String {
    let (items, duration) = (show::count(profile.items as u64), show::seconds(profile.duration_s));
    format!("{}: {items} items over {duration}", crate::output::printable(&profile.name))
}

pub fn rates(profile: &Profile) -> Table {
    let mut table = Table::plain();
    table
        .row(["arrival rate", &show::number(profile.arrival_rate_per_s), "a second"])
        .row([
            "service rate",
            &show::number(profile.service_rate_per_s),
            "a second for each worker",
        ])
        .row(["offered load", &show::number(profile.offered_load), "workers busy, on average"]);
    table
}

pub fn both(profile: &Profile) -> [(&'static str, &Times); 2] {
    [("gaps", &profile.gap_s), ("service", &profile.service_s)]
}

pub fn times(profile: &Profile) -> Table {
    let mut table = Table::new(["", "mean", "p50", "p90", "p99", "max", "scv", "autocorrelation"]);
    for (name, times) in both(profile) {
        let spread = [times.mean, times.p50, times.p90, times.p99, times.max].map(show::seconds);
        let correlation = show::optional(times.autocorrelation, |it| format!("{it:.3}"));
        let shape = [show::number(times.scv), correlation];
        table.row([name.to_owned()].into_iter().chain(spread).chain(shape));
    }
    table
}

pub fn laws(profile: &Profile) -> Table {
    let mut table = Table::new(["", "law", "mean", "D", "critical", "verdict"]);
    let distance = |distance| format!("{distance:.4}");
    for (name, times) in both(profile) {
        for (rank, fit) in times.laws.iter().enumerate() {
            table.row([
                if rank == 0 { name } else { "" },
                &fit.shape.label(),
                &show::seconds(fit.mean_s),
                &distance(fit.ks_statistic),
                &show::optional(fit.ks_critical, distance),
                match fit.fits {
                    None => "too few to test",
                    Some(true) => "fits",
                    Some(false) if fit.ks_statistic < CLOSE => "rejected, but close",
                    Some(false) => "rejected",
                },
            ]);
        }
    }
    table
}

pub fn burstiness(profile: &Profile) -> String {
    match profile.burstiness.verdict {
        Some(verdict) => format!("Arrivals are {}. Poisson dispersion is 1.", verdict.explain()),
        None => "The trace is too short to judge its bursts.".to_owned(),
    }
}

pub fn windows(profile: &Profile) -> Table {
    let mut table = Table::new(["window", "dispersion", "peak a second", "peak to mean"]);
    for window in &profile.burstiness.windows {
        let figures = [window.dispersion, window.peak_rate_per_s, window.peak_to_mean];
        table.row([show::seconds(window.window_s)].into_iter().chain(figures.map(show::number)));
    }
    table
}
