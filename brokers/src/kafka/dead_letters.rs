//! The copies of dead letters that are on their way. A producer may try for minutes, so each is sent
//! by a task of its own, and its message stays unfinished meanwhile.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use pushpace::pull::{Settlement, SourceError};
use rdkafka::error::RDKafkaErrorCode;
use tokio::task::JoinSet;

use super::copy::Destination;
use super::group::Group;
use super::record::{Receipt, position};

/// A choice, which bounds the memory held for copies. At this many the source takes no more.
const MOST_UNSTORED: usize = 1024;
/// It leaves time for the last commit, within the five seconds that a shutdown gives a source.
const LAST_WAIT: Duration = Duration::from_secs(2);

pub(super) struct Copies {
    pub(super) destination: Arc<Destination>,
    sending: Mutex<JoinSet<()>>,
}

impl Copies {
    pub(super) fn new(destination: Destination) -> Self {
        Self { destination: Arc::new(destination), sending: Mutex::default() }
    }

    /// Finishes the message once its copy is stored.
    pub(super) fn send(&self, settlement: &Settlement<Receipt>, group: &Arc<Group>) {
        let (destination, settlement, group) =
            (self.destination.clone(), settlement.clone(), group.clone());
        let mut sending = Box::pin(async move {
            let receipt = settlement.receipt();
            while !receipt.ticket.is_revoked() {
                let error = match destination.store(&receipt.message, &settlement).await {
                    Ok(notice) => {
                        notice.into_iter().for_each(|notice| group.notify(notice));
                        return group.finish([receipt]);
                    }
                    Err(error) => error,
                };
                let (topic, position) = (&destination.topic, position(&receipt.message));
                let text =
                    format!("the dead letter {position} was not stored in {topic:?}: {error}");
                // Nothing would deliver the message to this member again, so it cannot be left.
                if error.rdkafka_error_code() != Some(RDKafkaErrorCode::MessageTimedOut) {
                    return group.report(SourceError::fatal(text));
                }
                group.report(SourceError::transient(text));
            }
        });
        // The first poll gives the copy to the producer, so copies are stored in the order given up.
        if (&mut sending).now_or_never().is_none() {
            self.sending.lock().spawn(sending);
        }
    }

    pub(super) fn is_full(&self) -> bool {
        let mut sending = self.sending.lock();
        while sending.try_join_next().is_some() {}
        sending.len() >= MOST_UNSTORED
    }

    /// Waits a little for the copies that are on their way.
    pub(super) async fn close(&self) -> Result<(), SourceError> {
        let sending = std::mem::take(&mut *self.sending.lock());
        tokio::time::timeout(LAST_WAIT, sending.join_all()).await.map(drop).map_err(|_| {
            let topic = &self.destination.topic;
            SourceError::transient(format!("some dead letters were not yet stored in {topic:?}"))
        })
    }
}
