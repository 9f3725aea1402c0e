//! The `drop-oldest` policy.

use super::{Admission, Context, Offered, Policy};

/// An item that finds no room takes the place of the oldest waiting item, which is discarded.
///
/// ```
/// use pushpace::{Buffer, policy::DropOldest};
///
/// let (tx, rx) = Buffer::builder("jobs").capacity(1).policy(DropOldest::new()).build()?;
/// tx.try_send(1_u32)?;
/// tx.try_send(2)?;
/// assert_eq!(rx.try_recv().as_deref(), Some(&2));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DropOldest;

impl DropOldest {
    /// Creates the policy.
    pub const fn new() -> Self {
        Self
    }
}

impl Policy for DropOldest {
    fn name(&self) -> &str {
        "drop-oldest"
    }

    fn watches_items(&self) -> bool {
        false
    }

    fn accepts_sampling(&self) -> bool {
        true
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        cx.admit_or(Admission::evict_oldest())
    }
}
