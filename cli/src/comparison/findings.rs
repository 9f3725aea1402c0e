//! The ratios that sum a comparison up: each of our policies against its proper yardstick.

use std::fmt::{self, Display};

use super::{Comparison, Contender, Rival, Row, Trial};
use crate::output::show::{number, percent};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ratio {
    SystemTimeToServiceTime,
    ThroughputToBlock,
    ThroughputToBestCapacity,
    OnTimeToBestCapacity,
    OnTimeToBestRival,
    ThroughputToBestWorkers,
    ServiceTimeToBestWorkers,
    ThroughputToBestBatch,
    CallsToBestBatch,
}

impl Ratio {
    /// Its name in JSON and CSV.
    pub fn key(self) -> &'static str {
        match self {
            Self::SystemTimeToServiceTime => "system_time_to_service_time",
            Self::ThroughputToBlock => "throughput_to_block",
            Self::ThroughputToBestCapacity => "throughput_to_best_capacity",
            Self::OnTimeToBestCapacity => "on_time_to_best_capacity",
            Self::OnTimeToBestRival => "on_time_to_best_rival",
            Self::ThroughputToBestWorkers => "throughput_to_best_workers",
            Self::ServiceTimeToBestWorkers => "service_time_to_best_workers",
            Self::ThroughputToBestBatch => "throughput_to_best_batch",
            Self::CallsToBestBatch => "calls_to_best_batch",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub ratio: Ratio,
    pub value: f64,
    /// The yardstick, with its tuning.
    pub against: String,
    pub rival: Option<Contender>,
}

impl Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (times, share, against) = (number(self.value), percent(self.value), &self.against);
        match self.ratio {
            Ratio::SystemTimeToServiceTime => {
                write!(f, "system time is {times} times service time")
            }
            Ratio::ThroughputToBlock
            | Ratio::ThroughputToBestCapacity
            | Ratio::ThroughputToBestBatch
            | Ratio::ThroughputToBestWorkers => write!(f, "{share} of the throughput of {against}"),
            Ratio::OnTimeToBestCapacity => {
                write!(f, "{times} times the on-time work (system time) of {against}")
            }
            Ratio::OnTimeToBestRival => {
                write!(
                    f,
                    "{share} of the on-time work of {against}, the best rival that drops items"
                )
            }
            Ratio::CallsToBestBatch => write!(f, "{times} times its calls"),
            Ratio::ServiceTimeToBestWorkers => write!(f, "{times} times its service time"),
        }
    }
}

impl Comparison {
    /// Those for which the yardstick was run, and held the target if there is one.
    pub fn findings(&self, row: &Row) -> Vec<Finding> {
        let peers = || self.rows.iter().filter(|it| it.is_live == row.is_live);
        let peer =
            |contender| peers().find(|it| it.contender == contender && it.source == row.source);
        let quantile = self.scenario.setup.target.map(|target| target.quantile());
        let holds = |it: &&Row| quantile.is_some_and(|quantile| it.best().holds(quantile));
        let rival = |rival| peer(Contender::Rival(rival));
        let against = |ratio, other: Option<&Row>, figure: fn(&Trial) -> Option<f64>| {
            let other = other?;
            let value = figure(row.best())? / figure(other.best())?;
            Some(Finding { ratio, value, against: other.title(), rival: Some(other.contender) })
        };
        let findings = match row.contender {
            Contender::PACE if self.scenario.setup.batch.is_some() => {
                let best = rival(Rival::BestBatch).filter(holds);
                [
                    against(Ratio::ThroughputToBestBatch, best, Trial::throughput),
                    against(Ratio::CallsToBestBatch, best, Trial::calls),
                ]
            }
            Contender::PACE if quantile.is_some() => {
                let fixed = rival(Rival::BestBlock).filter(holds);
                [against(Ratio::ThroughputToBestCapacity, fixed, Trial::throughput), None]
            }
            Contender::PACE | Contender::DIRP if quantile.is_none() => [
                system_to_service(row.best()),
                against(Ratio::ThroughputToBlock, peer(Contender::BLOCK), Trial::throughput),
            ],
            Contender::SHED => {
                let fixed = rival(Rival::BestReject).filter(holds);
                let on_time = |it: &Row| it.best().on_time_share().unwrap_or(0.0);
                // One that delays is on time with everything, as its items are late elsewhere.
                let best = peers()
                    .filter(|it| it.contender.is_rival())
                    .filter(|it| !it.contender.delays() && it.source == row.source && holds(it))
                    .max_by(|a, b| on_time(a).total_cmp(&on_time(b)));
                [
                    against(Ratio::OnTimeToBestCapacity, fixed, Trial::on_time_share),
                    against(Ratio::OnTimeToBestRival, best, Trial::on_time_share),
                ]
            }
            Contender::AutoWorkers => {
                let best = rival(Rival::BestWorkers);
                [
                    against(Ratio::ThroughputToBestWorkers, best, Trial::throughput),
                    against(Ratio::ServiceTimeToBestWorkers, best, Trial::service),
                ]
            }
            _ => [None, None],
        };
        findings.into_iter().flatten().filter(|it| it.value.is_finite()).collect()
    }

    pub fn finding(&self, row: &Row, ratio: Ratio) -> Option<Finding> {
        self.findings(row).into_iter().find(|it| it.ratio == ratio)
    }
}

fn system_to_service(trial: &Trial) -> Option<Finding> {
    let value = trial.mean(|it| it.all.system_s.mean)? / trial.service()?;
    Some(Finding {
        ratio: Ratio::SystemTimeToServiceTime,
        value,
        against: "service".to_owned(),
        rival: None,
    })
}

impl Row {
    /// The contender, with its tuning.
    pub fn title(&self) -> String {
        match self.best().variant.label.as_str() {
            "" => self.contender.name(),
            label => format!("{} ({label})", self.contender.name()),
        }
    }
}
