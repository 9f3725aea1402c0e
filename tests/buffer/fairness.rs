//! No waiting sender is forgotten or starved.

use pushpace::Buffer;
use tokio::time::{sleep, timeout};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn an_unpolled_send_blocks_its_key_for_only_a_second() {
    let (tx, rx) = Buffer::builder("b").key(|_: &u8| 0).key_capacity(0).build().unwrap();
    fill(&tx, [1]);
    let running = rx.recv().await;
    let (mut unpolled, mut patient) = (tx.send(2), tx.send(3));
    assert!(poll_once(&mut unpolled).is_pending() && poll_once(&mut patient).is_pending());
    drop(running);
    timeout(ms(1200), patient).await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_sender_of_a_stuck_key_gets_the_place_that_another_key_frees() {
    let builder = Buffer::builder("b").workers(3).capacity(2).key(|item: &u8| item / 10);
    let (tx, rx) = builder.key_capacity(2).build().unwrap();
    tokio::spawn(rx.run(|item| sleep(if item < 10 { secs(1000) } else { ms(10) })));
    fill(&tx, [1, 11, 12, 13]);
    // A worker is free, but this item could only wait, and no place is.
    assert!(tx.try_send(2).is_err());
    timeout(ms(11), tx.send(2)).await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn light_items_do_not_starve_a_heavy_one() {
    let builder = Buffer::builder("b").weight(|item: &usize| *item).weight_capacity(100);
    let (tx, rx) = builder.build().unwrap();
    fill(&tx, [1]);
    let (mut heavy, mut light) = (tx.send(100), tx.send(1));
    assert!(poll_once(&mut heavy).is_pending() && poll_once(&mut light).is_pending());
    drain(&rx);
    assert!(poll_once(&mut light).is_pending() && poll_once(&mut heavy).is_ready());
}
