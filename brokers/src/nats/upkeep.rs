//! What would otherwise end or stall a consumer without a word.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_nats::Client;
use async_nats::connection::State;
use async_nats::jetstream::consumer::Info;
use async_nats::jetstream::{AckKind, Context};
use tokio::time::{sleep, timeout};

use super::losses::Losses;
use crate::notices::Notices;
use crate::patience::ANSWER_TIME;

/// The backlog is asked for each second, so a connection that works is seldom quiet for this long.
const QUIET: Duration = Duration::from_secs(2);
const CHECK_LOSSES_EVERY: Duration = Duration::from_secs(1);
/// The program may have no right to ask about the stream, and the server logs each refusal.
const CHECK_AGAIN_AFTER: Duration = Duration::from_secs(60);

/// Keeps the server from deleting a consumer at its `inactive_threshold`.
///
/// With a full window nothing is pulled, but the server takes any acknowledgement as a sign of
/// life. This one extends the lease of message 0, which never exists.
pub(super) async fn keep_alive(client: Client, info: Info) {
    let period = info.config.inactive_threshold / 4;
    let subject = format!("$JS.ACK.{}.{}.1.0.0.0.0", info.stream_name, info.name);
    if period.is_zero() {
        return;
    }
    loop {
        sleep(period).await;
        // If the client has closed, the next fetch says so.
        client.publish(subject.clone(), AckKind::Progress.into()).await.ok();
    }
}

/// Reconnects when the server has gone silent, which the client's pings take three minutes to find.
pub(super) async fn leave_silent_servers(client: Client) {
    let heard = || client.statistics().in_bytes.load(Ordering::Relaxed);
    loop {
        let before = heard();
        let is_silent = || heard() == before && client.connection_state() == State::Connected;
        sleep(QUIET).await;
        if is_silent() {
            // A server answers this itself, even while JetStream has no leader.
            timeout(ANSWER_TIME, client.request(client.new_inbox(), <_>::default())).await.ok();
            if is_silent() {
                client.force_reconnect().await.ok();
            }
        }
    }
}

pub(super) async fn report_losses(
    losses: Arc<Losses>,
    jetstream: Context,
    info: Info,
    notices: Notices,
) {
    loop {
        sleep(CHECK_LOSSES_EVERY).await;
        if losses.check(&jetstream, &info, &notices).await.is_err() {
            sleep(CHECK_AGAIN_AFTER).await;
        }
    }
}

/// Notices that `max_ack_pending` keeps messages from a replica that is asking for them.
#[derive(Default)]
pub(super) struct AckLimit {
    /// How many deliveries there had been at the last look, if the limit was in the way then.
    blocked_at: Option<u64>,
    was_reported: bool,
}

impl AckLimit {
    /// Warns if nothing was delivered between two looks, once each time that the limit is reached.
    pub(super) fn observe(&mut self, info: &Info, notices: &Notices) {
        let limit = info.config.max_ack_pending;
        let is_reached = limit > 0 && info.num_ack_pending as i64 >= limit;
        let is_blocked = is_reached && info.num_pending > 0 && info.num_waiting > 0;
        let blocked_at = is_blocked.then_some(info.delivered.consumer_sequence);
        let is_news = is_blocked && self.blocked_at == blocked_at && !self.was_reported;
        self.was_reported = is_reached && (self.was_reported || is_news);
        self.blocked_at = blocked_at;
        if is_news {
            notices.warn(format!(
                "the consumer {:?} delivers nothing, because {limit} messages are unacknowledged or \
                 wait for a retry: raise its max_ack_pending",
                info.name
            ));
        }
    }
}
