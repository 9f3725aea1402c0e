//! Real servers: the one that `test.sh` started, and private ones that a test may crash.

use std::process::Stdio;

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

/// The URL of the server that `test.sh` started for `broker` (nats, amqp or redis).
pub fn shared_url(broker: &str) -> String {
    let variable = format!("PUSHPACE_TEST_{}", broker.to_uppercase());
    std::env::var(&variable)
        .unwrap_or_else(|_| panic!("{variable} is not set: run this test with brokers/test.sh"))
}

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
        let (script, url) = launch(broker, &folder).await;
        Self {
            broker,
            script,
            url,
            folder,
        }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// Kills the server, then starts it again on the same port and data.
    pub async fn restart(&mut self) {
        self.script.wait().await.unwrap(); // closes its input first
        (self.script, self.url) = launch(self.broker, &self.folder).await;
    }
}

async fn launch(broker: &str, folder: &TempDir) -> (Child, String) {
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/server.sh"))
        .arg(broker)
        .arg(folder.path())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(script.stdout.take().unwrap()).lines();
    let url = lines.next_line().await.unwrap();
    (script, url.expect("the server did not start"))
}
