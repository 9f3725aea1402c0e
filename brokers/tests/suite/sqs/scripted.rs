//! A server that follows a script, for what moto cannot be made to do.

use std::sync::Arc;

use parking_lot::Mutex;
use pushpace::pull::Fetch;
use pushpace_brokers::sqs::{Receipt, SqsSource};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Barrier;

#[derive(Default)]
pub struct Script {
    pub received: u32,
    /// The ending of the queue's name, and the attributes of it and of its messages.
    pub ending: &'static str,
    pub attributes: Value,
    /// The code with which an action is refused, once.
    pub refusals: Vec<(&'static str, &'static str)>,
    /// Every request, with the name of its action.
    pub requests: Vec<(String, Value)>,
    /// The code with which a handle fails, once.
    pub faults: Vec<(&'static str, &'static str)>,
    /// The handles of all batch calls.
    pub handles: Vec<String>,
    /// Holds batch calls until so many are open.
    pub together: Option<Arc<Barrier>>,
}

impl Script {
    pub fn requests_to(&self, action: &str) -> Vec<Value> {
        let chosen = self.requests.iter().filter(|(name, _)| name == action);
        chosen.map(|(_, request)| request.clone()).collect()
    }

    fn answer(&mut self, action: &str, request: &Value) -> (u16, Value) {
        self.requests.push((action.to_owned(), request.clone()));
        if let Some(index) = self.refusals.iter().position(|(refused, _)| *refused == action) {
            return (400, json!({ "__type": self.refusals.remove(index).1, "message": "no" }));
        }
        let count = request["MaxNumberOfMessages"].as_u64().unwrap_or(0);
        let messages = Vec::from_iter((0..count).map(|_| {
            self.received += 1;
            let handle = format!("h{}", self.received);
            json!({ "ReceiptHandle": handle, "MessageId": handle, "Body": "", "Attributes": self.attributes })
        }));
        let mut failed = Vec::new();
        for entry in request["Entries"].as_array().into_iter().flatten() {
            let handle = entry["ReceiptHandle"].as_str().unwrap();
            self.handles.push(handle.to_owned());
            for (_, code) in self.faults.extract_if(.., |(faulty, _)| *faulty == handle) {
                failed.push(json!({ "Id": entry["Id"], "Code": code, "SenderFault": false }));
            }
        }
        let answer = json!({
            "Messages": messages, "Failed": failed, "Successful": [],
            "Attributes": self.attributes, "QueueUrl": "dead",
        });
        (200, answer)
    }
}

async fn serve(stream: TcpStream, script: Arc<Mutex<Script>>) {
    let (mut stream, mut line, mut length) = (BufReader::new(stream), String::new(), 0);
    let mut action = String::new();
    while line != "\r\n" {
        line.clear();
        if stream.read_line(&mut line).await.unwrap() == 0 {
            return;
        }
        if let Some(name) = line.strip_prefix("x-amz-target: AmazonSQS.") {
            action = name.trim().to_owned();
        }
        if let Some(number) = line.strip_prefix("content-length: ") {
            length = number.trim().parse().unwrap();
        }
    }
    let mut body = vec![0; length];
    stream.read_exact(&mut body).await.unwrap();
    let request: Value = serde_json::from_slice(&body).unwrap();
    let together = script.lock().together.clone();
    if let Some(together) = together.filter(|_| request["Entries"].is_array()) {
        together.wait().await;
    }
    let (status, body) = script.lock().answer(&action, &request);
    let body = body.to_string();
    let head =
        format!("HTTP/1.1 {status} -\r\nconnection: close\r\ncontent-length: {}", body.len());
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.unwrap();
}

/// A source that has received this many tens of messages, with the handles `h1` and up.
pub async fn start(script: Script, tens: usize) -> (SqsSource, Vec<Receipt>, Arc<Mutex<Script>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let queue = format!("{url}/queue{}", script.ending);
    let script = Arc::new(Mutex::new(script));
    let shared = script.clone();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(serve(stream, shared.clone()));
        }
    });
    let source = SqsSource::connect(super::client(&url, "secret"), queue).await.unwrap();
    let mut receipts = Vec::new();
    for _ in 0..tens {
        let deliveries = Fetch::once(&source, 10).await.unwrap();
        receipts.extend(deliveries.iter().map(|one| one.receipt().clone()));
    }
    (source, receipts, script)
}
