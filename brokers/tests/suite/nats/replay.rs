//! What is particular to a replay on NATS.

use pushpace::pull::{DeadLetterCounts, Replay, Replayed};
use pushpace_brokers::nats::async_nats::HeaderMap;
use pushpace_brokers::nats::async_nats::jetstream::consumer::pull;
use pushpace_brokers::nats::async_nats::jetstream::stream::{self, RetentionPolicy};
use pushpace_brokers::nats::{self, Letters, NatsSource};

use super::dead_letters::{give_one_up, with_a_large_message};
use super::{CONSUMER, Nats};
use crate::letters::{Replays, replay_all};
use crate::support::*;

impl Replays for Nats {
    type Letters = Replayed<Letters>;

    async fn replay(source: &NatsSource, replay: Replay) -> Self::Letters {
        source.replay(replay).await.unwrap()
    }

    async fn count(source: &NatsSource, replay: Replay) -> DeadLetterCounts {
        source.count_dead_letters(replay).await.unwrap()
    }

    async fn store_first_release_copy(&self, id: u32) {
        let (name, mut headers) = (&self.address.name, HeaderMap::new());
        headers.insert("Nats-Msg-Id", format!("{name}/40/1700000000123456789/{CONSUMER}"));
        headers.insert("Pushpace-Origin", format!("{name}/40"));
        headers.insert("Pushpace-Subject", name.as_str());
        headers.insert("Pushpace-Error", "old");
        headers.insert("Pushpace-Attempts", "3");
        let subject = format!("dead-letters.{name}.{CONSUMER}");
        let sent = self.jetstream.publish_with_headers(subject, headers, id.to_string().into());
        sent.await.unwrap().await.unwrap();
    }

    fn has_our_headers(message: &nats::Message) -> bool {
        let mut headers = message.headers.iter().flat_map(HeaderMap::iter);
        headers.any(|(name, _)| name.to_string().starts_with("Pushpace-"))
    }
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_consumer_replays_only_its_own_letters_of_a_shared_subject() {
    let Setup { queue: nats, address, .. } = Setup::<Nats>::new(1, LONG_LEASE).await;
    give_one_up(Nats::source(&address).await).await.unwrap();
    let other = nats.source_with(pull::Config::default()).await.dead_letter(address.dead_letters());
    assert!(replay_all::<Nats>(&other, Replay::all(), |_| Ok(())).await.is_empty());

    let letters =
        replay_all::<Nats>(&Nats::source(&address).await, Replay::all(), |_| Ok(())).await;
    let [letter] = &letters[..] else { panic!("not one letter") };
    assert_eq!(letter.subject.as_str(), address.name);
    assert_eq!(letter.position(), Some(&*format!("{}@1", address.name)));
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_pointer_is_replayed_from_its_original_or_else_left() {
    let nats = with_a_large_message(RetentionPolicy::Limits, false).await;
    give_one_up(Nats::source(&nats.address).await).await.unwrap();
    let (source, lengths) = (Nats::source(&nats.address).await, Log::default());
    let fail_again = async || {
        let (consumer, log) =
            (workers(1).pull(Nats::replay(&source, Replay::all()).await), lengths.clone());
        let handler = move |letter: pushpace::pull::DeadLetter<nats::Message>| {
            log.push(letter.payload.len() as u32);
            async { Err::<(), _>(pushpace::HandlerError::permanent("again")) }
        };
        consumer.unwrap().run(handler).await.unwrap();
    };
    fail_again().await;
    fail_again().await;
    nats.jetstream.get_stream(&nats.address.name).await.unwrap().purge().await.unwrap();
    fail_again().await;
    assert_eq!(lengths.ids(), [1000, 1000]);
    assert_eq!(Nats::count(&source, Replay::all()).await.by_error(), [(Some("again"), 1)]);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_stream_that_would_keep_replayed_letters_is_refused() {
    let Setup { queue: nats, address, .. } = Setup::<Nats>::new(0, LONG_LEASE).await;
    let name = format!("{}-archive", address.name);
    let config = stream::Config { name: name.clone(), deny_delete: true, ..<_>::default() };
    nats.jetstream.create_stream(config).await.unwrap();
    let source = Nats::source(&address).await.dead_letter(name);
    let error = source.replay(Replay::all()).await.unwrap_err();
    assert!(error.to_string().contains("denies deletions"), "{error}");
    assert_eq!(Nats::count(&source, Replay::all()).await.total(), 0);
}
