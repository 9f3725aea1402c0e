//! `Block` against tokio's bounded channel.

use std::collections::VecDeque;
use std::task::Poll;

use futures::FutureExt;
use proptest::prelude::*;
use pushpace::Buffer;
use tokio::sync::mpsc;
use tokio::task::coop::unconstrained;

use crate::properties::seeded;
use crate::support::{paused, poll_once};

async fn compare(capacity: usize, steps: Vec<u8>) {
    let (tx, rx) = Buffer::builder("b").capacity(capacity).build().unwrap();
    let (peer_tx, mut peer_rx) = mpsc::channel(capacity);
    let (mut sends, mut permits) = (VecDeque::new(), Vec::new());
    for (item, step) in steps.into_iter().enumerate() {
        match step {
            0..=2 => assert_eq!(tx.try_send(item).is_ok(), peer_tx.try_send(item).is_ok()),
            3..=5 => sends.push_back((tx.send(item), peer_tx.send(item).boxed())),
            6 => drop(sends.pop_front()),
            7 => drop(sends.pop_back()),
            8 => match (tx.try_reserve(), peer_tx.try_reserve()) {
                (Ok(ours), Ok(theirs)) => permits.push((ours, theirs)),
                (ours, theirs) => assert!(ours.is_err() && theirs.is_err()),
            },
            9 => drop(permits.pop()),
            10 => {
                if let Some((ours, theirs)) = permits.pop() {
                    ours.send(item).unwrap();
                    theirs.send(item);
                }
            }
            _ => assert_eq!(rx.try_recv().map(|guard| guard.into_inner()), peer_rx.try_recv().ok()),
        }
        sends.retain_mut(|(ours, theirs)| {
            let ours = poll_once(ours).map(|result| result.is_ok());
            assert_eq!(ours, poll_once(theirs).map(|result| result.is_ok()));
            ours == Poll::Pending
        });
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn block_does_what_tokios_channel_does(capacity in 1..5_usize, steps in prop::collection::vec(0..16_u8, 0..200)) {
        paused(unconstrained(compare(capacity, steps)));
    }
}
