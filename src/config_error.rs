//! The error for a bad setting.

use std::fmt::{self, Debug, Display};

/// A setting is outside its valid range, or does not go with another.
///
/// ```
/// let error = pushpace::ConfigError::new("workers", 0, "at least 1");
/// assert_eq!(error.to_string(), "`workers` is 0, but must be at least 1");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    setting: String,
    value: String,
    valid: String,
}

impl ConfigError {
    /// Names a setting, its value and the valid range, which completes "must be ...".
    pub fn new(setting: impl Into<String>, value: impl Debug, valid: impl Into<String>) -> Self {
        Self { setting: setting.into(), value: format!("{value:?}"), valid: valid.into() }
    }

    /// The name of the setting.
    pub fn setting(&self) -> &str {
        &self.setting
    }
}

impl Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { setting, value, valid } = self;
        write!(f, "`{setting}` is {value}, but must be {valid}")
    }
}

impl std::error::Error for ConfigError {}
