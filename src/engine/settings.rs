//! A buffer's settings, and their valid ranges.

use std::time::Duration;

use super::gate::GateSettings;
use crate::policy::Pushback;
use crate::retry::Attempts;
use crate::{Batch, CircuitBreaker, ConfigError, Discipline, Retry, Target};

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
    pub(crate) gate: GateSettings,
    /// The most calls that one tenant may have running.
    pub(crate) tenant_workers: Option<usize>,
    pub(crate) parked_capacity: Option<usize>,
    /// Without it, an item that fails alone is given up at once.
    pub(crate) retry: Option<Retry>,
    pub(crate) breaker: Option<CircuitBreaker>,
    /// A configuration has said that errors with no label never pause the buffer.
    pub(crate) is_breaker_off: bool,
    /// For comparisons in the simulator: each failure spends an attempt, whatever else goes on.
    pub(crate) retries_blindly: bool,
    pub(crate) handler_timeout: Option<Duration>,
    pub(crate) batch: Option<Batch>,
    /// What becomes of an item that is given up.
    pub(crate) place: Place,
    /// The source keeps what is not taken, and sends only what it is asked for.
    pub(crate) source_waits: bool,
    /// One sender brings every item, so that whatever holds it up holds up all.
    pub(crate) has_one_sender: bool,
    /// A failed item goes back to its source for its next attempt, since it cannot be kept.
    pub(crate) retries_at_source: bool,
    /// Each item's caller gets its error. Failures are then only counted, unless there is a breaker
    /// or a label, and offers are refused during an outage.
    pub(crate) callers_get_errors: bool,
    /// The tuner wants to hear of the items that are never served, too.
    pub(crate) is_traced: bool,
    /// The tuner looks at every item, at any rate.
    pub(crate) exact: bool,
    pub(crate) spans: bool,
}

/// Where an item that is given up goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// To the dead letters, or to a hook.
    Kept,
    /// It is lost. So it is given up only if the program has said when, by a limit on attempts or
    /// by calling its error permanent.
    Lost,
    /// It may not be given up at all.
    None,
}

/// Which tags the items carry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tagged {
    pub(crate) key: bool,
    pub(crate) priority: bool,
    pub(crate) tenant: bool,
    pub(crate) tenant_name: bool,
    pub(crate) tenant_weight: bool,
    pub(crate) weight: bool,
    pub(crate) deadline: bool,
    pub(crate) cost: bool,
    pub(crate) tenant_rate: bool,
    pub(crate) origin: bool,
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
            gate: GateSettings::default(),
            tenant_workers: None,
            parked_capacity: None,
            retry: None,
            breaker: None,
            is_breaker_off: false,
            retries_blindly: false,
            handler_timeout: None,
            batch: None,
            place: Place::Lost,
            source_waits: false,
            has_one_sender: false,
            retries_at_source: false,
            callers_get_errors: false,
            is_traced: false,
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

    #[inline]
    pub(super) fn weight_budget(&self) -> u64 {
        self.weight_capacity.unwrap_or(u64::MAX)
    }

    /// After how many failures an item is given up, if at all.
    pub(crate) fn attempts(&self) -> Option<u32> {
        /// With the usual back-off they span 15 s, which outlasts a deadlock or a restart.
        const USUAL: u32 = 5;
        match self.retry?.attempts {
            Attempts::Limit(limit) => Some(limit),
            Attempts::Usual => (self.place != Place::Lost).then_some(USUAL),
            Attempts::Endless => None,
        }
    }

    /// Whether an item that has failed waits for its next attempt here.
    pub(super) fn keeps(&self, has_copy: bool) -> bool {
        has_copy && !self.retries_at_source
    }

    /// Whether errors with no class may show an outage.
    pub(crate) fn weighs_failures(&self) -> bool {
        !(self.callers_get_errors || self.retries_blindly) || self.breaker.is_some()
    }

    pub(super) fn breaker_in_force(&self) -> CircuitBreaker {
        let breaker = self.breaker.unwrap_or_default();
        if self.is_breaker_off { CircuitBreaker { failures: u32::MAX, ..breaker } } else { breaker }
    }

    /// Whether batches are sized for the time from publishing, and not for the time inside.
    pub(crate) fn sizes_batches_from_origin(&self) -> bool {
        self.source_waits || self.tagged.origin
    }

    /// Whether a batch that is not full may wait for more.
    #[inline]
    pub(super) fn lingers(&self) -> bool {
        self.batch.is_some_and(|batch| batch.linger.is_some() || batch.fills)
    }

    /// How many items may be parked, apart from the capacity.
    #[inline]
    pub(crate) fn parked_capacity(&self) -> usize {
        /// A guess: with the default capacity, ten minutes of a hundred items a second.
        const TIMES_THE_CAPACITY: usize = 64;
        const SMALLEST_CAPACITY: usize = 16;
        let usual = self.capacity.max(SMALLEST_CAPACITY).saturating_mul(TIMES_THE_CAPACITY);
        self.parked_capacity.unwrap_or(usual)
    }

    pub(crate) fn is_fifo(&self) -> bool {
        let Tagged { key, priority, tenant, .. } = self.tagged;
        self.discipline == Discipline::Fifo && !(key || priority || tenant)
    }

    #[inline]
    pub(crate) fn carries_spans(&self) -> bool {
        cfg!(feature = "tracing") && self.spans
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        self.validate_ranges()?;
        self.retry.iter().try_for_each(Retry::validate)?;
        self.breaker.iter().try_for_each(|breaker| breaker.validate())?;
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
        let counts = [("max_tenants", self.max_tenants), ("tenant_workers", self.tenant_workers)];
        if let Some((name, _)) = counts.iter().find(|(_, count)| *count == Some(0)) {
            return Err(ConfigError::new(*name, 0, "at least 1"));
        }
        let spans = [
            ("expected_service_time", self.expected_service_time),
            ("priority_ageing", self.ageing),
            ("handler_timeout", self.handler_timeout),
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
            ("tenant_rate", tagged.tenant_rate, "tenant", tagged.tenant),
            ("tenant_workers", self.tenant_workers.is_some(), "tenant", tagged.tenant),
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
