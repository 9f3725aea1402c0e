//! Buffers in series and side by side.

use futures::{StreamExt, stream};
use pushpace::pipe::{FanOut, route};
use pushpace::{Buffer, policy::DropIncoming};
use tokio::time::{Instant, sleep};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn back_pressure_reaches_the_source_through_two_buffers_and_end_to_end_time_is_kept() {
    let (to_second, second) =
        Buffer::builder("second").capacity(2).origin(|born: &Instant| *born).build().unwrap();
    let storing = tokio::spawn(second.run(|_| sleep(ms(100))));
    let made = Log::new();
    let source = stream::iter(0..50).map(|_| Instant::now()).inspect(|_| made.push(()));
    let first = Buffer::builder("first").capacity(2).consume(source, move |born| {
        let to_second = to_second.clone();
        async move { to_second.send(born).await.map(drop) }
    });
    let (first, made_by_then) =
        tokio::join!(first, futures::FutureExt::map(sleep(ms(1050)), |()| made.len()));
    // Ten are stored, three are in each buffer, and one is in hand.
    assert_eq!((first.unwrap().counts().handled(), made_by_then), (50, 10 + 3 + 3 + 1));
    let stored = storing.await.unwrap().unwrap();
    assert_eq!(
        (stored.latencies().system_time().max(), stored.latencies().end_to_end_time().max()),
        (Some(ms(300)), Some(ms(700)))
    );
}

#[tokio::test(start_paused = true)]
async fn a_fan_out_goes_at_the_pace_of_its_slowest_blocking_branch() {
    let (strict, strict_rx) = Buffer::builder("strict").capacity(0).build().unwrap();
    let (lossy, lossy_rx, dropped) =
        build(Buffer::builder("lossy").capacity(2).policy(DropIncoming::new()));
    let consumer = serve(strict_rx);
    let fan_out = FanOut::new();
    let strict = fan_out.add(strict);
    fan_out.add(lossy);
    let start = Instant::now();
    fan_out.send_stream(stream::iter([ms(10); 5])).await.unwrap();
    assert_eq!((start.elapsed(), dropped.len()), (ms(40), 3));

    drop(fan_out.remove(strict));
    assert_eq!(consumer.await.unwrap().unwrap().counts().handled(), 5);
    drop(lossy_rx);
    let error = fan_out.send(ms(1)).await.unwrap_err();
    assert!(error.is_closed() && error.into_inner() == ms(1) && fan_out.is_empty());
}

#[tokio::test(start_paused = true)]
async fn routing_waits_for_the_chosen_buffer_and_returns_an_item_for_a_closed_one() {
    let (short, short_rx) = Buffer::builder("short").capacity(0).build().unwrap();
    let (long, long_rx) = Buffer::builder("long").build().unwrap();
    serve(short_rx);
    drop(long_rx);
    let start = Instant::now();
    let items = stream::iter([ms(10), ms(10), ms(10), secs(9), ms(10)]);
    let error =
        route(items, |item| if *item < secs(1) { &short } else { &long }).await.unwrap_err();
    assert_eq!((error.into_inner(), start.elapsed()), (secs(9), ms(20)));
}
