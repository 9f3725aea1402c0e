//! A tower `Layer`: requests wait in a buffer, and at most as many run as it has workers.
//!
//! The inner service runs in the caller's own task. A caller that goes away frees its place or its
//! slot at once. A request that the policy refuses or discards fails with [`Overloaded`].
//! A call that is kept but no longer polled holds its slot once its turn has come, as any call
//! that has started does.
//!
//! ```
//! use std::time::Duration;
//! use pushpace::{Buffer, policy::Shed};
//! use tower::{Layer, ServiceExt, service_fn};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let layer = Buffer::builder("api").workers(16).policy(Shed::new(Duration::from_millis(250))).layer()?;
//! let doubler = service_fn(|n: u32| async move { Ok::<_, std::io::Error>(2 * n) });
//! assert_eq!(layer.layer(doubler).oneshot(21).await?, 42);
//! # Ok(()) }
//! ```

mod error;
mod turns;

use std::fmt::{self, Debug};
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tower_layer::Layer;
use tower_service::Service;

use crate::{Builder, ConfigError, Controller, Failure, Monitor};
pub use error::{CallError, Overloaded};
use turns::Turns;

impl<R: Send + 'static> Builder<R> {
    /// Makes a tower layer, for requests of type `R`, with these settings for its buffer. Every
    /// service that it wraps shares the one buffer.
    ///
    /// An inner service's error is counted as a failure and returned to its caller. A call that
    /// outlasts the [`handler_timeout`](Self::handler_timeout), if there is one, is dropped.
    ///
    /// While a [circuit breaker](Self::circuit_breaker) is open, or the service has returned
    /// [`HandlerError::unavailable`](crate::HandlerError::unavailable), requests are refused at
    /// once, with the time of the next probe as their hint.
    ///
    /// # Errors
    ///
    /// If a setting is invalid.
    pub fn layer(self) -> Result<BufferLayer<R>, ConfigError> {
        Turns::new(self).map(Arc::new).map(BufferLayer)
    }
}

/// Puts a buffer in front of services. It comes from [`Builder::layer`], and the
/// [module's page](self) has an example.
pub struct BufferLayer<R>(Arc<Turns<R>>);

impl<R> BufferLayer<R> {
    /// A view of the buffer.
    pub fn monitor(&self) -> Monitor {
        self.0.sender.monitor()
    }

    /// A handle that retunes, closes or shuts down the buffer.
    pub fn controller(&self) -> Controller<R>
    where
        R: 'static,
    {
        self.0.sender.controller().map(|waiting| waiting.request)
    }
}

impl<S, R> Layer<S> for BufferLayer<R> {
    type Service = Buffered<S, R>;

    fn layer(&self, inner: S) -> Buffered<S, R> {
        let turns = Arc::clone(&self.0);
        Buffered { inner, turns }
    }
}

/// A service behind a [`BufferLayer`]. It is always ready, and each call readies a clone of the
/// inner service once it has a worker's slot.
pub struct Buffered<S, R> {
    inner: S,
    turns: Arc<Turns<R>>,
}

impl<S, R> Service<R> for Buffered<S, R>
where
    R: Send + 'static,
    S: Service<R, Future: Send, Error: Send> + Clone + Send + 'static,
{
    type Response = S::Response;
    type Error = CallError<S::Error>;
    type Future = Pin<Box<dyn Future<Output = Result<S::Response, Self::Error>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: R) -> Self::Future {
        let (mut inner, turns) = (self.inner.clone(), Arc::clone(&self.turns));
        Box::pin(async move {
            // Calls that never wait must not keep the thread.
            tokio::task::coop::consume_budget().await;
            let (request, mut turn) =
                turns.wait_for(request).await.map_err(CallError::Overloaded)?;
            let serving = async {
                poll_fn(|cx| inner.poll_ready(cx)).await?;
                inner.call(request).await
            };
            let result = match turns.timeout {
                None => serving.await,
                Some(limit) => match tokio::time::timeout(limit, serving).await {
                    Ok(result) => result,
                    Err(_) => {
                        turn.end(Some(Failure::timeout(limit)));
                        return Err(CallError::TimedOut(limit));
                    }
                },
            };
            turn.end(result.as_ref().err().map(|error| turns::failure_of(error)));
            result.map_err(CallError::Inner)
        })
    }
}

impl<R> Clone for BufferLayer<R> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<S: Clone, R> Clone for Buffered<S, R> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone(), turns: Arc::clone(&self.turns) }
    }
}

impl<R> Debug for BufferLayer<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BufferLayer").field(&self.0.sender).finish()
    }
}

impl<S: Debug, R> Debug for Buffered<S, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Buffered").field(&self.turns.sender).field(&self.inner).finish()
    }
}
