//! The `drop-incoming` policy.

use super::{Admission, Context, Offered, Policy};

/// An item that finds no room is discarded.
///
/// ```
/// use pushpace::{Buffer, policy::DropIncoming};
///
/// let (tx, rx) = Buffer::builder("jobs").capacity(1).policy(DropIncoming::new()).build()?;
/// assert!(tx.try_send(1_u32)?.is_admitted());
/// assert!(!tx.try_send(2)?.is_admitted());
/// assert_eq!(rx.try_recv().as_deref(), Some(&1));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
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

    fn watches_items(&self) -> bool {
        false
    }

    fn accepts_sampling(&self) -> bool {
        true
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        cx.admit_or(Admission::discard())
    }
}
