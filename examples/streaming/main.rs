//! An HTTP service that streams its answers, four at a time, and has liveness and readiness routes.
//! At Ctrl-C it turns unready, and exits once the running downloads have ended.
//!
//!     cargo run -p pushpace-extras --example streaming [PORT]
//!     curl -N http://127.0.0.1:3000/report
//!     curl -i http://127.0.0.1:3000/readyz

mod app;
mod slots;

use std::net::Ipv4Addr;
use std::time::Duration;

/// How long the running downloads get to end.
const GRACE: Duration = Duration::from_secs(10);

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port: u16 = std::env::args().nth(1).map_or(Ok(3000), |port| port.parse())?;
    let (app, controller) = app::new()?;

    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    println!("listening on http://{}/report, /livez and /readyz", listener.local_addr()?);
    // The server goes on answering the probes while the buffer drains.
    let stop = async move {
        tokio::signal::ctrl_c().await.unwrap_or(());
        println!("{}", controller.shutdown(GRACE).await.report());
    };
    Ok(axum::serve(listener, app).with_graceful_shutdown(stop).await?)
}
