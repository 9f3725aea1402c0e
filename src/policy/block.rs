//! The `block` policy.

use super::Policy;
use crate::sealed::Private;

/// The sender waits for room, as with a bounded channel: the standard blocking policy (SBP).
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

    fn is_passive(&self, _: Private) -> bool {
        true
    }

    fn accepts_sampling(&self) -> bool {
        true
    }
}
