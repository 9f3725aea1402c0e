//! A real server that a test or the benchmark starts for itself.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

/// A server of the caller's own. `server.sh` kills it when its input closes, so also on a drop.
pub struct Server {
    broker: &'static str,
    script: Child,
    url: String,
    folder: TempDir,
}

impl Server {
    pub async fn start(broker: &'static str) -> Self {
        let folder = TempDir::new().unwrap();
        let (script, url) = launch(broker, folder.path(), None).await;
        Self { broker, script, url, folder }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Kills the server, then starts it again on the same port and data.
    pub async fn restart(&mut self) {
        self.restart_after(Duration::ZERO).await;
    }

    /// The same, but the server stays down for `outage`.
    pub async fn restart_after(&mut self, outage: Duration) {
        self.script.wait().await.unwrap(); // closes its input first
        tokio::time::sleep(outage).await;
        (self.script, self.url) = launch(self.broker, self.folder.path(), None).await;
    }
}

/// Runs `server.sh`, and returns it with the URL of its server, which may be a cluster's node.
pub async fn launch(broker: &str, folder: &Path, node: Option<usize>) -> (Child, String) {
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/server.sh"))
        .arg(broker)
        .arg(folder)
        .args(node.map(|node| node.to_string()))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(script.stdout.take().unwrap()).lines();
    let url = lines.next_line().await.unwrap();
    (script, url.expect("the server did not start"))
}
