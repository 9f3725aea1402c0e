//! Kendall's notation: arrivals/service/workers/K/population/discipline.

use std::fmt::{self, Display};
use std::str::FromStr;

use pushpace::model::ServiceOrder;

use super::flags::count_or_infinite;

/// Each discipline's names, the usual one first.
const ORDERS: [(&[&str], ServiceOrder); 4] = [
    (&["FIFO", "FCFS"], ServiceOrder::Fifo),
    (&["LIFO", "LCFS"], ServiceOrder::Lifo),
    (&["SIRO", "RANDOM", "RSS"], ServiceOrder::Random),
    (&["PS"], ServiceOrder::ProcessorSharing),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Law {
    Exponential,
    Constant,
    Erlang(u32),
    Hyperexponential,
    General,
}

impl Law {
    /// The squared coefficient of variation, if the letter fixes it.
    pub fn scv(self) -> Option<f64> {
        match self {
            Self::Exponential => Some(1.0),
            Self::Constant => Some(0.0),
            Self::Erlang(stages) => Some(f64::from(stages).recip()),
            Self::Hyperexponential | Self::General => None,
        }
    }
}

impl FromStr for Law {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_uppercase().replace('_', "").as_str() {
            "M" => Ok(Self::Exponential),
            "D" => Ok(Self::Constant),
            "G" | "GI" => Ok(Self::General),
            "H2" => Ok(Self::Hyperexponential),
            "E" | "EK" => Err("give an Erlang law's number of stages, as in E3".to_owned()),
            other => match other.strip_prefix('E').map(str::parse) {
                Some(Ok(stages @ 1..)) => Ok(Self::Erlang(stages)),
                _ => Err(format!("`{text}` is not a law; use M, D, G, H2, or E2, E3, ...")),
            },
        }
    }
}

impl Display for Law {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exponential => f.write_str("M"),
            Self::Constant => f.write_str("D"),
            Self::Erlang(stages) => write!(f, "E{stages}"),
            Self::Hyperexponential => f.write_str("H2"),
            Self::General => f.write_str("G"),
        }
    }
}

/// A count of `None` is infinite.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Notation {
    pub arrivals: Law,
    pub service: Law,
    pub workers: Option<usize>,
    /// K, which is not below the number of workers.
    pub most_inside: Option<usize>,
    pub population: Option<usize>,
    pub order: ServiceOrder,
}

impl Notation {
    /// The waiting places.
    pub fn capacity(&self) -> Option<usize> {
        Some(self.most_inside? - self.workers?)
    }
}

impl FromStr for Notation {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let fields: Vec<&str> = text.split('/').map(str::trim).collect();
        let [arrivals, service, workers, ref rest @ ..] = fields[..] else {
            return Err("expected Kendall's notation, such as M/M/8/40, or a command".to_owned());
        };
        let named = rest.last().and_then(|last| {
            ORDERS.iter().find(|(names, _)| names.contains(&last.to_uppercase().as_str()))
        });
        let counts = &rest[..rest.len() - usize::from(named.is_some())];
        if counts.len() > 2 {
            let expected = "after the population only a discipline may follow";
            return Err(format!("{expected}: FIFO, LIFO, SIRO or PS"));
        }
        let count = |field: &str, text: Option<&&str>| match text.map(|t| count_or_infinite(t)) {
            None => Ok(None),
            Some(Ok(Some(0))) => Err(format!("{field} must be at least 1")),
            Some(count) => count.map_err(|error| format!("{field}: {error}")),
        };
        let notation = Self {
            arrivals: arrivals.parse()?,
            service: service.parse()?,
            workers: count("the number of workers", Some(&workers))?,
            most_inside: count("K", counts.first())?,
            population: count("the population", counts.get(1))?,
            order: named.map_or(ServiceOrder::Fifo, |(_, order)| *order),
        };
        match notation.most_inside {
            Some(most) if notation.workers.is_none_or(|workers| most < workers) => Err(format!(
                "K counts the items in service too, so {most} cannot be below the {workers} workers"
            )),
            _ => Ok(notation),
        }
    }
}

/// The shortest form that says everything.
impl Display for Notation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let order = ORDERS[1..].iter().find(|(_, order)| *order == self.order);
        let counts = [self.workers, self.most_inside, self.population];
        let last = counts.iter().rposition(Option::is_some).unwrap_or(0);
        write!(f, "{}/{}", self.arrivals, self.service)?;
        for count in &counts[..=if order.is_some() { 2 } else { last }] {
            match count {
                Some(count) => write!(f, "/{count}")?,
                None => f.write_str("/inf")?,
            }
        }
        order.map_or(Ok(()), |(names, _)| write!(f, "/{}", names[0]))
    }
}
