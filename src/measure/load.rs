//! The estimates that policies steer by.

use std::fmt::{self, Debug, Display};
use std::time::Duration;

use super::service::ServiceEstimate;
use super::{Figure, Shape, Span};
use crate::time::{SECOND, duration, nearest};

/// How fast items come, and how long they take.
///
/// Rates are per second, from exact counts over the last two seconds, or longer when items are
/// rare; they fall to zero in a silence. Service estimates change with every finished item, and
/// outlast a silence. No getter gives NaN or infinity.
#[derive(Clone)]
pub struct Load {
    pub(super) offered: f64,
    pub(super) admitted: f64,
    pub(super) finished: f64,
    pub(super) utilisation: f64,
    pub(super) arrival_scv: Option<f64>,
    pub(super) service: ServiceEstimate,
}

impl Load {
    /// Items offered a second, admitted or not. A source that is held back offers less than it
    /// would like to.
    pub fn offered_rate(&self) -> f64 {
        self.offered
    }

    /// Items admitted a second.
    pub fn admitted_rate(&self) -> f64 {
        self.admitted
    }

    /// Items that leave service a second, with any outcome.
    pub fn throughput(&self) -> f64 {
        self.finished
    }

    /// The share of the workers' time spent in service, from 0 to 1. With batches, a call counts
    /// for the share of a full batch that it holds.
    pub fn utilisation(&self) -> f64 {
        self.utilisation
    }

    /// Items that one busy worker finishes a second: one over the
    /// [mean service time](Self::mean_service_time).
    #[inline]
    pub fn service_rate(&self) -> Option<f64> {
        Some(SECOND as f64 / self.service.mean()?)
    }

    /// How long an item keeps a worker busy: with batches, the time of a call. It rises while
    /// handlers hang, and failures that take under a quarter of it are left out.
    ///
    /// `None` until an item has finished, unless the builder was given an expected service time.
    #[inline]
    pub fn mean_service_time(&self) -> Option<Duration> {
        Some(duration(nearest(self.service.mean()?)))
    }

    /// The service time that a share `q` of items stay within. Service is taken to be exponential
    /// until the first few dozen items show otherwise.
    ///
    /// `None` while the mean is, or if `q` is not from 0 to 1.
    #[inline]
    pub fn service_time_quantile(&self, q: f64) -> Option<Duration> {
        let mean = self.service.mean().filter(|_| (0.0..=1.0).contains(&q))?;
        let quantile = mean * self.service.shape.quantile(q);
        Some(duration(nearest(quantile)))
    }

    /// The squared coefficient of variation of the gaps between offers: 0 if they are regular, 1
    /// for Poisson arrivals, more for bursts.
    ///
    /// `None` for the first few offers, and while only a sample of items is timed.
    pub fn arrival_scv(&self) -> Option<f64> {
        self.arrival_scv
    }

    /// The squared coefficient of variation of service time: 0 if it is constant, 1 if it is
    /// exponential, more for a heavy tail. `None` until two items have finished.
    #[inline]
    pub fn service_scv(&self) -> Option<f64> {
        (self.service.items >= 2.0).then(|| self.service.shape.scv())
    }

    /// The mean service time in nanoseconds, above zero.
    #[inline]
    pub(crate) fn service_nanos(&self) -> Option<f64> {
        self.service.mean()
    }

    /// The same, from finished items alone: it does not rise during a hang.
    pub(crate) fn finished_service_nanos(&self) -> Option<f64> {
        self.service.mean().map(|_| self.service.finished_mean)
    }

    /// The quantile `q` of the service times that are within `latency`, in nanoseconds. No queue
    /// could save the other items, so they are no reason to keep it short. `None` if they are most.
    #[inline]
    pub(crate) fn savable_service(&self, latency: f64, q: f64) -> Option<f64> {
        let (mean, shape) = (self.service.mean()?, &self.service.shape);
        let savable = shape.share_within(latency / mean);
        (savable >= 0.5).then(|| mean * shape.quantile(q * savable))
    }

    /// How many times slower service has lately been than it is now: at least 1.
    #[inline]
    pub(crate) fn recent_slowdown(&self) -> f64 {
        self.service.mean().map_or(1.0, |mean| (self.service.slowest_mean / mean).max(1.0))
    }

    /// The least that the quantile `q` of finished items' service can be, given how few it rests
    /// on, to `doubt` standard errors.
    pub(crate) fn least_service_quantile(&self, q: f64, doubt: f64) -> Option<f64> {
        let items = self.service.items.max(1.0);
        let margin = doubt * ((q * (1.0 - q) * items).sqrt() + 1.0) / items;
        Some(self.finished_service_nanos()? * self.service.shape.quantile((q - margin).max(0.0)))
    }

    #[inline]
    pub(crate) fn service_shape(&self) -> &Shape {
        &self.service.shape
    }

    /// How many items the mean service time rests on: few, just after a change.
    #[inline]
    pub(crate) fn service_items(&self) -> f64 {
        self.service.items
    }
}

impl Debug for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Load")
            .field("offered_rate", &self.offered_rate())
            .field("admitted_rate", &self.admitted_rate())
            .field("throughput", &self.throughput())
            .field("utilisation", &self.utilisation)
            .field("mean_service_time", &self.mean_service_time())
            .field("arrival_scv", &self.arrival_scv)
            .field("service_scv", &self.service_scv())
            .finish_non_exhaustive()
    }
}

/// One line.
impl Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "offered {}/s (scv {}), admitted {}/s, finished {}/s, service {} (scv {}), {:.0}% busy",
            Figure(Some(self.offered_rate())),
            Figure(self.arrival_scv),
            Figure(Some(self.admitted_rate())),
            Figure(Some(self.throughput())),
            Span(self.mean_service_time()),
            Figure(self.service_scv()),
            self.utilisation * 100.0,
        )
    }
}
