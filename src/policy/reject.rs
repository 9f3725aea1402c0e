//! The `reject` policy.

use super::{Admission, Context, Offered, Policy};

/// An item that finds no room goes back to its sender, with a hint of [when to try
/// again](crate::SendError::retry_after). The buffer stays open. This is the M/M/c/K queue of the
/// textbooks.
///
/// ```
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, Refusal, policy::Reject};
///
/// let (tx, _rx) = Buffer::builder("jobs").capacity(1).policy(Reject::new()).build()?;
/// tx.send(1_u32).await?;
/// assert_eq!(tx.send(2).await.unwrap_err().reason(), Refusal::Full);
/// # Ok(()) }
/// ```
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

    fn watches_items(&self) -> bool {
        false
    }

    fn accepts_sampling(&self) -> bool {
        true
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        cx.admit_or(Admission::reject())
    }
}
