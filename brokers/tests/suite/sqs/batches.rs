//! Batch calls that fail in part or are slow, which moto cannot be made to do, on a scripted server.

use std::sync::Arc;

use parking_lot::Mutex;
use pushpace::pull::{Fetch, Settlement, Source, Verdict};
use pushpace_brokers::sqs::{Receipt, SqsSource};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Barrier;

#[derive(Default)]
struct Script {
    received: u32,
    /// The code with which a handle fails, once.
    faults: Vec<(&'static str, &'static str)>,
    /// The handles of all batch calls.
    handles: Vec<String>,
    /// Holds batch calls until so many are open.
    together: Option<Arc<Barrier>>,
}

impl Script {
    fn answer(&mut self, request: &Value) -> Value {
        let count = request["MaxNumberOfMessages"].as_u64().unwrap_or(0);
        let messages = Vec::from_iter((0..count).map(|_| {
            self.received += 1;
            json!({ "ReceiptHandle": format!("h{}", self.received), "Body": "" })
        }));
        let mut failed = Vec::new();
        for entry in request["Entries"].as_array().into_iter().flatten() {
            let handle = entry["ReceiptHandle"].as_str().unwrap();
            self.handles.push(handle.to_owned());
            for (_, code) in self.faults.extract_if(.., |(faulty, _)| *faulty == handle) {
                failed.push(json!({ "Id": entry["Id"], "Code": code, "SenderFault": false }));
            }
        }
        json!({ "Messages": messages, "Failed": failed, "Successful": [] })
    }
}

async fn serve(stream: TcpStream, script: Arc<Mutex<Script>>) {
    let (mut stream, mut line, mut length) = (BufReader::new(stream), String::new(), 0);
    while line != "\r\n" {
        line.clear();
        if stream.read_line(&mut line).await.unwrap() == 0 {
            return;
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
    let body = script.lock().answer(&request).to_string();
    let head = format!("HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: {}", body.len());
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.unwrap();
}

/// A source that has received this many tens of messages, with the handles `h1` and up.
async fn start(script: Script, tens: usize) -> (SqsSource, Vec<Receipt>, Arc<Mutex<Script>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let script = Arc::new(Mutex::new(script));
    let shared = script.clone();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(serve(stream, shared.clone()));
        }
    });
    let source = SqsSource::connect(super::client(&url, "secret"), url + "/queue").await.unwrap();
    let mut receipts = Vec::new();
    for _ in 0..tens {
        let deliveries = Fetch::once(&source, 10).await.unwrap();
        receipts.extend(deliveries.iter().map(|one| one.receipt().clone()));
    }
    (source, receipts, script)
}

#[tokio::test]
async fn only_the_entries_that_may_yet_succeed_are_sent_again() {
    let faults =
        vec![("h2", "InternalError"), ("h13", "InternalError"), ("h4", "ReceiptHandleIsInvalid")];
    let (source, receipts, script) = start(Script { faults, ..<_>::default() }, 2).await;
    let verdicts = [Verdict::Ack, Verdict::HandBack].into_iter().cycle();
    let batch: Vec<_> =
        receipts.iter().zip(verdicts).map(|(one, end)| Settlement::new(one.clone(), end)).collect();
    assert!(!source.settle(&batch).await.unwrap_err().is_fatal());
    assert_eq!(std::mem::take(&mut script.lock().handles).len(), 20);
    let revoked: Vec<_> = (0..20).filter(|&index| source.is_revoked(&receipts[index])).collect();
    assert_eq!(revoked, [3]);

    source.settle(&batch).await.unwrap();
    script.lock().handles.sort();
    assert_eq!(script.lock().handles, ["h13", "h2"]);
}

#[tokio::test]
async fn a_lease_that_has_lapsed_is_revoked_and_the_others_are_extended() {
    let faults = vec![("h1", "AWS.SimpleQueueService.MessageNotInflight")];
    let (source, receipts, _) = start(Script { faults, ..<_>::default() }, 1).await;
    assert!(!source.extend(&receipts).await.unwrap_err().is_fatal());
    assert!(source.is_revoked(&receipts[0]) && !source.is_revoked(&receipts[1]));
}

#[tokio::test]
async fn deletes_go_out_in_parallel() {
    let together = Some(Arc::new(Barrier::new(5)));
    let (source, receipts, script) = start(Script { together, ..<_>::default() }, 5).await;
    let batch: Vec<_> = receipts.into_iter().map(|r| Settlement::new(r, Verdict::Ack)).collect();
    source.settle(&batch).await.unwrap();
    assert_eq!(script.lock().handles.len(), 50);
}
