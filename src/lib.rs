//! A bounded async buffer that measures its load, predicts its latency and holds the source back
//! just enough.

mod config_error;
mod target;
mod time;

pub mod forecast;
pub mod measure;
pub mod model;
#[cfg(feature = "sim")]
pub mod sim;

pub use config_error::ConfigError;
pub use target::Target;
