//! The queue of dead letters, read for a replay or a count.
//!
//! Letters are fetched one by one, with no subscription. So no prefetch limit bounds those that are
//! set aside, and none is on its way unseen when the queue seems empty.
//!
//! A classic queue puts the letters that we have held back in their places. A quorum queue takes
//! them back in any order, and counts a delivery. So there, each letter that is not wanted is moved
//! to the back instead. Once all have gone round, they are in their order again.

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::{Duration, SystemTime};

use lapin::options::BasicGetOptions;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use parking_lot::Mutex;
use pushpace::pull::{
    DeadLetter, DeadLetterCounts, DeadLetterPlace, Fetch, Notice, Replay, Replayed, Settlement,
    Source, SourceError, Terms, Verdict,
};
use tokio::time::sleep;

use super::dead_letters::{ORIGIN, Place, letter_from};
use super::message::{header, short};
use super::mover::{Destination, Move};
use super::receipt::{Answer, answer_all};
use super::session::{Session, call};
use super::{AmqpSource, Message, Receipt};
use crate::cause::{self, GIVEN_UP};

/// How long a fetch waits when it has nothing to bring.
const PAUSE: Duration = Duration::from_millis(50);
/// On a letter that was moved to the back: when the replay or count that moved it began.
const PASSED: &str = "pushpace-passed";

impl AmqpSource {
    /// Names the queue in which dead letters end up, for [`replay`](Self::replay). It is needed only
    /// if they get there through a named exchange, since AMQP does not tell what is bound to one.
    #[must_use]
    pub fn dead_letter_queue(mut self, queue: impl Into<String>) -> Self {
        self.dead_letter_queue = Some(queue.into());
        self
    }

    /// The dead letters that `replay` chooses, as a source with a connection of its own. One that is
    /// handled leaves their queue. It reads our copies, and what RabbitMQ has dead-lettered itself.
    ///
    /// # Errors
    ///
    /// If their queue is not known, and as for [`connect_with`](Self::connect_with).
    pub async fn replay(&self, replay: Replay) -> Result<Replayed<Letters>, SourceError> {
        Ok(Replayed::new(self.letters().await?, replay))
    }

    /// Counts the dead letters that `replay` chooses, by their errors, and leaves them all there.
    ///
    /// # Errors
    ///
    /// As for [`replay`](Self::replay).
    pub async fn count_dead_letters(
        &self,
        replay: Replay,
    ) -> Result<DeadLetterCounts, SourceError> {
        Replayed::count(self.letters().await?, replay).await
    }

    async fn letters(&self) -> Result<Letters, SourceError> {
        let (exchange, key) = match &self.place {
            Place::Copied(to) => (Some(to.exchange.as_str()), Some(to.routing_key.as_str())),
            _ => ["x-dead-letter-exchange", "x-dead-letter-routing-key"]
                .map(|name| self.declared.get(name))
                .into(),
        };
        let name = self.dead_letter_queue.as_deref().or(key.filter(|_| exchange == Some("")));
        let name = name.ok_or_else(|| {
            SourceError::fatal(
                "the queue of the dead letters is not known: call `keep_dead_letters`, or name it \
                 with `dead_letter_queue`",
            )
        })?;
        let opened = SystemTime::now();
        // With no place of its own, a letter at its queue's delivery limit is moved to the back.
        let queue =
            Self { place: Place::Nowhere, ..Self::open(self.connector.clone(), name).await? };
        let left = queue.session().count(&queue.queue).await?.into();
        let (origin, returned) = (self.queue.clone(), Mutex::default());
        Ok(Letters { queue, origin, opened, left, has_recounted: false.into(), returned })
    }
}

/// The dead letters of an [`AmqpSource`], opened by [`replay`](AmqpSource::replay).
pub struct Letters {
    queue: AmqpSource,
    origin: ShortString,
    opened: SystemTime,
    /// How many are still to be fetched. New ones are behind those.
    left: AtomicU32,
    /// Once letters have gone back to the queue, `left` includes new ones, which their time shows.
    has_recounted: AtomicBool,
    /// A shutdown returns these, and a fetch delivers them again.
    returned: Mutex<Vec<Receipt>>,
}

impl Letters {
    async fn get(&self, session: &Arc<Session>) -> Result<Option<Receipt>, SourceError> {
        let got = session.channel.basic_get(self.queue.queue.clone(), BasicGetOptions::default());
        let got = call(got).await.inspect_err(|_| session.abandon())?;
        Ok(got.map(|got| Receipt::new(got.delivery, session, &Arc::default())))
    }

    async fn recount(&self, session: &Session) -> Result<(), SourceError> {
        self.has_recounted.store(true, Ordering::Relaxed);
        let count = session.count(&self.queue.queue).await.inspect_err(|_| session.abandon())?;
        self.left.store(count, Ordering::Relaxed);
        Ok(())
    }

    fn first_position(&self, copy: &Message) -> Option<String> {
        Some(format!("{}/{}", self.origin, copy.properties().message_id().as_ref()?))
    }

    /// The closing of the channel must not overtake the last acks to a quorum queue. A fetch goes
    /// through the queue's log, and so lets them in. Our node holds acks back while many are
    /// under way, hence the second.
    async fn await_acks(&self, session: &Arc<Session>) -> Result<(), SourceError> {
        for _ in 0..2 {
            let at_risk = self.get(session).await?.filter(|one| self.queue.is_at_risk(one));
            self.queue.rescue(Vec::from_iter(at_risk)).await;
        }
        Ok(())
    }

    async fn move_to_the_back(&self, moves: Vec<Move>) -> Result<(), SourceError> {
        self.queue.mover.move_all(&Destination::queue(self.queue.queue.as_str()), moves).await
    }
}

impl Source for Letters {
    type Message = Message;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        Terms::new()
    }

    async fn fetch(&self, fetch: &Fetch<Message, Receipt>) -> Result<(), SourceError> {
        let had_broken = !self.queue.session().is_live();
        let session = self.queue.live_session(&mut *self.queue.reader.lock().await).await?;
        if had_broken {
            self.recount(&session).await?;
        }
        let credit = fetch.credit();
        let returned = std::mem::take(&mut *self.returned.lock());
        for receipt in returned.into_iter().filter(Receipt::is_open) {
            fetch.deliver(receipt.into_delivery());
        }
        while fetch.credit() > 0 && self.left.load(Ordering::Relaxed) > 0 {
            let Some(mut receipt) = self.get(&session).await? else {
                self.left.store(0, Ordering::Relaxed);
                break;
            };
            self.left.fetch_sub(1, Ordering::Relaxed);
            if self.queue.is_at_risk(&receipt) {
                let Some(unmoved) = self.queue.rescue(vec![receipt]).await.pop() else {
                    self.recount(&session).await?;
                    continue;
                };
                receipt = unmoved;
            }
            fetch.deliver(receipt.into_delivery());
        }
        if fetch.credit() == credit {
            sleep(PAUSE).await;
        }
        Ok(())
    }

    /// Here an ack passes over a letter that is not wanted, so that letter is kept. The others that
    /// come here are handed back at the end, by the closing.
    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        let mark = [(PASSED, AMQPValue::LongString(cause::millis(self.opened).into()))];
        let passed = batch
            .iter()
            .filter(|one| one.verdict() == Verdict::Ack)
            .map(|one| (one.receipt().clone(), one.receipt().message.as_moved(mark.clone())));
        self.move_to_the_back(passed.collect()).await
    }

    fn is_revoked(&self, receipt: &Receipt) -> bool {
        self.queue.is_revoked(receipt)
    }

    fn position(&self, receipt: &Receipt) -> Option<String> {
        self.first_position(&receipt.message).or(self.queue.position(receipt))
    }

    fn traceparent(&self, receipt: &Receipt) -> Option<String> {
        self.queue.traceparent(receipt)
    }

    fn notices(&self) -> Vec<Notice> {
        self.queue.notices()
    }

    async fn backlog(&self) -> Option<u64> {
        self.queue.backlog().await.map(|_| self.left.load(Ordering::Relaxed).into())
    }

    async fn close(&self) -> Result<(), SourceError> {
        let session = self.queue.session();
        let must_wait = self.is_log() && session.is_live();
        let waited = if must_wait { self.await_acks(&session).await } else { Ok(()) };
        waited.and(self.queue.close().await)
    }
}

impl DeadLetterPlace for Letters {
    type Source = Self;
    type Message = Message;

    fn source(&self) -> &Self {
        self
    }

    fn open(&self, copy: Message, _: &Receipt) -> DeadLetter<Message> {
        cause::letter(original(&copy), |name| copy.text(name), self.first_position(&copy))
            .with_given_up_at(given_up_at(&copy))
            .with_published_at(copy.published())
    }

    fn is_new(&self, receipt: &Receipt) -> bool {
        let copy = &receipt.message;
        self.has_recounted.load(Ordering::Relaxed)
            && (given_up_at(copy) >= Some(self.opened)
                || copy.text(PASSED) == Some(cause::millis(self.opened)))
    }

    async fn is_exhausted(&self, _: u64) -> Result<bool, SourceError> {
        let is_read = self.left.load(Ordering::Relaxed) == 0 && self.returned.lock().is_empty();
        Ok(is_read && self.queue.session().is_live())
    }

    fn is_log(&self) -> bool {
        !self.queue.declared.is_classic()
    }

    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        let (mut acks, mut again, mut returned) = (Vec::new(), Vec::new(), Vec::new());
        for one in batch {
            match one.verdict() {
                Verdict::Ack => acks.push((one.receipt(), Answer::Ack)),
                Verdict::DeadLetter => {
                    again.push(letter_from(&original(&one.receipt().message), one))
                }
                _ => returned.push(one.receipt().clone()),
            }
        }
        answer_all(acks).await?;
        self.move_to_the_back(again).await?;
        self.returned.lock().extend(returned);
        Ok(())
    }
}

impl Debug for Letters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Letters").field(&self.queue.queue.as_str()).finish()
    }
}

/// A field of the server's record of the last time that it dead-lettered this message.
fn death<'a>(copy: &'a Message, field: &str) -> Option<&'a AMQPValue> {
    let deaths = header(copy.properties(), "x-death")?.as_array()?;
    deaths.as_slice().first()?.as_field_table()?.inner().get(field)
}

fn given_up_at(copy: &Message) -> Option<SystemTime> {
    let by_server = || Some(Duration::from_secs(death(copy, "time")?.as_timestamp()?));
    let by_us = copy.text(GIVEN_UP).and_then(|text| cause::time(&text));
    by_us.or_else(|| SystemTime::UNIX_EPOCH.checked_add(by_server()?))
}

/// With its first exchange and routing key, and without our headers.
fn original(copy: &Message) -> Message {
    let by_us = || {
        let origin = copy.text(ORIGIN)?;
        let (exchange, key) = origin.split_once('/')?;
        ShortString::try_new(exchange).ok().zip(ShortString::try_new(key).ok())
    };
    let by_server = || {
        let key = death(copy, "routing-keys")?.as_array()?.as_slice().first()?;
        short(death(copy, "exchange")?).zip(short(key))
    };
    let own = || (copy.0.exchange.clone(), copy.0.routing_key.clone());
    let (exchange, key) = by_us().or_else(by_server).unwrap_or_else(own);
    let mut headers = copy.properties().headers().clone().unwrap_or_default().inner().clone();
    headers.retain(|name, _| !name.as_str().starts_with("pushpace-"));
    // This is lapin's one way to make a delivery, and a handler cannot answer one in any case.
    let mut delivery = lapin::message::Delivery::mock(0, exchange, key, true, copy.data().to_vec());
    delivery.properties = copy.properties().clone().with_headers(FieldTable::from(headers));
    Message::new(delivery)
}
