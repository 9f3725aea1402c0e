//! A caller's wait for the reply to an item that it has sent.

use tokio::sync::oneshot;

use super::shared::Shared;
use crate::engine::{Command, Recall, Ticket};

/// If the caller goes away first, its item is taken out of the queue. `None` if no reply will come.
pub(super) async fn reply_to<T, V>(
    buffer: &Shared<T>,
    ticket: Option<Ticket>,
    reply: oneshot::Receiver<V>,
) -> Option<V> {
    let mut withdrawal = Withdrawal { buffer, ticket };
    let reply = reply.await;
    withdrawal.ticket = None;
    reply.ok()
}

struct Withdrawal<'a, T> {
    buffer: &'a Shared<T>,
    ticket: Option<Ticket>,
}

impl<T> Drop for Withdrawal<'_, T> {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            self.buffer.command(Command::Recall(ticket, Recall::Withdraw));
        }
    }
}
