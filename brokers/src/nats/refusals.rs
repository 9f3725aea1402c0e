//! What the server refuses a client. The client tells that only to its event callback.

use std::sync::Arc;

use async_nats::{ClientError, ConnectErrorKind, ConnectOptions, Event, ServerError};
use parking_lot::Mutex;

/// One refused login may come from a token that is being renewed, so it takes two in a row.
const LOGINS: u32 = 2;

#[derive(Default)]
pub(super) struct Refusals {
    /// Since the last that succeeded.
    logins: u32,
    lasting: Option<String>,
}

impl Refusals {
    pub(super) fn listen(refusals: Arc<Mutex<Self>>, options: ConnectOptions) -> ConnectOptions {
        options.event_callback(move |event| {
            refusals.lock().note(event);
            std::future::ready(())
        })
    }

    /// The reason why the consumer cannot go on.
    pub(super) fn lasting(&self) -> Option<&str> {
        self.lasting.as_deref()
    }

    fn note(&mut self, event: Event) {
        match event {
            Event::Connected => self.logins = 0,
            Event::ClientError(ClientError::Other(text))
                if text == ConnectErrorKind::AuthorizationViolation.to_string() =>
            {
                self.logins += 1;
                if self.logins >= LOGINS {
                    self.lasting = Some(format!("NATS refused the login: {text}"));
                }
            }
            Event::ServerError(ServerError::Other(text)) if forbids_consuming(&text) => {
                self.lasting = Some(format!("NATS refused a request: {text}"));
            }
            _ => {}
        }
    }
}

/// A handler can publish through the same client, and what it is refused is its own failure.
fn forbids_consuming(text: &str) -> bool {
    let text = text.to_lowercase();
    text.contains("permissions violation")
        && (text.contains("$js.ack.") || text.contains(".consumer.msg.next."))
}
