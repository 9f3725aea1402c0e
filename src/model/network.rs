//! Networks of queues, open and closed, described by visit counts.

use super::error::{ModelError, at_least, count_up_to, not_negative, positive, stable, within};
use super::mva;
use super::queue::Queue;
use super::service::ServiceTime;

const MOST_STATIONS: usize = 1000;
const MOST_USERS: usize = 1_000_000;
const MOST_WORK: f64 = 1e8;

/// One stage of a [`Network`]: workers with exponential service behind an unbounded queue.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Station {
    name: String,
    mean_service: f64,
    visits: f64,
    workers: usize,
}

impl Station {
    /// One worker that each request visits once, for `mean_service` on average.
    pub fn new(name: impl Into<String>, mean_service: f64) -> Self {
        Self { name: name.into(), mean_service, visits: 1.0, workers: 1 }
    }

    /// How often a request comes here on average. It need not be whole.
    pub fn visits(self, visits: f64) -> Self {
        Self { visits, ..self }
    }

    /// The number of workers. `usize::MAX` makes the station a plain delay, with no queue.
    pub fn workers(self, workers: usize) -> Self {
        Self { workers, ..self }
    }

    fn demand(&self) -> f64 {
        self.mean_service * self.visits
    }

    /// The utilisation that a throughput of 1 causes.
    fn strain(&self) -> f64 {
        if self.workers == usize::MAX { 0.0 } else { self.demand() / self.workers as f64 }
    }

    fn check(&self) -> Result<(), ModelError> {
        let input = |what| format!("{what} of {}", self.name);
        positive(&input("mean service time"), self.mean_service)?;
        positive(&input("visits"), self.visits)?;
        at_least(&input("workers"), self.workers, 1).map(drop)
    }
}

/// Stations that requests pass through. Only the visit counts matter, and not the route.
///
/// ```
/// use pushpace::model::{Network, Station};
///
/// let network = Network::new([
///     Station::new("cpu", 0.125).visits(16.0),
///     Station::new("disk 1", 0.3).visits(10.0),
///     Station::new("disk 2", 0.2).visits(5.0),
/// ])?;
/// assert_eq!(network.bottleneck(), Some("disk 1"));
///
/// // Two users who think for 4 s between requests.
/// assert!((network.closed(2, 4.0)?.mean_response_time() - 7.4).abs() < 1e-9);
/// // A request every 4 s, whatever the response time.
/// assert!((network.open(0.25)?.mean_response_time() - 17.333).abs() < 1e-3);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Network {
    stations: Vec<Station>,
}

impl Network {
    /// A network of 1 to 1,000 stations.
    ///
    /// # Errors
    ///
    /// If there are more or none, or if a station's figure is not above zero.
    pub fn new(stations: impl IntoIterator<Item = Station>) -> Result<Self, ModelError> {
        let stations: Vec<_> = stations.into_iter().collect();
        count_up_to("number of stations", stations.len(), MOST_STATIONS)?;
        stations.iter().try_for_each(Station::check)?;
        Ok(Self { stations })
    }

    fn busiest(&self) -> Option<&Station> {
        let queues = self.stations.iter().rev().filter(|station| station.strain() > 0.0);
        queues.max_by(|a, b| a.strain().total_cmp(&b.strain()))
    }

    /// The name of the station that saturates first. `None` if all are plain delays.
    pub fn bottleneck(&self) -> Option<&str> {
        self.busiest().map(|station| station.name.as_str())
    }

    /// The throughput at which the bottleneck saturates.
    pub fn max_throughput(&self) -> Option<f64> {
        self.busiest().map(|station| station.strain().recip())
    }

    /// The exact means when requests arrive from outside as a Poisson stream (a Jackson network).
    ///
    /// # Errors
    ///
    /// If the rate is not above zero, or not below [`max_throughput`](Self::max_throughput).
    pub fn open(&self, arrival_rate: f64) -> Result<NetworkState, ModelError> {
        positive("arrival rate", arrival_rate)?;
        stable(arrival_rate * self.busiest().map_or(0.0, Station::strain))?;
        let residence = |station: &Station| {
            let queue = Queue::new(arrival_rate, ServiceTime::exponential(station.demand()));
            Ok(queue.workers(station.workers).solve()?.system_time().mean())
        };
        let residences = self.stations.iter().map(residence).collect::<Result<_, _>>()?;
        Ok(self.state(arrival_rate, residences, Vec::new()))
    }

    /// The exact means for a fixed number of users, each of whom waits for a response and then
    /// thinks for a while, by mean value analysis.
    ///
    /// # Errors
    ///
    /// Unless there are 1 to a million users and the think time is not negative, or if users ×
    /// stations × the workers of all stations exceeds 10⁸. Stations with a worker for every user
    /// do not count.
    pub fn closed(&self, users: usize, think_time: f64) -> Result<NetworkState, ModelError> {
        count_up_to("users", users, MOST_USERS)?;
        let all = 0..self.stations.len();
        let (queues, delays): (Vec<_>, Vec<_>) =
            all.partition(|&i| self.stations[i].workers < users);
        let workers: usize = queues.iter().map(|&index| self.stations[index].workers).sum();
        let work = users as f64 * queues.len() as f64 * workers as f64;
        within("users × stations × workers", work, 0.0, MOST_WORK)?;

        let mut residences: Vec<f64> = self.stations.iter().map(Station::demand).collect();
        let delay: f64 = delays.iter().map(|&index| residences[index]).sum();
        let mut gaps = mva::thinking(users, not_negative("think time", think_time)? + delay);
        let join = |gaps: &mut [f64], index: usize| {
            mva::join(gaps, self.stations[index].demand(), self.stations[index].workers)
        };
        // A station's own figures come from joining it last.
        for (position, &index) in queues.iter().enumerate() {
            let mut others = gaps.clone();
            for &later in &queues[position + 1..] {
                join(&mut others, later);
            }
            residences[index] = join(&mut others, index);
            join(&mut gaps, index);
        }
        let throughputs: Vec<f64> = gaps.into_iter().map(f64::recip).collect();
        Ok(self.state(throughputs[users - 1], residences, throughputs))
    }

    fn state(&self, throughput: f64, residences: Vec<f64>, by_users: Vec<f64>) -> NetworkState {
        let state = |(station, residence): (&Station, f64)| StationState {
            station: station.clone(),
            requests: throughput,
            residence,
        };
        let stations = self.stations.iter().zip(residences).map(state).collect();
        NetworkState { throughput, stations, by_users }
    }
}

/// A network's long-run behaviour.
#[derive(Clone, Debug, PartialEq)]
pub struct NetworkState {
    throughput: f64,
    stations: Vec<StationState>,
    by_users: Vec<f64>,
}

impl NetworkState {
    /// Requests finished per unit of time.
    pub fn throughput(&self) -> f64 {
        self.throughput
    }

    /// The mean time of a request over all its visits, without the think time.
    pub fn mean_response_time(&self) -> f64 {
        self.stations.iter().map(StationState::mean_time_per_request).sum()
    }

    /// The stations, in the order given.
    pub fn stations(&self) -> &[StationState] {
        &self.stations
    }

    /// For a closed network, the throughput with 1, 2, ... users. Empty for an open one.
    pub fn throughput_by_users(&self) -> &[f64] {
        &self.by_users
    }
}

/// A station's part in a [`NetworkState`].
#[derive(Clone, Debug, PartialEq)]
pub struct StationState {
    station: Station,
    requests: f64,
    residence: f64,
}

impl StationState {
    /// The station's name.
    pub fn name(&self) -> &str {
        &self.station.name
    }

    /// Visits served per unit of time.
    pub fn throughput(&self) -> f64 {
        self.requests * self.station.visits
    }

    /// The share of time for which a worker is busy. It is 0 for a plain delay.
    pub fn utilisation(&self) -> f64 {
        (self.requests * self.station.strain()).min(1.0)
    }

    /// The mean number of requests waiting or in service here.
    pub fn mean_in_system(&self) -> f64 {
        self.requests * self.residence
    }

    /// The mean wait and service of one visit.
    pub fn mean_time_per_visit(&self) -> f64 {
        self.residence / self.station.visits
    }

    /// The mean wait and service of all of a request's visits.
    pub fn mean_time_per_request(&self) -> f64 {
        self.residence
    }
}
