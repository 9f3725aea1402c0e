//! The promises about failures, as a user meets them, on tokio's paused clock. Where two conflict,
//! the earlier wins:
//!
//! 1. Nothing is acknowledged or forgotten unless it was handled, kept or dropped by request.
//! 2. A key's order is never broken.
//! 3. One message, key or tenant does not stop the others.
//! 4. No good message is given up for an outage.
//! 5. A bad message is given up in bounded time.

mod batches;
mod brake;
mod days;
mod dice;
mod handles;
mod hangs;
mod limits;
mod lost;
mod order;
mod outages;
mod parked;
mod retry_after;
mod rig;
mod stopped;
mod tenants;
