//! Back-pressure for message consumers: sources that let a pushpace buffer control the fetching.

#[cfg(feature = "nats")]
pub mod nats;
