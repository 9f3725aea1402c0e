//! The decisions of a consumer that pulls from a broker: when to fetch and how much, what to offer
//! to the buffer, which leases to extend or give up, and what to answer for each message.
//!
//! Like the engine, it is told the time and returns its next deadline. Its driver makes the calls.
//!
//! Invariant: a delivery is in the ledger, or in the outbox, or counted as ended in the stats.

mod fetches;
mod lag;
mod lease;
mod ledger;
mod outbox;
mod puller;
mod retry;
mod settlement;
mod stats;
mod terms;
#[cfg(test)]
mod tests;
mod timing;
mod window;

pub(crate) use ledger::Ticket;
pub(crate) use puller::{Call, Ending, Incoming, Puller, Rules};
pub use retry::Retry;
pub use settlement::{Settlement, Verdict};
pub use stats::SourceStats;
pub use terms::Terms;
pub(crate) use window::Room;
