//! A trace's profile as tables, for the terminal and the report.

use super::bursts::Burstiness;
use super::profile::{Profile, Times};
use crate::output::{Table, show};

/// A law that is rejected but this close is still good enough to plan with.
const CLOSE: f64 = 0.02;

pub fn text(profile: &Profile) -> String {
    let mut text = format!("{}\n\n", conclusion(profile).join("\n"));
    text += &format!("{}\n{}\n{}\n", title(profile), rates(profile), times(profile));
    text += &format!("{}\n{}\n", LAWS, laws(profile));
    if !profile.burstiness.windows.is_empty() {
        text += &format!("{DISPERSION}\n{}\n", windows(profile));
    }
    text + &profile.read_as.text()
}

/// The load first, then its arrivals and its service times.
pub fn conclusion(profile: &Profile) -> [String; 3] {
    let load = format!(
        "{} items a second of {} each keep {} workers busy on average; `pushpace plan` finds how many hold a target.",
        show::number(profile.arrival_rate_per_s),
        show::seconds(profile.service_s.mean),
        show::number(profile.offered_load)
    );
    let best = &profile.service_s.laws[0];
    let (law, p99) = (best.shape.label(), show::seconds(profile.service_s.p99));
    let service = match best.fits {
        None => format!("Service times have a p99 of {p99}, and are too few to fit a law to."),
        Some(true) => format!("Service times have a p99 of {p99}, and their law is {law}."),
        _ if best.ks_statistic < CLOSE => {
            format!("Service times have a p99 of {p99}, and their law is close to {law}.")
        }
        _ => format!(
            "Service times have a p99 of {p99}. No law fits them well, so plan from the trace itself."
        ),
    };
    [load, arrivals(profile), service]
}

pub const DISPERSION: &str =
    "Arrivals in windows of each length. A Poisson stream has a dispersion of 1.";

pub const LAWS: &str = "Laws, the best first. D is the Kolmogorov-Smirnov distance, tested at 5%.";

pub fn title(profile: &Profile) -> String {
    let (items, duration) = (show::count(profile.items as u64), show::seconds(profile.duration_s));
    format!("{}: {items} items over {duration}", crate::output::printable(&profile.name))
}

pub fn rates(profile: &Profile) -> Table {
    Table::plain().with_rows([
        ["arrival rate", &show::number(profile.arrival_rate_per_s), "a second"],
        ["service rate", &show::number(profile.service_rate_per_s), "a second for each worker"],
        ["offered load", &show::number(profile.offered_load), "workers busy, on average"],
    ])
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

fn arrivals(profile: &Profile) -> String {
    let Burstiness { verdict, batch_size, coarse_step_s, .. } = profile.burstiness;
    match (batch_size, coarse_step_s.map(show::seconds), verdict) {
        (Some(size), ..) => format!(
            "Arrivals come in true batches, of {} on average: the stamps are fine enough to tell.",
            show::number(size)
        ),
        (_, Some(step), Some(verdict)) => format!(
            "The stamps hide what happens within {step}. Over longer spans, arrivals are {}.",
            verdict.explain()
        ),
        (_, Some(step), None) => {
            format!("The stamps hide what happens within {step}, so bursts cannot be judged.")
        }
        (_, None, Some(verdict)) => format!("Arrivals are {}.", verdict.explain()),
        (_, None, None) => "The trace is too short to judge its bursts.".to_owned(),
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
