//! Where a broker runs, and how to harm it.

use std::time::Duration;

use crate::proxy::Proxy;
use crate::server::Server;
use crate::support::until;

pub const OUTAGE: Duration = Duration::from_millis(500);

pub trait Host {
    /// One that other tests may be using.
    async fn shared(broker: &'static str) -> Self;
    /// One that may be restarted.
    async fn private(broker: &'static str) -> Self;

    fn url(&self) -> String;
    /// The way in that [`cut`](Self::cut) breaks.
    fn fragile_url(&self) -> String;

    async fn cut(&self);
    async fn restart(&mut self);
}

/// A real server, with a proxy before it.
pub struct Real {
    url: String,
    proxy: Proxy,
    server: Option<Server>,
}

impl Real {
    async fn at(url: String, server: Option<Server>) -> Self {
        // The delay keeps some messages and answers in transit for a cut to lose.
        let proxy = Proxy::start(&url, Duration::from_millis(10)).await;
        Self { url, proxy, server }
    }
}

impl Host for Real {
    async fn shared(broker: &'static str) -> Self {
        let variable = format!("PUSHPACE_TEST_{}", broker.to_uppercase());
        let url = std::env::var(&variable)
            .unwrap_or_else(|_| panic!("{variable} is not set: run this with brokers/test.sh"));
        Self::at(url, None).await
    }

    async fn private(broker: &'static str) -> Self {
        let server = Server::start(broker).await;
        Self::at(server.url().to_owned(), Some(server)).await
    }

    fn url(&self) -> String {
        self.url.clone()
    }

    fn fragile_url(&self) -> String {
        self.proxy.url().to_owned()
    }

    async fn cut(&self) {
        self.proxy.cut(OUTAGE).await;
    }

    async fn restart(&mut self) {
        let server = self.server.as_mut().expect("a private server");
        if self.url.starts_with("amqp") {
            // RabbitMQ forgets a new quorum queue, messages and all, if it is killed before it has
            // saved the queue's name.
            let names = "data/pushpace@localhost/quorum/pushpace@localhost/names.dets";
            let read = || std::fs::read(server.folder().join(names)).unwrap();
            let is_saved = async || String::from_utf8_lossy(&read()).contains("%2F_");
            until("RabbitMQ has saved the queue", is_saved).await;
        }
        server.restart().await;
    }
}
