//! A loopback TCP proxy that can delay traffic and cut connections.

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

impl Proxy {
    /// Stands before `url` (`scheme://host:port`), and adds `round_trip` to each exchange.
    pub async fn start(url: &str, round_trip: Duration) -> Self {
        let (scheme, server) = url.split_once("://").unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let (open, changes) = watch::channel(true);
        tokio::spawn(accept(listener, server.to_owned(), round_trip / 2, changes));
        Self { url, open }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// Drops every connection with whatever is in transit, and turns new ones away for `outage`.
    pub async fn cut(&self, outage: Duration) {
        assert!(self.open.receiver_count() > 1, "there is no connection to cut");
        self.open.send_replace(false);
        sleep(outage).await;
        self.open.send_replace(true);
    }
}

async fn accept(
    listener: TcpListener,
    server: String,
    delay: Duration,
    mut open: watch::Receiver<bool>,
) {
    loop {
        tokio::select! {
            biased;
            changed = open.changed() => if changed.is_err() { return },
            Ok((client, _)) = listener.accept() => if *open.borrow_and_update() {
                tokio::spawn(relay(client, server.clone(), delay, open.clone()));
            },
        }
    }
}

async fn relay(
    client: TcpStream,
    server: String,
    delay: Duration,
    mut open: watch::Receiver<bool>,
) {
    let Ok(server) = TcpStream::connect(server).await else {
        return;
    };
    let [(from_client, to_client), (from_server, to_server)] = [client, server].map(|stream| {
        stream.set_nodelay(true).unwrap();
        stream.into_split()
    });
    let both_ways = async {
        tokio::join!(forward(from_client, to_server, delay), forward(from_server, to_client, delay))
    };
    tokio::select! {
        _ = both_ways => {}
        _ = open.changed() => {}
    }
}

/// Goes on reading while earlier bytes wait, so that the delay does not limit throughput.
async fn forward(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay: Duration) {
    let (sender, mut in_transit) = mpsc::channel(4096);
    let read = async move {
        let mut buffer = vec![0; 64 * 1024];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            let chunk = (Instant::now() + delay, buffer[..length].to_vec());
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
