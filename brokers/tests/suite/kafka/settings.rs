//! The client's settings and context.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use pushpace_brokers::kafka::KafkaSource;
use pushpace_brokers::kafka::rdkafka::client::OAuthToken;
use pushpace_brokers::kafka::rdkafka::mocking::MockCluster;
use pushpace_brokers::kafka::rdkafka::types::RDKafkaRespErr;
use pushpace_brokers::kafka::rdkafka::{ClientContext, Statistics};
use tokio::time::sleep;

use super::topic::{Kafka, config, secure_config};
use crate::host::{read, shared_folder};
use crate::support::*;

/// Notes each time that it is given statistics.
#[derive(Clone)]
struct Context(Log);

impl ClientContext for Context {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn stats(&self, _: Statistics) {
        self.0.push(0);
    }

    fn generate_oauth_token(&self, _: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        // `{"alg":"none"}` and `{"sub":"app","exp":4102444800}`, with no signature.
        let token = "eyJhbGciOiJub25lIn0.eyJzdWIiOiJhcHAiLCJleHAiOjQxMDI0NDQ4MDB9.".to_owned();
        let lifetime_ms =
            (SystemTime::UNIX_EPOCH.elapsed()? + LONG_LEASE).as_millis().try_into()?;
        Ok(OAuthToken { token, principal_name: "app".into(), lifetime_ms })
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_context_makes_oauth_tokens_and_is_given_statistics() {
    let (setup, folder) = (Setup::<Kafka>::new(20, LONG_LEASE).await, shared_folder("kafka"));
    let mut config =
        secure_config(&setup.address.via(&read(&folder, "tls-address")), "OAUTHBEARER");
    config.set("ssl.ca.location", folder.join("ca.pem").to_str().unwrap());
    let context = Context(Log::default());
    let producer = config.create_with_context(Context(Log::default())).unwrap();
    config.set("statistics.interval.ms", "100");
    let source = KafkaSource::with_context(&config, &[&setup.address.name], context.clone());
    let source = source.unwrap().dead_letter_with_context(producer, setup.address.dead_letters());

    let consumer = workers(4).pull(source).unwrap().retry(QUICKLY.attempts(1));
    let handler =
        |message| async move { if Kafka::id(&message) == 7 { Err("bad") } else { Ok(()) } };
    let stop = async { tokio::join!(setup.emptied(), context.0.reaches(1)) };
    consumer.run_until(stop, handler).await.unwrap();
    assert_eq!(setup.queue.dead_ids().await, [7]);
}

/// Makes tokens that last two seconds, and that the broker takes only while the flag is set.
struct Tokens(Arc<AtomicBool>);

impl ClientContext for Tokens {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        let mut token = Context(Log::default()).generate_oauth_token(config)?;
        token.lifetime_ms =
            (SystemTime::UNIX_EPOCH.elapsed()? + ms(2000)).as_millis().try_into()?;
        if !self.0.load(Ordering::Relaxed) {
            token.token = "no.such.token".to_owned();
        }
        Ok(token)
    }
}

/// The broker asks for a token again every few seconds.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_login_that_is_refused_later_ends_the_consumer_only_if_that_lasts() {
    let (setup, folder) = (Setup::<Kafka>::new(20, LONG_LEASE).await, shared_folder("kafka"));
    let mut config =
        secure_config(&setup.address.via(&read(&folder, "tls-address")), "OAUTHBEARER");
    config.set("ssl.ca.location", folder.join("ca.pem").to_str().unwrap());
    let (is_valid, errors, handled) = (Arc::new(true.into()), Errors::default(), Log::default());
    let tokens = Tokens(Arc::clone(&is_valid));
    let source = KafkaSource::with_context(&config, &[&setup.address.name], tokens).unwrap();
    let script = async {
        setup.finished(&handled, 20).await;
        is_valid.store(false, Ordering::Relaxed);
        errors.include("Authentication").await;
        is_valid.store(true, Ordering::Relaxed);
        setup.queue.publish(20..40).await;
        setup.finished(&handled, 40).await;
        is_valid.store(false, Ordering::Relaxed);
        sleep(PATIENCE).await;
    };
    let consumer = workers(4).pull(source).unwrap().on_source_error(errors.hook());
    let error = consumer.run_until(script, handled.handler::<Kafka>(ms(1))).await.unwrap_err();
    assert!(error.to_string().contains("SASL authentication error"), "{error}");
    assert!(handled.len() >= 40, "the first refusal ended it");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn an_assignor_that_the_group_does_not_use_ends_the_consumer() {
    let setup = Setup::<Kafka>::new(4, LONG_LEASE).await;
    let script = async {
        setup.emptied().await;
        let mut config = config(&setup.address);
        config.set("partition.assignment.strategy", "cooperative-sticky");
        let other = workers(1).pull(KafkaSource::new(&config, &[&setup.address.name]).unwrap());
        let error = other.unwrap().run_until(sleep(PATIENCE), |_| async {}).await.unwrap_err();
        assert!(error.to_string().contains("Inconsistent group protocol"), "{error}");
    };
    setup.consumer(workers(1)).await.run_until(script, |_| async {}).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_certificate_that_is_not_trusted_ends_the_consumer_with_the_reason() {
    let address = Address::new(read(&shared_folder("kafka"), "tls-address"), LONG_LEASE);
    let mut config = secure_config(&address, "PLAIN");
    config.set("sasl.username", "app").set("sasl.password", "secret");
    let consumer = workers(1).pull(KafkaSource::new(&config, &["t"]).unwrap()).unwrap();
    let error = consumer.run_until(sleep(PATIENCE), |_| async {}).await.unwrap_err();
    assert!(error.to_string().contains("certificate verify failed"), "{error}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_shutdown_in_the_middle_of_a_long_rebalance_is_no_error() {
    let mock = MockCluster::new(1).unwrap();
    let address = Address::new(mock.bootstrap_servers(), LONG_LEASE);
    mock.create_topic(&address.name, 4, 1).unwrap();
    let member = || {
        // The mock cluster's rebalances last nearly as long as a session.
        let mut config = config(&address);
        config.set("session.timeout.ms", "30000").set("max.poll.interval.ms", "30000");
        workers(1).pull(KafkaSource::new(&config, &[&address.name]).unwrap()).unwrap()
    };
    let first = member();
    let monitor = first.monitor();
    let script = async {
        until("the first has joined", async || stats(&monitor).backlog().is_some()).await;
        member().run_until(sleep(ms(1500)), |_| async {}).await.unwrap();
    };
    first.run_until(script, |_| async {}).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn bad_settings_and_a_forbidden_topic_are_named() {
    let mock = MockCluster::new(1).unwrap();
    let address = Address::new(mock.bootstrap_servers(), LONG_LEASE);
    let mut config = config(&address);
    let refusal =
        |config: &_, topics: &[&str]| KafkaSource::new(config, topics).unwrap_err().to_string();
    assert!(refusal(&config, &[]).contains("one or more names"));
    assert!(refusal(config.clone().set("no.such", "1"), &["t"]).contains("no.such"));
    assert!(refusal(config.remove("group.id"), &["t"]).contains("group.id"));

    let forbidden = RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED;
    mock.topic_error(&address.name, forbidden).unwrap();
    let consumer = workers(1).pull(Kafka::source(&address).await).unwrap();
    let error = consumer.run(|_| async {}).await.unwrap_err();
    assert!(error.to_string().contains(&address.name), "{error}");
}
