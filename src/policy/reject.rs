//! The `reject` policy.

use super::{Admission, Context, Offered, Policy};

/// An item that finds no room goes back to its sender with a retry hint, and the stream goes on.
/// This is the M/M/c/K queue of the textbooks.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Reject;

impl Reject {
    /// Creates the policy.
    pub const fn new() -> Self {
        Self
    }
}

impl Policy for Reject {
    fn name(&self) -> &str {
        "reject"
    }

    fn accepts_sampling(&self) -> bool {
        true
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        cx.admit_or(Admission::reject())
    }
}
