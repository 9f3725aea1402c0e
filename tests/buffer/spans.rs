//! Spans go from senders to handlers, and close when their items leave.

use std::future::{Ready, ready};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pushpace::policy::DropOldest;
use pushpace::pull::MemorySource;
use pushpace::{Batch, Buffer, Builder, Retry};
use tracing::span::{Attributes, Id};
use tracing::{Instrument, Span, info_span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::Registry;

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<String>>>);

impl Log {
    fn start() -> (Self, impl Sized) {
        let log = Self::default();
        (log.clone(), tracing::subscriber::set_default(Registry::default().with(log)))
    }

    fn note_current(&self) {
        let name = Span::current().metadata().map_or("nothing", |span| span.name());
        self.0.lock().push(format!("in {name}"));
    }

    fn handle(&self) -> Ready<()> {
        self.note_current();
        ready(())
    }

    fn take(&self) -> String {
        std::mem::take(&mut *self.0.lock()).join(", ")
    }
}

impl Layer<Registry> for Log {
    fn on_new_span(&self, _: &Attributes<'_>, id: &Id, cx: Context<'_, Registry>) {
        let span = cx.span(id).unwrap();
        self.0
            .lock()
            .extend(span.parent().map(|it| format!("{} under {}", span.name(), it.name())));
    }

    fn on_follows_from(&self, _: &Id, cause: &Id, cx: Context<'_, Registry>) {
        self.0.lock().push(format!("follows {}", cx.span(cause).unwrap().name()));
    }

    fn on_close(&self, id: Id, cx: Context<'_, Registry>) {
        self.0.lock().push(format!("{} closed", cx.span(&id).unwrap().name()));
    }
}

fn traced() -> Builder<u32> {
    Buffer::builder("traced").spans()
}

#[tokio::test(start_paused = true)]
async fn a_handler_runs_in_its_senders_span_through_waits_and_retries() {
    let (log, _guard) = Log::start();
    let (tx, rx) = traced().capacity(1).retry(Retry::new().attempts(2)).key(|_| 0).build().unwrap();
    let seen = log.clone();
    let handler = move |item| {
        let log = seen.clone();
        async move {
            tokio::time::sleep(Duration::from_secs(1)).await;
            log.note_current();
            if item == 1 && pushpace::attempt() == 1 { Err("bad") } else { Ok(()) }
        }
    };
    let consumer = tokio::spawn(rx.run(handler).instrument(info_span!("consumer")));
    let permit = tx.reserve().await.unwrap();
    info_span!("a").in_scope(|| permit.send(1)).unwrap();
    tx.send(2).await.unwrap();
    tx.send(3).instrument(info_span!("b")).await.unwrap();
    drop(tx);
    assert_eq!(consumer.await.unwrap().unwrap().counts().delayed(), 1);
    assert_eq!(log.take(), "in a, in a, a closed, in consumer, in b, b closed, consumer closed");
}

#[tokio::test(start_paused = true)]
async fn a_batch_follows_from_each_of_its_senders_once() {
    let (log, _guard) = Log::start();
    let (tx, rx) = traced().build().unwrap();
    tx.send_many([1, 2]).instrument(info_span!("a")).await.unwrap();
    tx.send(3).instrument(info_span!("b")).await.unwrap();
    drop(tx);
    let seen = log.clone();
    let running = rx.batches(Batch::fixed(3)).run(move |_| seen.handle());
    running.instrument(info_span!("consumer")).await.unwrap();
    let expected = "batch under consumer, follows a, follows b, in batch, batch closed, a closed, \
                    b closed, consumer closed";
    assert_eq!(log.take(), expected);
}

#[tokio::test(start_paused = true)]
async fn a_pulled_message_runs_in_the_consumers_span_only_if_asked() {
    let (log, _guard) = Log::start();
    for (builder, name) in [(traced(), "consumer"), (Buffer::builder("plain"), "nothing")] {
        let (source, seen) = (MemorySource::from_iter([1]), log.clone());
        let (drained, consumer) = (source.drained(), builder.pull(source).unwrap());
        let running = consumer.run_until(drained, move |_| seen.handle());
        running.instrument(info_span!("consumer")).await.unwrap();
        assert_eq!(log.take(), format!("in {name}, consumer closed"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_span_closes_however_its_item_leaves() {
    let (log, _guard) = Log::start();
    let (tx, rx) = traced().capacity(1).policy(DropOldest::new()).build().unwrap();
    info_span!("running").in_scope(|| tx.try_send(1)).unwrap();
    let (_, slot) = rx.recv_many(5).await.unwrap();
    slot.in_span(|| log.note_current());
    assert_eq!(log.take(), "follows running, in batch, batch closed");
    info_span!("evicted").in_scope(|| tx.try_send(2)).unwrap();
    info_span!("waiting").in_scope(|| tx.try_send(3)).unwrap();
    assert_eq!(log.take(), "evicted closed");
    assert_eq!(tx.controller().shutdown(Duration::ZERO).await.unhandled(), [3]);
    info_span!("refused").in_scope(|| tx.try_send(4)).unwrap_err();
    assert_eq!(log.take(), "waiting closed, running closed, refused closed");
}
