//! Where a broker runs, and how to harm it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::proxy::Proxy;
use crate::server::Server;
use crate::support::until;

pub const OUTAGE: Duration = Duration::from_millis(500);

pub trait Host: Sized {
    /// One that other tests may be using.
    async fn shared(broker: &'static str) -> Self;
    /// One that may be cut off.
    async fn fragile(broker: &'static str) -> Self {
        Self::shared(broker).await
    }
    /// One that may be restarted.
    async fn private(broker: &'static str) -> Self;

    fn url(&self) -> String;
    /// The way in that leads through the [`proxy`](Self::proxy).
    fn fragile_url(&self) -> String;
    fn proxy(&self) -> &Proxy;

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
        Self::at(read(&shared_folder(broker), "url"), None).await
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

    fn proxy(&self) -> &Proxy {
        &self.proxy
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

/// The folder of the server that `test.sh` has started.
pub fn shared_folder(broker: &str) -> PathBuf {
    let servers = std::env::var_os("PUSHPACE_TEST_SERVERS");
    PathBuf::from(servers.expect("run this with brokers/test.sh")).join(broker)
}

/// One of the short files in a server's folder.
pub fn read(folder: &Path, name: &str) -> String {
    let text = std::fs::read_to_string(folder.join(name));
    text.unwrap_or_else(|error| panic!("{}/{name}: {error}", folder.display())).trim().to_owned()
}
