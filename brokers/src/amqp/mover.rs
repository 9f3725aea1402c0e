//! Moves messages: publishes a copy, and acknowledges the original once the copy is confirmed.
//!
//! It has a connection of its own. Under a memory or disk alarm the server stops reading any
//! connection that publishes, and the acks that would clear the alarm must still get through.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use lapin::options::BasicPublishOptions;
use lapin::protocol::constants::REPLY_SUCCESS;
use lapin::types::ShortString;
use lapin::{BasicProperties, Channel, Confirmation, Connection};
use parking_lot::Mutex;
use pushpace::pull::SourceError;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::receipt::{Answer, Receipt, answer_all};
use super::session::{Connector, call, classify};
use crate::notices::Notices;
use crate::patience::{ANSWER_TIME, worst};

const LOOK_FOR_AN_ALARM_EVERY: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub(super) struct Destination {
    pub(super) exchange: String,
    pub(super) routing_key: String,
}

impl Destination {
    pub(super) fn queue(name: &str) -> Self {
        Self { exchange: String::new(), routing_key: name.to_owned() }
    }

    fn refused(&self, why: &str) -> String {
        let Self { exchange, routing_key } = self;
        format!("a message's copy was not stored through {exchange:?} as {routing_key:?}: {why}")
    }
}

/// A message, and the properties of its copy.
pub(super) type Move = (Receipt, BasicProperties);

pub(super) struct Mover {
    connector: Connector,
    notices: Notices,
    /// Opened for the first copy. Dropping it closes it.
    link: Mutex<Option<(Connection, Channel)>>,
    /// Batches take turns, so that the copies keep their order.
    turn: tokio::sync::Mutex<()>,
    under_way: AtomicUsize,
}

impl Mover {
    pub(super) fn new(connector: Connector, notices: Notices) -> Arc<Self> {
        Arc::new(Self {
            connector,
            notices,
            link: None.into(),
            turn: ().into(),
            under_way: 0.into(),
        })
    }

    /// How many originals take up room under the prefetch limit while they wait for their copies.
    pub(super) fn under_way(&self) -> usize {
        self.under_way.load(Ordering::Relaxed)
    }

    /// Under an alarm it returns early, and goes on in the background. The originals stay
    /// unacknowledged until then, so nothing is lost whatever happens.
    pub(super) async fn move_all(
        self: &Arc<Self>,
        to: &Destination,
        moves: Vec<Move>,
    ) -> Result<(), SourceError> {
        if moves.is_empty() {
            return Ok(());
        }
        let (told, mut outcome) = oneshot::channel();
        self.under_way.fetch_add(moves.len(), Ordering::Relaxed);
        tokio::spawn(self.clone().see_through(to.clone(), moves, told));
        while !self.is_blocked() {
            if let Ok(outcome) = timeout(LOOK_FOR_AN_ALARM_EVERY, &mut outcome).await {
                return outcome.map_err(SourceError::transient)?;
            }
        }
        self.notices.warn("RabbitMQ has an alarm and blocks publishing, so dead letters must wait");
        Ok(())
    }

    async fn see_through(
        self: Arc<Self>,
        to: Destination,
        moves: Vec<Move>,
        caller: oneshot::Sender<Result<(), SourceError>>,
    ) {
        let mut unheard = caller.send(self.try_all(&to, &moves).await).err();
        while let Some(Err(error)) = unheard {
            self.notices.warn(error.to_string());
            if error.is_fatal() {
                break;
            }
            sleep(ANSWER_TIME).await;
            unheard = Some(self.try_all(&to, &moves).await);
        }
        self.under_way.fetch_sub(moves.len(), Ordering::Relaxed);
    }

    async fn try_all(&self, to: &Destination, moves: &[Move]) -> Result<(), SourceError> {
        let _turn = self.turn.lock().await;
        let open = Vec::from_iter(moves.iter().filter(|(receipt, _)| receipt.is_open()));
        if open.is_empty() {
            return Ok(());
        }
        let mut outcomes = Vec::new();
        let published = self.publish(to, &open, &mut outcomes).await;
        if published.is_err() {
            *self.link.lock() = None;
        }
        let stored = open.iter().zip(&outcomes).filter(|(_, outcome)| outcome.is_ok());
        let acked =
            answer_all(stored.map(|((receipt, _), _)| (receipt, Answer::Ack)).collect()).await;
        worst(outcomes.into_iter().chain([published, acked]))
    }

    /// Notes the server's word on each copy, in order, as far as it comes.
    async fn publish(
        &self,
        to: &Destination,
        moves: &[&Move],
        outcomes: &mut Vec<Result<(), SourceError>>,
    ) -> Result<(), SourceError> {
        let too_long = |_| SourceError::fatal(to.refused("too long a name"));
        let exchange = ShortString::try_new(&to.exchange).map_err(too_long)?;
        let key = ShortString::try_new(&to.routing_key).map_err(too_long)?;
        let mandatory = BasicPublishOptions { mandatory: true, ..<_>::default() };
        let (channel, mut confirms) = (self.channel().await?, Vec::new());
        for (receipt, properties) in moves {
            let (body, properties) = (receipt.message.data(), properties.clone());
            let sent =
                channel.basic_publish(exchange.clone(), key.clone(), mandatory, body, properties);
            match self.patiently(sent).await {
                Ok(confirm) => confirms.push(confirm),
                // An earlier copy has closed the channel, and its confirmation says why.
                Err(_) if !confirms.is_empty() && !channel.status().connected() => break,
                Err(error) => return Err(error),
            }
        }
        for confirm in confirms {
            outcomes.push(match self.patiently(confirm).await? {
                Confirmation::Ack(None) => Ok(()),
                Confirmation::Ack(Some(_)) => {
                    Err(SourceError::fatal(to.refused("no queue is bound")))
                }
                _ => Err(SourceError::transient(to.refused("its queue refused it"))),
            });
        }
        match outcomes.len() == moves.len() {
            true => Ok(()),
            false => Err(SourceError::transient(to.refused("its channel was closed"))),
        }
    }

    async fn channel(&self) -> Result<Channel, SourceError> {
        if let Some((_, channel)) = &*self.link.lock()
            && channel.status().connected()
        {
            return Ok(channel.clone());
        }
        let connection = call((self.connector)()).await?;
        let channel = call(connection.create_channel()).await?;
        call(channel.confirm_select(<_>::default())).await?;
        *self.link.lock() = Some((connection, channel.clone()));
        Ok(channel)
    }

    /// As [`call`], but the time of an alarm does not count.
    async fn patiently<T>(
        &self,
        request: impl Future<Output = lapin::Result<T>>,
    ) -> Result<T, SourceError> {
        let mut request = pin!(request);
        loop {
            let was_blocked = self.is_blocked();
            match timeout(ANSWER_TIME, &mut request).await {
                Ok(result) => return result.map_err(classify),
                Err(_) if was_blocked || self.is_blocked() => {}
                Err(_) => return Err(SourceError::transient("RabbitMQ did not confirm a copy")),
            }
        }
    }

    fn is_blocked(&self) -> bool {
        let link = self.link.lock();
        link.as_ref().is_some_and(|(to, _)| to.status().connected() && to.status().blocked())
    }

    pub(super) async fn close(&self) {
        let is_blocked = self.is_blocked();
        let link = self.link.lock().take();
        if let Some((connection, _)) = link.filter(|_| !is_blocked) {
            // Every copy that matters has been confirmed.
            _ = call(connection.close(REPLY_SUCCESS, "".into())).await;
        }
    }
}
