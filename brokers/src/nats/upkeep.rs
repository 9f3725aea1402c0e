//! Two settings of a consumer that would otherwise end or stall it without a word.

use async_nats::Client;
use async_nats::jetstream::AckKind;
use async_nats::jetstream::consumer::Info;
use pushpace::pull::SourceError;
use tokio::task::JoinSet;

/// Keeps the server from deleting a consumer at its `inactive_threshold`, until the set is dropped.
///
/// With a full window nothing is pulled, but the server takes any acknowledgement as a sign of
/// life. This one extends the lease of message 0, which never exists.
pub(super) fn keep_alive(client: &Client, info: &Info) -> JoinSet<()> {
    let (mut task, period) = (JoinSet::new(), info.config.inactive_threshold / 4);
    if !period.is_zero() {
        let subject = format!("$JS.ACK.{}.{}.1.0.0.0.0", info.stream_name, info.name);
        let client = client.clone();
        task.spawn(async move {
            loop {
                tokio::time::sleep(period).await;
                // If the client has closed, the next fetch says so.
                client.publish(subject.clone(), AckKind::Progress.into()).await.ok();
            }
        });
    }
    task
}

/// Notices that `max_ack_pending` keeps messages from a replica that is asking for them.
#[derive(Default)]
pub(super) struct AckLimit {
    /// How many deliveries there had been at the last look, if the limit was in the way then.
    blocked_at: Option<u64>,
    was_reported: bool,
    warning: Option<SourceError>,
}

impl AckLimit {
    /// Warns if nothing was delivered between two looks, once each time that the limit is reached.
    pub(super) fn observe(&mut self, info: &Info) {
        let limit = info.config.max_ack_pending;
        let is_reached = limit > 0 && info.num_ack_pending as i64 >= limit;
        let is_blocked = is_reached && info.num_pending > 0 && info.num_waiting > 0;
        let blocked_at = is_blocked.then_some(info.delivered.consumer_sequence);
        if is_blocked && self.blocked_at == blocked_at && !self.was_reported {
            self.was_reported = true;
            self.warning = Some(SourceError::transient(format!(
                "the consumer {:?} delivers nothing, because {limit} messages are unacknowledged: \
                 raise its max_ack_pending",
                info.name
            )));
        }
        self.was_reported &= is_reached;
        self.blocked_at = blocked_at;
    }

    pub(super) fn take_warning(&mut self) -> Option<SourceError> {
        self.warning.take()
    }
}
