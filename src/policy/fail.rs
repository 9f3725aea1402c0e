//! The `fail` policy.

use super::{Admission, Context, Offered, Policy};

/// An item that finds no room goes back to its sender and closes the buffer. Admitted items are
/// still handled, and then the stream ends with an error that names the buffer.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Fail;

impl Fail {
    /// Creates the policy.
    pub const fn new() -> Self {
        Self
    }
}

impl Policy for Fail {
    fn name(&self) -> &str {
        "fail"
    }

    fn accepts_sampling(&self) -> bool {
        true
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        cx.admit_or(Admission::fail())
    }
}
