//! Notices messages that the stream has deleted before they were delivered, as at its `max_age`.
//!
//! The server does not say so. But each delivery is numbered, and tells its place in the stream and
//! how many messages are left. Whatever moves those further than the deliveries do is a suspicion,
//! which holds if the stream's beginning has passed the place.

use async_nats::jetstream::consumer::{DeliverPolicy, Info};
use async_nats::jetstream::stream::RetentionPolicy;
use async_nats::jetstream::{Context, message};
use parking_lot::Mutex;
use pushpace::pull::SourceError;

use super::filters::Filters;
use crate::notices::Notices;

#[derive(Clone, Copy)]
struct Mark {
    delivery: u64,
    sequence: u64,
    left: u64,
}

#[derive(Clone, Copy)]
struct Gaps {
    /// The sequence of the last message before them.
    after: u64,
    /// Exact, but only for a consumer that takes every subject of its stream.
    by_sequence: u64,
    /// Too low by what was published meanwhile, and zero on release 2.9 of the server.
    by_backlog: u64,
}

pub(super) struct Losses {
    state: Mutex<(Option<Mark>, Option<Gaps>)>,
    /// Whether the consumer takes all that its stream has, once that is known.
    takes_all: tokio::sync::OnceCell<bool>,
}

impl Losses {
    pub(super) fn new(info: &Info) -> Self {
        let (delivery, sequence) =
            (info.delivered.consumer_sequence, info.delivered.stream_sequence);
        let mark = (delivery > 0).then_some(Mark { delivery, sequence, left: info.num_pending });
        Self { state: Mutex::new((mark, None)), takes_all: <_>::default() }
    }

    pub(super) fn note(&self, info: &message::Info<'_>) {
        if info.delivered > 1 {
            return;
        }
        let (delivery, sequence) = (info.consumer_sequence, info.stream_sequence);
        let (mark, gaps) = &mut *self.state.lock();
        let last = mark.replace(Mark { delivery, sequence, left: info.pending });
        let Some(last) = last.filter(|last| last.delivery < delivery) else { return };
        let delivered = delivery - last.delivery;
        let by_sequence = sequence.saturating_sub(last.sequence + delivered);
        if by_sequence > 0 {
            let gaps =
                gaps.get_or_insert(Gaps { after: last.sequence, by_sequence: 0, by_backlog: 0 });
            let by_backlog = last.left.saturating_sub(info.pending + delivered);
            if self.takes_all.get() != Some(&true) && gaps.by_backlog == 0 && by_backlog > 0 {
                gaps.after = last.sequence;
            }
            gaps.by_sequence += by_sequence;
            gaps.by_backlog += by_backlog.min(by_sequence);
        }
    }

    /// Checks the suspicions since the last call against the stream.
    pub(super) async fn check(
        &self,
        jetstream: &Context,
        consumer: &Info,
        notices: &Notices,
    ) -> Result<(), SourceError> {
        let is_filtered = self.takes_all.get() == Some(&false);
        let gaps = self.state.lock().1.take().filter(|gaps| !is_filtered || gaps.by_backlog > 0);
        let skips_by_design = consumer.config.deliver_policy == DeliverPolicy::LastPerSubject;
        let Some(gaps) = gaps.filter(|_| !skips_by_design) else { return Ok(()) };
        let stream =
            jetstream.get_stream(&consumer.stream_name).await.map_err(SourceError::transient)?;
        let (config, first) =
            (&stream.cached_info().config, stream.cached_info().state.first_sequence);
        let takes_all = self.takes_all.get_or_try_init(async || {
            Ok::<_, SourceError>(
                Filters::of(jetstream, consumer).await?.take_all_of(&config.subjects),
            )
        });
        let count = match *takes_all.await? {
            true => gaps.by_sequence,
            // The beginning of any other stream passes each message that is acknowledged.
            false if config.retention == RetentionPolicy::Limits => gaps.by_backlog,
            false => 0,
        };
        if first > gaps.after + 1 {
            notices.lose("retention", count, || {
                format!(
                    "the stream {:?} has deleted messages after the sequence {} before the consumer \
                     {:?} was sent them",
                    consumer.stream_name, gaps.after, consumer.name
                )
            });
        }
        Ok(())
    }
}
