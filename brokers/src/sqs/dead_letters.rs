//! The copies of dead letters. SQS itself moves a message only after it has been received
//! `maxReceiveCount` times, and has no call to move one sooner.

use aws_sdk_sqs::types::MessageAttributeValue;
use pushpace::pull::{Settlement, SourceError};
use tokio::sync::OnceCell;

use super::answering::in_parallel;
use super::errors::call;
use super::message::Stage;
use super::{Receipt, SqsSource, is_fifo};
use crate::cause;

/// SQS's limit on one message.
const MOST_ATTRIBUTES: usize = 10;

pub(super) enum DeadLetters {
    Url(String),
    /// Its URL is looked up at the first dead letter, so that until then it takes no permission.
    Redrive {
        account: String,
        name: String,
        url: OnceCell<String>,
    },
}

impl DeadLetters {
    pub(super) fn of_policy(json: &str) -> Result<Self, SourceError> {
        let policy: serde_json::Value = serde_json::from_str(json).unwrap_or_default();
        let arn = policy["deadLetterTargetArn"].as_str().unwrap_or_default();
        let ["arn", _partition, "sqs", _region, account, name] =
            arn.split(':').collect::<Vec<_>>()[..]
        else {
            return Err(SourceError::fatal(format!("the redrive policy names no queue: {json}")));
        };
        Ok(Self::Redrive { account: account.into(), name: name.into(), url: OnceCell::new() })
    }
}

impl SqsSource {
    pub(super) async fn copy_dead_letters(
        &self,
        dead: &[&Settlement<Receipt>],
    ) -> Result<(), SourceError> {
        let url = match self.dead_letters.as_ref().filter(|_| !dead.is_empty()) {
            None => return Ok(()),
            Some(DeadLetters::Url(url)) => url,
            Some(DeadLetters::Redrive { account, name, url }) => {
                let request = self.client.get_queue_url().queue_owner_aws_account_id(account);
                let look_up = async {
                    let answer = call(name, request.queue_name(name).send()).await;
                    answer.map(|answer| answer.queue_url.unwrap_or_default())
                };
                url.get_or_try_init(|| look_up).await?
            }
        };
        in_parallel(dead.iter().map(|one| self.copy_dead_letter(url, one)).collect()).await
    }

    /// Copies go one to a request, since a batch has the size limit of one message.
    async fn copy_dead_letter(
        &self,
        url: &str,
        one: &Settlement<Receipt>,
    ) -> Result<(), SourceError> {
        let message = &one.receipt().message;
        let mut plain = (self.client.send_message().queue_url(url).message_body(message.body()))
            .set_message_attributes(message.raw().message_attributes().cloned());
        if is_fifo(url) {
            let group = message.group_id().unwrap_or(message.id());
            plain = plain.message_group_id(group).message_deduplication_id(message.id());
        }
        let mut attributes = plain.get_message_attributes().clone().unwrap_or_default();
        attributes.retain(|name, _| !cause::NAMES.contains(&name.as_str()));
        let room = MOST_ATTRIBUTES.saturating_sub(attributes.len());
        for (name, text) in cause::headers(one, cause::NAMES).into_iter().take(room) {
            let value = MessageAttributeValue::builder().data_type("String").string_value(text);
            attributes.insert(name.to_owned(), value.build().map_err(SourceError::fatal)?);
        }
        match call(url, plain.clone().set_message_attributes(Some(attributes)).send()).await {
            // The added attributes may have made it too large.
            Err(error) if error.is_fatal() => call(url, plain.send()).await?,
            result => result?,
        };
        one.receipt().set_stage(Stage::Copied);
        Ok(())
    }
}
