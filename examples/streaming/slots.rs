//! A middleware that holds a worker's slot until the response's body has ended.
//!
//! `Builder::layer` frees the slot when the service returns its response, which for a streamed body
//! is before the work is done. Here the request is given the `Slot` itself, and puts it in the body.
//! A client that reads slowly holds its slot for longer, so give a real server a write timeout.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http_body::{Body as HttpBody, Frame, SizeHint};
use pushpace::{Receiver, Sender, Slot};
use tokio::sync::oneshot;

/// A request's place in the buffer. If the policy discards it, the request sees its channel close.
pub struct Waiting(oneshot::Sender<Turn>);

/// A slot that counts as abandoned unless it is finished, so that the short time of a download
/// that was broken off is not taken for a service time.
struct Turn(Option<Slot<Waiting>>);

impl Turn {
    fn finish(&mut self, result: Result<(), String>) {
        if let Some(slot) = self.0.take() {
            slot.finish(result);
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(slot) = self.0.take() {
            slot.abandon();
        }
    }
}

/// Gives each slot that comes free to the next request, until the buffer is closed and empty.
pub async fn hand_out(rx: Receiver<Waiting>) {
    while let Some(guard) = rx.recv().await {
        let (Waiting(request), slot) = guard.into_parts();
        // If the client has left, the turn comes back and is dropped.
        drop(request.send(Turn(Some(slot))));
    }
}

pub async fn hold_until_the_body_ends(
    State(tx): State<Sender<Waiting>>,
    request: Request,
    next: Next,
) -> Response {
    let Some(mut turn) = wait_for_turn(&tx).await else {
        return (StatusCode::SERVICE_UNAVAILABLE, "try again later\n").into_response();
    };
    let is_head = request.method() == Method::HEAD;
    let response = next.run(request).await;
    if response.status().is_server_error() {
        turn.finish(Err(response.status().to_string()));
    } else if is_head || response.body().is_end_stream() {
        // The server will not read this body.
        turn.finish(Ok(()));
    }
    response.map(|body| Body::new(Holding { body, turn }))
}

async fn wait_for_turn(tx: &Sender<Waiting>) -> Option<Turn> {
    let (request, turn) = oneshot::channel();
    tx.send(Waiting(request)).await.ok()?;
    turn.await.ok()
}

/// A body that finishes its turn when it ends.
struct Holding {
    body: Body,
    turn: Turn,
}

impl HttpBody for Holding {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        match &frame {
            Some(Err(error)) => self.turn.finish(Err(error.to_string())),
            // A server does not poll again after trailers, or once the body says that it has ended.
            Some(Ok(frame)) if frame.is_data() && !self.body.is_end_stream() => {}
            _ => self.turn.finish(Ok(())),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
