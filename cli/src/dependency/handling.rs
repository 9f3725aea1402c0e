//! The ways in which a consumer may meet a dependency's failures.

use std::time::Duration;

use clap::ValueEnum;

use super::Dependency;
use super::clients::{Client, Cubic, KillSwitch, OneAtATime, Rule};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Method {
    /// The handler marks each error as permanent, unavailable or throttled
    Labelled,
    /// Errors carry no class, and the circuit breaker judges by the evidence
    Breaker,
    /// Errors carry no class, and each spends an attempt
    Retry,
    /// Our implementation of MassTransit's kill switch: stops for a time when many calls fail
    KillSwitch,
    /// Our implementation of NServiceBus's rate limiting: one call at a time after failures in a row
    OneAtATime,
    /// Our implementation of the AWS SDK's adaptive rate, which follows CUBIC
    Cubic,
}

impl Method {
    pub fn name(self) -> String {
        self.to_possible_value().expect("no method is hidden").get_name().to_owned()
    }

    pub fn about(self) -> String {
        let value = self.to_possible_value().expect("no method is hidden");
        value.get_help().map(ToString::to_string).unwrap_or_default()
    }

    /// Those that are meant for what this dependency does.
    pub fn usual_for(dependency: &Dependency) -> Vec<Self> {
        let (has_outages, has_quota) =
            (!dependency.outages.is_empty(), !dependency.quotas.is_empty());
        let suits = |method: &Self| match method {
            Self::Labelled | Self::Retry => true,
            Self::Breaker => has_outages || !has_quota,
            Self::KillSwitch | Self::OneAtATime => has_outages,
            Self::Cubic => has_quota,
        };
        Self::value_variants().iter().copied().filter(suits).collect()
    }

    /// With each of the settings that a comparison tries. The first are the published ones.
    pub fn variants(self) -> Vec<Handling> {
        let seconds = Duration::from_secs;
        let rules: Vec<_> = match self {
            Self::Labelled | Self::Breaker | Self::Retry => {
                return vec![Handling { method: self, rival: None }];
            }
            Self::KillSwitch => [(100, 0.1), (10, 0.1), (10, 0.01), (10, 0.5)]
                .into_iter()
                .flat_map(|(calls, share)| {
                    [60, 15, 5].map(|stop| Rival::KillSwitch(calls, share, seconds(stop)))
                })
                .collect(),
            Self::OneAtATime => [10, 5, 2]
                .into_iter()
                .flat_map(|failures| {
                    [1, 5, 15].map(|gap| Rival::OneAtATime(failures, seconds(gap)))
                })
                .collect(),
            Self::Cubic => [0.7, 0.8, 0.9]
                .into_iter()
                .flat_map(|cut| [0.4, 0.04, 4.0].map(|growth| Rival::Cubic(cut, growth)))
                .collect(),
        };
        rules.into_iter().map(|rival| Handling { method: self, rival: Some(rival) }).collect()
    }
}

/// A method with its settings.
#[derive(Clone, Copy, Debug)]
pub struct Handling {
    method: Method,
    rival: Option<Rival>,
}

#[derive(Clone, Copy, Debug)]
enum Rival {
    KillSwitch(usize, f64, Duration),
    OneAtATime(u32, Duration),
    Cubic(f64, f64),
}

impl From<Method> for Handling {
    fn from(method: Method) -> Self {
        method.variants()[0]
    }
}

impl Handling {
    pub fn method(&self) -> Method {
        self.method
    }

    /// A rival's settings, in words.
    pub fn tuning(&self) -> Option<String> {
        Some(match self.rival? {
            Rival::KillSwitch(calls, share, stop) => {
                format!("{}% of {calls} or more, {stop:?}", share * 100.0)
            }
            Rival::OneAtATime(failures, gap) => format!("{failures} failures, {gap:?}"),
            Rival::Cubic(cut, growth) => format!("cut {cut}, growth {growth}"),
        })
    }

    pub(super) fn client(&self) -> Option<Client> {
        let rule: Box<dyn Rule> = match self.rival? {
            Rival::KillSwitch(calls, share, stop) => Box::new(KillSwitch::new(calls, share, stop)),
            Rival::OneAtATime(failures, gap) => Box::new(OneAtATime::new(failures, gap)),
            Rival::Cubic(cut, growth) => Box::new(Cubic::new(cut, growth)),
        };
        Some(Client::new(rule))
    }
}
