//! A real broker as a host.

use tokio::sync::{Mutex, MutexGuard};

use crate::host::{Host, read, shared_folder};
use crate::proxy::{Proxy, Route};
use crate::server::Server;
use crate::support::ms;

/// A broker tells clients its own address, so a proxy must be at the one port that a listener names
/// in its place. Tests take turns at that port.
static RELAY_PORT: Mutex<()> = Mutex::const_new(());

pub struct Broker {
    url: String,
    relay: Option<(Proxy, MutexGuard<'static, ()>)>,
    server: Option<Server>,
}

impl Host for Broker {
    async fn shared(broker: &'static str) -> Self {
        Self { url: read(&shared_folder(broker), "url"), relay: None, server: None }
    }

    async fn fragile(broker: &'static str) -> Self {
        let turn = RELAY_PORT.lock().await;
        let at = |name| format!("127.0.0.1:{}", read(&shared_folder(broker), name));
        // The last test's proxy lets go of the port a moment after it is dropped.
        let is_free = async || tokio::net::TcpListener::bind(at("relay.port")).await.is_ok();
        crate::support::until("the port is free", is_free).await;
        let (listener, route) =
            (format!("kafka://{}", at("relayed.port")), Route { delay: ms(5), edit: |_| {} });
        let proxy = Proxy::listen(&at("relay.port"), &listener, route).await;
        Self { relay: Some((proxy, turn)), ..Self::shared(broker).await }
    }

    async fn private(broker: &'static str) -> Self {
        let server = Server::start(broker).await;
        Self { url: server.url().to_owned(), relay: None, server: Some(server) }
    }

    fn url(&self) -> String {
        self.url.clone()
    }

    fn fragile_url(&self) -> String {
        self.relay.as_ref().expect("a fragile host").0.url().replace("kafka://", "")
    }

    fn proxy(&self) -> &Proxy {
        &self.relay.as_ref().expect("a fragile host").0
    }

    async fn restart(&mut self) {
        self.server.as_mut().expect("a private server").restart().await;
    }
}
