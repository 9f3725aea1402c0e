//! Acknowledgements, confirmed by the server.

use std::sync::atomic::Ordering;

use async_nats::Subject;
use async_nats::jetstream::AckKind;
use futures_util::future::join_all;
use pushpace::pull::{Settlement, SourceError, Verdict};

use super::receipt::Receipt;
use super::{BROKER, NatsSource, Place};
use crate::patience::{in_time, worst};

impl NatsSource {
    pub(super) async fn send_verdicts(
        &self,
        batch: &[Settlement<Receipt>],
    ) -> Result<(), SourceError> {
        self.ensure_connected()?;
        let (mut endings, mut acks, mut releases) = (Vec::new(), Vec::new(), Vec::new());
        let info = self.consumer.cached_info();
        let is_one_server = info.cluster.as_ref().is_none_or(|cluster| cluster.name.is_none());
        let has_place = !matches!(self.place, Place::Nowhere);
        for one in batch {
            let delivered = &*one.receipt().0;
            match one.verdict() {
                // A consumer's reply speaks only for the acks that were addressed to it.
                Verdict::Ack if is_one_server && delivered.source == self.number => {
                    acks.push((&delivered.reply, AckKind::Ack));
                }
                Verdict::Ack => endings.push(in_time(BROKER, self.end(one))),
                Verdict::DeadLetter if has_place => endings.push(in_time(BROKER, self.end(one))),
                _ => {
                    let delay = Some(one.delay()).filter(|delay| !delay.is_zero());
                    releases.push((&delivered.reply, AckKind::Nak(delay)));
                }
            }
        }
        let (acked, mut ended) = tokio::join!(self.answer(acks), join_all(endings));
        ended.push(acked);
        match worst(ended) {
            // The batch will come again, and a second nak could release a message that is running.
            Err(error) if !error.is_fatal() => Err(error),
            ended => ended.and(self.answer(releases).await),
        }
    }

    /// Each has a reply of its own. A cluster answers only after replication, and drops what it is
    /// sent between two leaders, so one reply says nothing of the others.
    async fn end(&self, settlement: &Settlement<Receipt>) -> Result<(), SourceError> {
        let mut kind = AckKind::Ack;
        if settlement.verdict() == Verdict::DeadLetter {
            self.copy_dead_letter(settlement).await?;
            kind = AckKind::Term;
        }
        let reply = self.client.request(settlement.receipt().0.reply.clone(), kind.into()).await;
        reply.map(drop).map_err(SourceError::transient)
    }

    /// For naks, extensions and the acks to a single server, which it takes in order and answers at
    /// once. Its reply to the last confirms them all, if they went over one connection.
    pub(super) async fn answer(
        &self,
        mut answers: Vec<(&Subject, AckKind)>,
    ) -> Result<(), SourceError> {
        let Some((last, last_kind)) = answers.pop() else {
            return Ok(());
        };
        self.ensure_connected()?;
        let connections = || self.client.statistics().connects.load(Ordering::Relaxed);
        let before = connections();
        in_time(BROKER, async {
            for (reply, kind) in answers {
                let sent = self.client.publish(reply.clone(), kind.into()).await;
                sent.map_err(SourceError::transient)?;
            }
            let confirmed = self.client.request(last.clone(), last_kind.into()).await;
            confirmed.map_err(SourceError::transient)
        })
        .await?;
        if connections() != before {
            return Err(SourceError::transient("the connection to NATS broke while answering"));
        }
        Ok(())
    }
}
