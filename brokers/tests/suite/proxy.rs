//! A loopback TCP proxy that can delay traffic, change it, cut connections and fall silent.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};

/// Forwards to one server until it is dropped.
pub struct Proxy {
    url: String,
    /// Any change ends the forwarding on the connections that are open.
    state: watch::Sender<State>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Open,
    Cut,
    Silent,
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
        let (state, changes) = watch::channel(State::Open);
        tokio::spawn(accept(listener, server.to_owned(), route, changes));
        Self { url, state }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// Drops every connection with whatever is in transit, and turns new ones away for `outage`.
    pub async fn cut(&self, outage: Duration) {
        self.interrupt(State::Cut, sleep(outage)).await;
    }

    /// Acts as a host that has lost its power, until `outage` completes: connections stay open, new
    /// ones too, and nothing passes. Afterwards only later connections work. The server is then
    /// told that the old ones are gone, but their clients must find that out for themselves.
    pub async fn silence(&self, outage: impl Future) {
        self.interrupt(State::Silent, outage).await;
    }

    async fn interrupt(&self, state: State, outage: impl Future) {
        // A client of HTTP may be between two connections.
        let limit = Instant::now() + Duration::from_secs(150);
        while self.state.receiver_count() < 2 {
            assert!(Instant::now() < limit, "there is no connection to interrupt");
            sleep(Duration::from_millis(5)).await;
        }
        self.state.send_replace(state);
        outage.await;
        self.state.send_replace(State::Open);
    }
}

async fn accept(
    listener: TcpListener,
    server: String,
    route: Route,
    mut state: watch::Receiver<State>,
) {
    loop {
        tokio::select! {
            biased;
            changed = state.changed() => if changed.is_err() { return },
            Ok((client, _)) = listener.accept() => {
                let (now, state) = (*state.borrow(), state.clone());
                match now {
                    State::Open => _ = tokio::spawn(relay(client, server.clone(), route, state)),
                    State::Silent => _ = tokio::spawn(ignore(client, state)),
                    State::Cut => {}
                }
            }
        }
    }
}

async fn relay(
    mut client: TcpStream,
    server: String,
    route: Route,
    mut state: watch::Receiver<State>,
) {
    let Ok(mut server) = TcpStream::connect(server).await else {
        return;
    };
    let [(from_client, to_client), (from_server, to_server)] =
        [&mut client, &mut server].map(|stream| {
            stream.set_nodelay(true).unwrap();
            stream.split()
        });
    let both_ways = async {
        tokio::join!(forward(from_client, to_server, route), forward(from_server, to_client, route))
    };
    tokio::select! {
        _ = both_ways => return,
        _ = state.changed() => {}
    }
    if *state.borrow_and_update() == State::Silent {
        tokio::spawn(ignore(client, state.clone()));
        _ = state.changed().await;
    }
}

/// Drops what the client sends, and never hangs up while the proxy lives.
async fn ignore(mut client: TcpStream, mut state: watch::Receiver<State>) {
    let swallow = async {
        _ = tokio::io::copy(&mut client, &mut tokio::io::sink()).await;
        std::future::pending().await
    };
    tokio::select! {
        () = swallow => {}
        _ = state.wait_for(|_| false) => {}
    }
}

/// Goes on reading while earlier bytes wait, so that the delay does not limit throughput.
async fn forward(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, route: Route) {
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
        _ = to.shutdown().await;
    };
    tokio::join!(read, write);
}
