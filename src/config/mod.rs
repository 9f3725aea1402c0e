//! Settings from a file or the environment.
//!
//! Invariant: a field that is given takes effect or is an error, and one that is left out changes
//! nothing. `reading` and `value` make a `Config` from text, and `applying` lays it over a builder
//! or a running buffer.

mod applying;
mod reading;
mod value;

use std::time::Duration;

use crate::retry::Attempts;
use value::{PolicyName, Rate, Value, Workers};

/// Declares each field once, for the type, the reader and `Debug`.
macro_rules! fields {
    ($(#[$attribute:meta])* pub struct Config { $($name:ident: $kind:ty,)* }) => {
        $(#[$attribute])*
        pub struct Config { $($name: Option<$kind>,)* }

        impl Config {
            const FIELDS: &[&str] = &[$(stringify!($name)),*];

            /// Reads the text into one of the `FIELDS`. An error completes "must be ...".
            fn set(&mut self, field: &str, text: &str) -> Result<(), String> {
                $(if field == stringify!($name) {
                    self.$name = Some(Value::parse(text).ok_or_else(<$kind>::expected)?);
                })*
                Ok(())
            }

            /// The fields that were given, with their values.
            fn given(&self) -> impl Iterator<Item = (&'static str, &dyn std::fmt::Debug)> {
                [$(self.$name.as_ref().map(|it| (stringify!($name), it as _))),*].into_iter().flatten()
            }
        }
    };
}

fields! {
    /// A buffer's settings, as read by `serde` from a file or the environment.
    ///
    /// The program sets its defaults on a [`Builder`](crate::Builder), and
    /// [`Builder::config`](crate::Builder::config) lays the configuration over them.
    /// [`Controller::config`](crate::Controller::config) does the same to a running buffer. A
    /// field that is left out changes nothing, and an unknown field is an error.
    ///
    /// ```
    /// use pushpace::{Buffer, Config};
    ///
    /// let config: Config = toml::from_str(r#"
    ///     policy = "pace"
    ///     target = "250ms"
    ///     workers = 8
    /// "#)?;
    /// let (tx, _rx) = Buffer::builder::<u32>("orders").capacity(100).config(&config)?.build()?;
    /// let snapshot = tx.monitor().snapshot();
    /// assert_eq!((snapshot.policy(), snapshot.workers(), snapshot.capacity()), ("pace", 8, 100));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// The fields are flat, and any value may be given as a string, so that each can be one
    /// environment variable. A duration needs its unit, as in `"250ms"` or `"1m 30s"`. The
    /// manual's page on configuration, `docs/configuration.md`, gives each field's values and meaning.
    #[derive(Clone, Default, PartialEq)]
    pub struct Config {
        policy: PolicyName,
        target: Option<Duration>,
        target_quantile: f64,
        workers: Workers,
        capacity: usize,
        parked_capacity: usize,
        tenant_workers: usize,
        max_wait: Option<Duration>,
        handler_timeout: Option<Duration>,
        rate_limit: Option<Rate>,
        rate_limit_burst: f64,
        tenant_rate_limit: Option<Rate>,
        tenant_rate_limit_burst: f64,
        retry_attempts: Attempts,
        retry_backoff: Duration,
        retry_max_backoff: Duration,
        breaker: bool,
        breaker_failures: u32,
        breaker_patience: Duration,
        breaker_probe_every: Option<Duration>,
        breaker_give_up_after: Option<Duration>,
        batch_size: usize,
        batch_tuned: bool,
        batch_linger: Option<Duration>,
        batch_fill: bool,
        batch_weight_limit: Option<u64>,
    }
}

/// Shows only the fields that were given.
impl std::fmt::Debug for Config {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut shown = f.debug_struct("Config");
        self.given().for_each(|(name, value)| _ = shown.field(name, value));
        shown.finish()
    }
}
