//! A buffer's settings, and their valid ranges.

use std::time::Duration;

use super::gate::GateSettings;
use super::retry::Retry;
use crate::forecast::GateState;
use crate::policy::Pushback;
use crate::time::Nanos;
use crate::{Batch, ConfigError, Discipline, Target};

/// Far above real use, and low enough that the models' cost per worker stays small.
const MAX_WORKERS: usize = 1_000_000;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// The fixed number of workers, or their maximum if they are automatic.
    pub(crate) workers: usize,
    /// Set if the workers are automatic.
    pub(crate) min_workers: Option<usize>,
    pub(crate) capacity: usize,
    pub(crate) weight_capacity: Option<u64>,
    pub(crate) key_capacity: Option<usize>,
    pub(crate) target: Option<Target>,
    pub(crate) max_wait: Option<Duration>,
    pub(crate) expected_service_time: Option<Duration>,
    pub(crate) core_metrics_only: bool,
    pub(crate) pushback: Option<Pushback>,
    pub(crate) discipline: Discipline,
    pub(crate) ageing: Option<Duration>,
    pub(crate) max_tenants: Option<usize>,
    pub(crate) tagged: Tagged,
    /// Waiting items may be taken out again from any place in the queue.
    pub(crate) withdrawable: bool,
    /// A pull consumer feeds the buffer, and reads its journal.
    pub(crate) pulled: bool,
    /// That consumer must pass on all that it holds before the buffer closes.
    pub(crate) source_closes: bool,
    /// Its source has no place for dead letters.
    pub(crate) never_gives_up: bool,
    pub(crate) gate: GateSettings,
    /// Offers are refused while the dependency is down, as their callers are waiting.
    pub(crate) refuses_in_outage: bool,
    /// Without it, a failed item is only counted.
    pub(crate) retry: Option<Retry>,
    pub(crate) in_place: InPlace,
    pub(crate) batch: Option<Batch>,
    /// Every item is timed, at any rate.
    pub(crate) exact: bool,
    pub(crate) spans: bool,
}

/// What bounds the buffer at one moment, by its settings and its policy together.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// With batches, one for each item that the workers can hold.
    pub(crate) workers: usize,
    pub(crate) capacity: usize,
    /// The policy's limit on items waiting or running.
    pub(crate) limit: usize,
    pub(crate) target: Option<Target>,
    /// The maximum wait that the builder set, without the policy's.
    pub(crate) max_wait: Nanos,
    pub(crate) gate: GateState,
    /// How many items to hold in an outage.
    pub(crate) to_probe_with: usize,
    /// Whether an item may be waiting for the gate or for its batch to fill, not for a worker.
    pub(crate) holds_back: bool,
    /// The waiting items of tenants that the gate holds back.
    pub(crate) parked: usize,
    /// The items that may start each second, if that is limited.
    pub(crate) rate: Option<f64>,
    /// Whether the policy discards items for having waited.
    pub(crate) sheds_by_wait: bool,
    pub(crate) weight_capacity: Option<u64>,
    /// How many items of one key may be in the buffer to any purpose.
    pub(crate) key_depth: usize,
    /// With batches, how many messages to hold or have asked for.
    pub(crate) batch_window: Option<usize>,
}

/// When a failed item runs again from its copy, rather than come again from its broker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InPlace {
    Always,
    /// After an outage or a refusal, for which the broker would count a delivery.
    IfBlameless,
    /// Its lease could not be kept.
    Never,
}

/// Which tags the items carry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tagged {
    pub(crate) key: bool,
    pub(crate) priority: bool,
    pub(crate) tenant: bool,
    pub(crate) tenant_weight: bool,
    pub(crate) weight: bool,
    pub(crate) deadline: bool,
    pub(crate) cost: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            workers: 1,
            min_workers: None,
            capacity: 1024,
            weight_capacity: None,
            key_capacity: None,
            target: None,
            max_wait: None,
            expected_service_time: None,
            core_metrics_only: false,
            pushback: None,
            discipline: Discipline::Fifo,
            ageing: None,
            max_tenants: None,
            tagged: Tagged::default(),
            withdrawable: false,
            pulled: false,
            source_closes: false,
            never_gives_up: false,
            gate: GateSettings::default(),
            refuses_in_outage: false,
            retry: None,
            in_place: InPlace::Always,
            batch: None,
            exact: false,
            spans: false,
        }
    }
}

impl Settings {
    /// How many items of one key may wait behind the one that is running or next to run.
    pub(crate) fn key_capacity(&self) -> usize {
        let for_a_batch = self.batch.map_or(0, |batch| batch.cap());
        self.key_capacity.unwrap_or(self.capacity.div_ceil(4).max(for_a_batch))
    }

    pub(super) fn weight_budget(&self) -> u64 {
        self.weight_capacity.unwrap_or(u64::MAX)
    }

    /// Whether a batch that is not full may wait for more.
    #[inline]
    pub(super) fn lingers(&self) -> bool {
        self.batch.is_some_and(|batch| batch.linger.is_some() || batch.fills)
    }

    pub(super) fn max_tenants(&self) -> usize {
        self.max_tenants.unwrap_or(1024)
    }

    pub(super) fn is_fifo(&self) -> bool {
        let Tagged { key, priority, tenant, .. } = self.tagged;
        self.discipline == Discipline::Fifo && !(key || priority || tenant)
    }

    /// Whether a double-ended queue will do.
    pub(super) fn is_plain(&self) -> bool {
        self.tagged == Tagged::default()
            && !self.withdrawable
            && !self.pulled
            && self.retry.is_none()
            && !self.carries_spans()
    }

    #[inline]
    pub(crate) fn carries_spans(&self) -> bool {
        cfg!(feature = "tracing") && self.spans
    }

    /// Whether some setting needs the exact time of every item.
    pub(super) fn times_every_item(&self) -> bool {
        self.exact
            || self.tagged.deadline
            || self.ageing.is_some()
            || self.max_wait.is_some()
            || self.pushback.is_some()
            || self.discipline != Discipline::Fifo
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        self.validate_ranges()?;
        self.retry.iter().try_for_each(Retry::validate)?;
        self.gate.breaker.iter().try_for_each(|breaker| breaker.validate())?;
        self.gate.rate.iter().chain(&self.gate.tenant_rate).try_for_each(|rate| rate.validate())?;
        (self.batch.iter())
            .try_for_each(|it| it.validate(self.target.is_some(), self.tagged.weight))?;
        self.validate_pairs()
    }

    fn validate_ranges(&self) -> Result<(), ConfigError> {
        if let Some(min) = self.min_workers
            && (min == 0 || min > self.workers || self.workers > MAX_WORKERS)
        {
            let valid = format!("min..=max with 1 <= min <= max <= {MAX_WORKERS}");
            return Err(ConfigError::new("auto_workers", min..=self.workers, valid));
        }
        if !(1..=MAX_WORKERS).contains(&self.workers) {
            let valid = format!("from 1 to {MAX_WORKERS}");
            return Err(ConfigError::new("workers", self.workers, valid));
        }
        if self.weight_capacity == Some(0) {
            return Err(ConfigError::new("weight_capacity", 0, "at least 1"));
        }
        if self.max_tenants == Some(0) {
            return Err(ConfigError::new("max_tenants", 0, "at least 1"));
        }
        let spans = [
            ("expected_service_time", self.expected_service_time),
            ("priority_ageing", self.ageing),
        ];
        if let Some((name, _)) = spans.iter().find(|(_, span)| *span == Some(Duration::ZERO)) {
            return Err(ConfigError::new(*name, Duration::ZERO, "above zero"));
        }
        self.target.as_ref().map_or(Ok(()), Target::validate)
    }

    fn validate_pairs(&self) -> Result<(), ConfigError> {
        let tagged = self.tagged;
        if tagged.priority && tagged.tenant {
            let valid = "unset with `priority`: the queue is split by class or by tenant, not both";
            return Err(ConfigError::new("tenant", format_args!("set"), valid));
        }
        let has_budget = self.weight_capacity.is_some();
        let needs = [
            ("weight", tagged.weight, "weight_capacity", has_budget),
            ("weight_capacity", has_budget, "weight", tagged.weight),
            ("key_capacity", self.key_capacity.is_some(), "key", tagged.key),
            ("priority_ageing", self.ageing.is_some(), "priority", tagged.priority),
            ("max_tenants", self.max_tenants.is_some(), "tenant", tagged.tenant),
            ("tenant_rate_limit", self.gate.tenant_rate.is_some(), "tenant", tagged.tenant),
            ("tenant_weight", tagged.tenant_weight, "tenant", tagged.tenant),
        ];
        match needs.iter().find(|(_, set, _, met)| *set && !met) {
            Some((setting, _, needed, _)) => {
                let valid = format!("set when `{setting}` is");
                Err(ConfigError::new(*needed, format_args!("unset"), valid))
            }
            None => Ok(()),
        }
    }
}
