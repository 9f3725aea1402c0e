//! Acknowledgements, confirmed by the server.

use std::sync::atomic::Ordering;

use async_nats::jetstream::AckKind;
use futures_util::future::join_all;
use pushpace::pull::{Settlement, SourceError, Verdict};

use super::{BROKER, NatsSource, Receipt};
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
        // A consumer's reply speaks only for the acks that were addressed to it.
        let own = format!(".{}.{}.", info.stream_name, info.name);
        for one in batch {
            match one.verdict() {
                Verdict::Ack if is_one_server && one.receipt().reply.contains(&own) => {
                    acks.push((one.receipt(), AckKind::Ack));
                }
                Verdict::Ack | Verdict::DeadLetter => endings.push(in_time(BROKER, self.end(one))),
                _ => {
                    let delay = Some(one.delay()).filter(|delay| !delay.is_zero());
                    releases.push((one.receipt(), AckKind::Nak(delay)));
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
        let reply = self.client.request(settlement.receipt().reply.clone(), kind.into()).await;
        reply.map(drop).map_err(SourceError::transient)
    }

    /// For naks, extensions and the acks to a single server, which it takes in order and answers at
    /// once. Its reply to the last confirms them all, if they went over one connection.
    pub(super) async fn answer(
        &self,
        mut answers: Vec<(&Receipt, AckKind)>,
    ) -> Result<(), SourceError> {
        let Some((last, last_kind)) = answers.pop() else {
            return Ok(());
        };
        self.ensure_connected()?;
        let connections = || self.client.statistics().connects.load(Ordering::Relaxed);
        let before = connections();
        in_time(BROKER, async {
            for (receipt, kind) in answers {
                let sent = self.client.publish(receipt.reply.clone(), kind.into()).await;
                sent.map_err(SourceError::transient)?;
            }
            let confirmed = self.client.request(last.reply.clone(), last_kind.into()).await;
            confirmed.map_err(SourceError::transient)
        })
        .await?;
        if connections() != before {
            return Err(SourceError::transient("the connection to NATS broke while answering"));
        }
        Ok(())
    }
}
