//! A handler's span continues its message's W3C `traceparent`.

use std::fmt::Debug;

use pushpace::{Buffer, Builder};
use tracing::field::Field;
use tracing::span::{Attributes, Id};
use tracing::{Instrument, Span, info_span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::Registry;

use crate::rigged::{Queue, Rig, Rigged};
use crate::support::*;

const HEADER: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

/// Writes down the fields of each span that has any.
struct Fields(Log<String>);

impl Layer<Registry> for Fields {
    fn on_new_span(&self, span: &Attributes<'_>, _: &Id, _: Context<'_, Registry>) {
        span.record(&mut |field: &Field, value: &dyn Debug| {
            self.0.push(format!("{field}={value:?}"))
        });
    }
}

/// The name of the span of each call, and the fields of all. The first call fails.
fn run(builder: Builder<u32>, headers: &[Option<&'static str>]) -> (Vec<&'static str>, String) {
    let (calls, fields) = (Log::new(), Log::new());
    let _guard = tracing::subscriber::set_default(Registry::default().with(Fields(fields.clone())));
    paused(async {
        let (queue, calls) = (Queue::from_iter(0..headers.len() as u32), calls.clone());
        let rig = Rig { traceparents: headers.iter().copied().collect(), ..Rig::default() };
        let consumer = builder.pull(Rigged::new(&queue, rig)).unwrap();
        let running = consumer.run_until(queue.drained(), move |_| {
            calls.push(Span::current().metadata().map_or("none", |span| span.name()));
            std::future::ready(if calls.len() == 1 { Err("once") } else { Ok(()) })
        });
        running.instrument(info_span!("consumer")).await.unwrap();
    });
    (calls.take(), fields.take().join(" "))
}

#[test]
fn every_attempt_runs_in_a_span_that_names_the_trace() {
    let heard = Log::new();
    let log = heard.clone();
    let builder =
        Buffer::builder("orders").span_parent(move |_, header| log.push(header.to_owned()));
    let (calls, fields) = run(builder, &[Some(HEADER)]);
    assert_eq!((calls, heard.take()), (vec!["message"; 2], vec![HEADER.to_owned()]));
    let ids = r#"trace_id="0af7651916cd43dd8448eb211c80319c" parent_id="b7ad6b7169203331""#;
    assert!(fields.contains(ids) && fields.contains("memory@0"), "{fields}");
}

#[test]
fn a_header_that_is_not_valid_counts_as_none() {
    let headers = [
        None,
        Some(""),
        Some("00-0AF7651916CD43DD8448EB211C80319C-b7ad6b7169203331-01"),
        Some("00-00000000000000000000000000000000-b7ad6b7169203331-01"),
        Some("00-0af7651916cd43dd8448eb211c80319c-0000000000000000-01"),
        Some("00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01-more"),
        Some("ff-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"),
    ];
    assert_eq!(
        run(Buffer::builder("orders").spans(), &headers),
        (vec!["consumer"; 8], String::new())
    );
    let later_version = Some("01-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01-more");
    assert_eq!(run(Buffer::builder("orders").spans(), &[later_version]).0, ["message"; 2]);
}

#[test]
fn without_spans_no_header_is_read() {
    assert_eq!(run(Buffer::builder("orders"), &[Some(HEADER)]).1, "");
}
