//! Lays a configuration over the settings of a builder or of a running buffer.

use std::fmt::Debug;
use std::sync::Arc;

use super::Config;
use super::value::{Rate, Workers};
use crate::engine::Settings;
use crate::policy::Policy;
use crate::{Batch, Builder, CircuitBreaker, ConfigError, Controller, RateLimit, Retry, Target};

impl<T> Builder<T> {
    /// Replaces each setting that the configuration gives, and keeps the others. It is applied last,
    /// so it wins over the program's own settings wherever they stand. [`Config`] has an example.
    ///
    /// The `retry_` fields need copies of the items. A [pull consumer](Self::pull) has its broker
    /// for that. For any other buffer, call [`retry`](Self::retry) too, or building it fails.
    ///
    /// # Errors
    ///
    /// If a field needs another that is missing, or if there are `batch_` fields that
    /// [`Config::take_batch`] has not taken. Ranges are checked when the buffer is built.
    pub fn config(mut self, config: &Config) -> Result<Self, ConfigError> {
        if let Some(field) = config.first_of("batch_") {
            let valid = "left out, unless the program serves batches and calls `take_batch`";
            return Err(ConfigError::new(field, format_args!("set"), valid));
        }
        let config = config.clone();
        let overlay = move |settings: &mut Settings, policy: Option<&dyn Policy>| {
            *settings = config.laid_over(settings)?;
            config.policy_over(policy, settings.target)
        };
        let target =
            self.settings.target.or(self.policy.as_ref().and_then(|it| it.initial_target()));
        let mut trial = Settings { target, ..self.settings.clone() };
        self.overlays.push(Arc::new(overlay));
        self.overlays.iter().try_for_each(|it| it(&mut trial, self.policy.as_deref()).map(drop))?;
        Ok(self)
    }
}

impl<T> Controller<T> {
    /// Retunes the running buffer to a configuration, in one step: either every field takes effect
    /// or none does. A field that is left out keeps its present value.
    ///
    /// The target, the capacities, the maximum wait and the tenants' and rate limits can change. So can the number
    /// of workers, or the maximum of automatic ones, and the retries of a buffer that has them. Any
    /// other field may be given, but only with the value that the buffer already has.
    ///
    /// ```
    /// let (tx, _rx) = pushpace::Buffer::builder::<u32>("orders").build()?;
    /// tx.controller().config(&toml::from_str("workers = 8")?)?;
    ///
    /// let refused = tx.controller().config(&toml::from_str("workers = 2\npolicy = 'reject'")?);
    /// assert_eq!(refused.unwrap_err().setting(), "policy");
    /// assert_eq!(tx.monitor().snapshot().workers(), 8);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a value is invalid, if it differs and cannot change, or if the policy refuses it.
    pub fn config(&self, config: &Config) -> Result<(), ConfigError> {
        let policy = config.policy.map(|name| name.as_str());
        unchanged("policy", policy, self.monitor().snapshot().policy())?;
        let mut verdict = Ok(());
        self.change(|settings| {
            verdict = config.retuned(settings).map(|retuned| *settings = retuned);
        })?;
        verdict
    }
}

impl Config {
    /// Takes the `batch_` fields out of the configuration, and lays them over the program's own
    /// [`Batch`]. Give the result to `batches`.
    ///
    /// A handler of batches has another type than a handler of items, so only the program can
    /// decide to serve batches. [`Builder::config`] refuses these fields, lest they be ignored.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::{Batch, Buffer, Config};
    ///
    /// let mut config: Config = toml::from_str("batch_size = 50")?;
    /// let batch = config.take_batch(Batch::fixed(500));
    /// let (tx, rx) = Buffer::builder("rows").config(&config)?.build()?;
    /// tx.send_many(0..200).await?;
    /// drop(tx);
    /// let report = rx.batches(batch).run(|_rows: Vec<u32>| async {}).await?;
    /// assert_eq!(report.snapshot().batches().unwrap().largest(), 50);
    /// # Ok(()) }
    /// ```
    #[must_use = "the configured batch takes effect only when it is given to `batches`"]
    pub fn take_batch(&mut self, default: Batch) -> Batch {
        Batch {
            cap: self.batch_size.take().unwrap_or(default.cap),
            is_tuned: self.batch_tuned.take().unwrap_or(default.is_tuned),
            linger: self.batch_linger.take().unwrap_or(default.linger),
            fills: self.batch_fill.take().unwrap_or(default.fills),
            weight_limit: self.batch_weight_limit.take().unwrap_or(default.weight_limit),
        }
    }

    /// The first field that is given, of those whose names start so.
    fn first_of(&self, prefix: &str) -> Option<&'static str> {
        self.given().map(|(name, _)| name).find(|name| name.starts_with(prefix))
    }

    /// The policy that is named, unless it is the program's own, which keeps the options given to it.
    fn policy_over(
        &self,
        own: Option<&dyn Policy>,
        target: Option<Target>,
    ) -> Result<Option<Box<dyn Policy>>, ConfigError> {
        if let Some(name) =
            self.policy.filter(|name| own.is_none_or(|own| own.name() != name.as_str()))
        {
            return name
                .make(target)
                .map(Some)
                .ok_or_else(|| needed("target", &format!("the policy is {name:?}")));
        }
        if target.is_none() && own.is_some_and(|own| own.initial_target().is_some()) {
            let valid = "a duration, since the program's policy brings a target of its own";
            return Err(ConfigError::new("target", format_args!("none"), valid));
        }
        Ok(None)
    }

    fn laid_over(&self, former: &Settings) -> Result<Settings, ConfigError> {
        let mut settings = former.clone();
        if let Some(Workers { min, max }) = self.workers {
            (settings.min_workers, settings.workers) = (min, max);
        }
        settings.capacity = self.capacity.unwrap_or(former.capacity);
        settings.parked_capacity = self.parked_capacity.or(former.parked_capacity);
        settings.tenant_workers = self.tenant_workers.or(former.tenant_workers);
        settings.max_wait = self.max_wait.unwrap_or(former.max_wait);
        settings.target = self.target_over(former.target)?;
        settings.retry = self.retry_over(former.retry);
        settings.handler_timeout = self.handler_timeout.unwrap_or(former.handler_timeout);
        settings.breaker = self.breaker_over(former.breaker)?;
        settings.is_breaker_off =
            settings.breaker.is_none() && (self.breaker == Some(false) || former.is_breaker_off);
        let gate = &mut settings.gate;
        gate.rate = limit_over("rate_limit", self.rate_limit, self.rate_limit_burst, gate.rate)?;
        gate.tenant_rate = limit_over(
            "tenant_rate_limit",
            self.tenant_rate_limit,
            self.tenant_rate_limit_burst,
            gate.tenant_rate,
        )?;
        Ok(settings)
    }

    fn target_over(&self, former: Option<Target>) -> Result<Option<Target>, ConfigError> {
        let latency = self.target.unwrap_or(former.map(|target| target.latency()));
        if latency.is_none() && self.target_quantile.is_some() {
            return Err(needed("target", "`target_quantile` is"));
        }
        let quantile = self.target_quantile.or(former.map(|target| target.quantile()));
        Ok(latency
            .map(Target::new)
            .map(|target| quantile.map_or(target, |q| target.at_quantile(q))))
    }

    fn retry_over(&self, former: Option<Retry>) -> Option<Retry> {
        let former = former.or(self.first_of("retry_").map(|_| Retry::new()))?;
        Some(Retry {
            attempts: self.retry_attempts.unwrap_or(former.attempts),
            first: self.retry_backoff.unwrap_or(former.first),
            longest: self.retry_max_backoff.unwrap_or(former.longest),
        })
    }

    fn breaker_over(
        &self,
        former: Option<CircuitBreaker>,
    ) -> Result<Option<CircuitBreaker>, ConfigError> {
        let former = match (self.breaker, self.first_of("breaker_")) {
            (None, None) => return Ok(former),
            (Some(false), None) => return Ok(None),
            (Some(false), Some(field)) => {
                let valid = "left out when `breaker` is false";
                return Err(ConfigError::new(field, format_args!("set"), valid));
            }
            _ => former.unwrap_or_default(),
        };
        Ok(Some(CircuitBreaker {
            failures: self.breaker_failures.unwrap_or(former.failures),
            patience: self.breaker_patience.or(former.patience),
            probe_every: self.breaker_probe_every.unwrap_or(former.probe_every),
            give_up_after: self.breaker_give_up_after.unwrap_or(former.give_up_after),
        }))
    }

    /// The new settings of a running buffer, if they differ only in what can change.
    fn retuned(&self, present: &Settings) -> Result<Settings, ConfigError> {
        if let Some(workers) = self.workers.filter(|workers| workers.min != present.min_workers) {
            let kind = match present.min_workers {
                Some(min) => format!("a range that starts at {min}"),
                None => "a single number".into(),
            };
            return Err(ConfigError::new("workers", workers, kind + WHILE_RUNNING));
        }
        let parts = [
            ("retry_", "retries", present.retry.is_some()),
            ("breaker_", "circuit breaker", present.breaker.is_some()),
            ("batch_", "batches", present.batch.is_some()),
        ];
        for (prefix, part, is_present) in parts {
            if let Some(field) = self.first_of(prefix).filter(|_| !is_present) {
                let valid = format!("left out, since the running buffer has no {part}");
                return Err(ConfigError::new(field, format_args!("set"), valid));
            }
        }
        unchanged_option("handler_timeout", self.handler_timeout, present.handler_timeout)?;
        unchanged("breaker", self.breaker, present.weighs_failures() && !present.is_breaker_off)?;
        if let Some(breaker) = present.breaker {
            let CircuitBreaker { failures, patience, probe_every, give_up_after } = breaker;
            unchanged("breaker_failures", self.breaker_failures, failures)?;
            unchanged_option("breaker_patience", self.breaker_patience.map(Some), patience)?;
            unchanged_option("breaker_probe_every", self.breaker_probe_every, probe_every)?;
            unchanged_option("breaker_give_up_after", self.breaker_give_up_after, give_up_after)?;
        }
        if let Some(Batch { cap, is_tuned, linger, fills, weight_limit }) = present.batch {
            unchanged("batch_size", self.batch_size, cap)?;
            unchanged("batch_tuned", self.batch_tuned, is_tuned)?;
            unchanged_option("batch_linger", self.batch_linger, linger)?;
            unchanged("batch_fill", self.batch_fill, fills)?;
            unchanged_option("batch_weight_limit", self.batch_weight_limit, weight_limit)?;
        }
        self.laid_over(present)
    }
}

fn limit_over(
    field: &str,
    rate: Option<Option<Rate>>,
    burst: Option<f64>,
    former: Option<RateLimit>,
) -> Result<Option<RateLimit>, ConfigError> {
    let limit = rate.map_or(former, |rate| rate.map(|rate| rate.replacing(former)));
    match (limit, burst) {
        (Some(limit), Some(burst)) => Ok(Some(limit.burst(burst))),
        (None, Some(_)) => Err(needed(field, &format!("`{field}_burst` is"))),
        (_, None) => Ok(limit),
    }
}

fn needed(field: &str, when: &str) -> ConfigError {
    ConfigError::new(field, format_args!("unset"), format!("set when {when}"))
}

const WHILE_RUNNING: &str = " while the buffer runs; restart it to change that";

/// Refuses a value that differs from the present one, for a field that is fixed once it is built.
fn unchanged<V: Debug + PartialEq>(
    field: &str,
    given: Option<V>,
    present: V,
) -> Result<(), ConfigError> {
    unchanged_option(field, given.map(Some), Some(present))
}

/// Like `unchanged`, for a field that may be "none".
fn unchanged_option<V: Debug + PartialEq>(
    field: &str,
    given: Option<Option<V>>,
    present: Option<V>,
) -> Result<(), ConfigError> {
    let Some(given) = given.filter(|given| *given != present) else { return Ok(()) };
    let [given, present] =
        [given, present].map(|it| it.map_or("none".into(), |it| format!("{it:?}")));
    Err(ConfigError::new(field, format_args!("{given}"), present + WHILE_RUNNING))
}
