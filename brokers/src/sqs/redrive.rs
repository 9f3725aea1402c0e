//! A queue's redrive policy. SQS moves a message only once it has been received `maxReceiveCount`
//! times, and has no call to move one sooner. So a dead letter that is left to SQS is released, and
//! released again, unhandled, whenever it comes back.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use aws_sdk_sqs::Client;
use parking_lot::Mutex;
use pushpace::pull::SourceError;
use serde_json::Value;
use tokio::sync::OnceCell;

use super::Message;
use super::errors::call;

const DEFAULT_MOST_RECEIVES: u32 = 10;
/// A message that has not come back for so long has had its last receives at other replicas.
const FORGET_AFTER: Duration = Duration::from_mins(10);

pub(super) struct Redrive {
    pub(super) most_receives: u32,
    account: String,
    name: String,
    /// Looked up when it is first needed, so that until then it takes no permission.
    url: OnceCell<String>,
    /// The ids of the dead letters that are left to SQS, and when each was last here.
    left: Mutex<HashMap<String, Instant>>,
}

impl Redrive {
    pub(super) fn of_policy(json: &str) -> Result<Self, SourceError> {
        let policy: Value = serde_json::from_str(json).unwrap_or_default();
        let arn = policy["deadLetterTargetArn"].as_str().unwrap_or_default();
        let ["arn", _partition, "sqs", _region, account, name] =
            arn.split(':').collect::<Vec<_>>()[..]
        else {
            return Err(SourceError::fatal(format!("the redrive policy names no queue: {json}")));
        };
        // It may be a number or a text.
        let most = policy["maxReceiveCount"].to_string().trim_matches('"').parse();
        Ok(Self {
            most_receives: most.unwrap_or(DEFAULT_MOST_RECEIVES).max(1),
            account: account.into(),
            name: name.into(),
            url: OnceCell::new(),
            left: Mutex::default(),
        })
    }

    pub(super) async fn url(&self, client: &Client) -> Result<&str, SourceError> {
        let request = client.get_queue_url().queue_owner_aws_account_id(&self.account);
        let look_up = async {
            let answer = call(&self.name, request.queue_name(&self.name).send()).await;
            answer.map(|answer| answer.queue_url.unwrap_or_default())
        };
        self.url.get_or_try_init(|| look_up).await.map(String::as_str)
    }

    pub(super) fn leave<'a>(&self, messages: impl Iterator<Item = &'a Message>) {
        let mut left = self.left.lock();
        left.retain(|_, seen| seen.elapsed() < FORGET_AFTER);
        left.extend(messages.map(|message| (message.id().to_owned(), Instant::now())));
    }

    /// Whether this message, which has just come, is one that was left to SQS.
    pub(super) fn is_left(&self, message: &Message) -> bool {
        let mut left = self.left.lock();
        let is_left = left.remove(message.id()).is_some();
        if is_left && message.receive_count() < self.most_receives {
            left.insert(message.id().to_owned(), Instant::now());
        }
        is_left
    }
}
