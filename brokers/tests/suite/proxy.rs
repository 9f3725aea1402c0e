//! A loopback TCP proxy that can delay traffic, change it and cut connections.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};

/// Forwards to one server until it is dropped.
pub struct Proxy {
    url: String,
    /// Whether connections are let through. Any change ends those that are open.
    open: watch::Sender<bool>,
}

/// What happens to the bytes on their way, in each direction.
#[derive(Clone, Copy)]
pub struct Route {
    pub delay: Duration,
    pub edit: fn(&mut [u8]),
}

/// For [`Route::edit`].
pub fn replace<const N: usize>(bytes: &mut [u8], old: &[u8; N], new: &[u8; N]) {
    if let Some(start) = bytes.windows(N).position(|window| window == old) {
        bytes[start..][..N].copy_from_slice(new);
    }
}

impl Proxy {
    /// Stands before `url` (`scheme://host:port`), and adds `round_trip` to each exchange.
    pub async fn start(url: &str, round_trip: Duration) -> Self {
        Self::listen("127.0.0.1:0", url, Route { delay: round_trip / 2, edit: |_| {} }).await
    }

    pub async fn listen(address: &str, url: &str, route: Route) -> Self {
        let (scheme, server) = url.split_once("://").unwrap();
        let listener = TcpListener::bind(address).await.unwrap();
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let (open, changes) = watch::channel(true);
        tokio::spawn(accept(listener, server.to_owned(), route, changes));
        Self { url, open }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// Drops every connection with whatever is in transit, and turns new ones away for `outage`.
    pub async fn cut(&self, outage: Duration) {
        // A client of HTTP may be between two connections.
        let limit = Instant::now() + Duration::from_secs(150);
        while self.open.receiver_count() < 2 {
            assert!(Instant::now() < limit, "there is no connection to cut");
            sleep(Duration::from_millis(5)).await;
        }
        self.open.send_replace(false);
        sleep(outage).await;
        self.open.send_replace(true);
    }
}

async fn accept(
    listener: TcpListener,
    server: String,
    route: Route,
    mut open: watch::Receiver<bool>,
) {
    loop {
        tokio::select! {
            biased;
            changed = open.changed() => if changed.is_err() { return },
            Ok((client, _)) = listener.accept() => if *open.borrow_and_update() {
                tokio::spawn(relay(client, server.clone(), route, open.clone()));
            },
        }
    }
}

async fn relay(client: TcpStream, server: String, route: Route, mut open: watch::Receiver<bool>) {
    let Ok(server) = TcpStream::connect(server).await else {
        return;
    };
    let [(from_client, to_client), (from_server, to_server)] = [client, server].map(|stream| {
        stream.set_nodelay(true).unwrap();
        stream.into_split()
    });
    let both_ways = async {
        tokio::join!(forward(from_client, to_server, route), forward(from_server, to_client, route))
    };
    tokio::select! {
        _ = both_ways => {}
        _ = open.changed() => {}
    }
}

/// Goes on reading while earlier bytes wait, so that the delay does not limit throughput.
async fn forward(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, route: Route) {
    let (sender, mut in_transit) = mpsc::channel(4096);
    let read = async move {
        let mut buffer = vec![0; 64 * 1024];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            (route.edit)(&mut buffer[..length]);
            let chunk = (Instant::now() + route.delay, buffer[..length].to_vec());
            if sender.send(chunk).await.is_err() {
                break;
            }
        }
    };
    let write = async move {
        while let Some((due, bytes)) = in_transit.recv().await {
            sleep_until(due).await;
            if to.write_all(&bytes).await.is_err() {
                break;
            }
        }
    };
    tokio::join!(read, write);
}
