//! An open-loop client: Poisson arrivals that keep their schedule, whatever the answers.

use std::net::SocketAddr;
use std::time::Duration;

use axum::BoxError;
use pushpace::sim::{Law, Phase, Workload};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

/// For the adaptive rivals to settle.
const WARM_UP: Duration = Duration::from_secs(15);
pub const MEASURED: Duration = Duration::from_secs(20);

/// Of the requests that were served within the measured span.
pub struct Outcome {
    pub served_per_second: f64,
    /// From each request's place in the schedule to the end of its answer.
    pub latencies: Vec<Duration>,
}

async fn is_served(address: SocketAddr) -> std::io::Result<bool> {
    let mut stream = TcpStream::connect(address).await?;
    stream.write_all(b"GET /work HTTP/1.1\r\nhost: bench\r\nconnection: close\r\n\r\n").await?;
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).await?;
    Ok(answer.starts_with(b"HTTP/1.1 200"))
}

pub async fn load(address: SocketAddr, gap: Duration) -> Result<Outcome, BoxError> {
    let (start, end) = (Instant::now(), WARM_UP + MEASURED);
    let schedule = Workload::new([Phase::new(u64::MAX, Law::exponential(gap), Law::constant(gap))]);
    let mut requests = JoinSet::new();
    for due in schedule.jobs(1).map(|job| job.arrival()).take_while(|due| *due < end) {
        sleep_until(start + due).await;
        requests.spawn(async move { (due, is_served(address).await, start.elapsed()) });
    }
    let mut latencies = Vec::new();
    for (due, served, answered) in requests.join_all().await {
        if served? && (WARM_UP..end).contains(&answered) {
            latencies.push(answered - due);
        }
    }
    Ok(Outcome { served_per_second: latencies.len() as f64 / MEASURED.as_secs_f64(), latencies })
}
