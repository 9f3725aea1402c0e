//! The `block` policy.

use super::Policy;

/// The sender waits for room, as with a bounded channel. This is the default, and is also known as
/// the standard blocking policy (SBP).
///
/// ```
/// # use std::time::Duration;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use pushpace::Buffer;
/// let (tx, _rx) = Buffer::builder("jobs").capacity(1).build()?;
/// tx.send(1_u32).await?;
/// assert!(tokio::time::timeout(Duration::from_secs(60), tx.send(2)).await.is_err());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Block;

impl Block {
    /// Creates the policy.
    pub const fn new() -> Self {
        Self
    }
}

impl Policy for Block {
    fn name(&self) -> &str {
        "block"
    }

    fn watches_items(&self) -> bool {
        false
    }

    fn accepts_sampling(&self) -> bool {
        true
    }
}
