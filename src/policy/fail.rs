//! The `fail` policy.

use super::{Admission, Context, Offered, Policy};

/// An item that finds no room goes back to its sender and closes the buffer. The items inside are
/// still handled, and then the buffer ends with an error that names it.
///
/// ```
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, ErrorKind, Refusal, policy::Fail};
///
/// let (tx, rx) = Buffer::builder("jobs").capacity(1).policy(Fail::new()).build()?;
/// tx.send(1_u32).await?;
/// assert_eq!(tx.send(2).await.unwrap_err().reason(), Refusal::Overflowed);
/// assert_eq!(rx.recv().await.as_deref(), Some(&1));
/// assert_eq!(rx.finished().await.unwrap_err().kind(), ErrorKind::Overflowed);
/// # Ok(()) }
/// ```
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

    fn watches_items(&self) -> bool {
        false
    }

    fn accepts_sampling(&self) -> bool {
        true
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        cx.admit_or(Admission::fail())
    }
}
