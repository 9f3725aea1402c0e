//! The `drop-incoming` policy.

use super::{Admission, Context, Offered, Policy};

/// An item that finds no room is discarded.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DropIncoming;

impl DropIncoming {
    /// Creates the policy.
    pub const fn new() -> Self {
        Self
    }
}

impl Policy for DropIncoming {
    fn name(&self) -> &str {
        "drop-incoming"
    }

    fn accepts_sampling(&self) -> bool {
        true
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        cx.admit_or(Admission::discard())
    }
}
