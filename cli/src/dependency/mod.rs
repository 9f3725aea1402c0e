//! What a scenario's handler calls: a service with bad items, outages and a quota.

pub mod clients;
mod figures;
mod handling;
mod server;

use std::time::Duration;

use pushpace::sim::{Call, Job, Passage, Reply, Run, Simulation, Source};
use pushpace::{Builder, CircuitBreaker, HandlerError, RateLimit, Retry};

pub use figures::Figures;
pub use handling::{Handling, Method};
pub use server::{Answer, Server};

/// Keeps a run finite when only bad items are left, which looks like an outage.
const BREAKER_GIVES_UP_AFTER: Duration = Duration::from_secs(3600);

/// A scenario's `[dependency]`.
#[derive(Clone, Debug)]
pub struct Dependency {
    /// The share of items that always fail.
    pub poison: f64,
    pub attempts: u32,
    /// When a call that hangs is given up.
    pub timeout: Duration,
    /// The rate that the consumer is told, in calls a second.
    pub rate_limit: Option<f64>,
    pub outages: Vec<Outage>,
    /// In order of time.
    pub quotas: Vec<Quota>,
    pub handling: Handling,
}

#[derive(Clone, Copy, Debug)]
pub struct Outage {
    pub at: Duration,
    pub lasts: Duration,
    /// From one start to the next.
    pub every: Duration,
    pub times: u32,
    pub hangs: bool,
    /// Of the calls, how many fail.
    pub share: f64,
    pub tenant: Option<u32>,
}

/// A token bucket, from `at` until the next quota.
#[derive(Clone, Copy, Debug)]
pub struct Quota {
    pub at: Duration,
    pub rate: f64,
    pub burst: f64,
    pub retry_after: Option<Duration>,
}

impl Outage {
    fn covers(&self, now: Duration) -> bool {
        let since = now.saturating_sub(self.at).as_nanos();
        (self.at..self.end()).contains(&now)
            && since % self.every.as_nanos() < self.lasts.as_nanos()
    }

    fn end(&self) -> Duration {
        self.at + self.every * (self.times - 1) + self.lasts
    }
}

impl Dependency {
    /// Runs the jobs through this buffer, under the handling.
    pub fn simulate(
        &self,
        builder: Builder<Job>,
        source: Source,
        jobs: impl Iterator<Item = Job>,
        seed: u64,
        mut observer: impl FnMut(&Passage),
    ) -> Result<(Run, Figures), pushpace::Error> {
        let mut server = Server::new(self, seed);
        let mut client = self.handling.client();
        let handler = |call: &Call| {
            if let Some(wait) = client.as_mut().and_then(|client| client.wait(call.now())) {
                return Reply::wait(wait);
            }
            let (answer, after) = server.answer(call);
            if let Some(client) = &mut client {
                client.expect(call.now().saturating_add(after), answer);
            }
            match self.error(answer) {
                Some(error) => Reply::failure(after, error),
                None => Reply::success(after),
            }
        };
        let simulation = Simulation::new(self.configure(builder)).source(source);
        let simulation = match self.handling.method() {
            Method::Labelled | Method::Breaker => simulation,
            _ => simulation.retrying_blindly(),
        };
        let run = simulation.run_with(jobs, handler, &mut observer)?;
        let figures = Figures::new(self, &server, &run);
        Ok((run, figures))
    }

    fn configure(&self, builder: Builder<Job>) -> Builder<Job> {
        let mut builder = builder.retry(Retry::new().attempts(self.attempts));
        if let Some(rate) = self.rate_limit {
            builder = builder.rate_limit(RateLimit::per_second(rate));
        }
        if self.handling.method() == Method::Breaker {
            let longest = self.outages.iter().map(Outage::end).max().unwrap_or_default();
            let breaker = CircuitBreaker::new().give_up_after(longest + BREAKER_GIVES_UP_AFTER);
            builder = builder.circuit_breaker(breaker);
        }
        builder
    }

    fn error(&self, answer: Answer) -> Option<HandlerError> {
        Some(match answer {
            Answer::Done => return None,
            _ if self.handling.method() != Method::Labelled => "the call failed".into(),
            Answer::BadItem => HandlerError::permanent("a bad item"),
            Answer::Down => HandlerError::unavailable("an outage"),
            Answer::Refused { retry_after } => retry_after
                .into_iter()
                .fold(HandlerError::throttled("over the quota"), HandlerError::retry_after),
        })
    }
}
