//! Shared case: TLS and a password, in a program that has two crypto providers.

use std::path::Path;

use pushpace::pull::SourceError;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use tokio::time::sleep;

use crate::host::{read, shared_folder};
use crate::support::*;

const MESSAGES: u32 = 20;
/// Set if the program is to choose its provider, and not leave that to the source.
const CHOOSES: &str = "PUSHPACE_TEST_CHOOSES_PROVIDER";

pub trait Secured: Queue {
    /// The broker's words on a wrong password.
    const REFUSAL: &str;

    /// As the user "app". The URL is only a host and a port.
    async fn log_in(address: &Address, password: &str) -> Result<Self::Source, SourceError>;
}

/// A process has one default provider, so each try takes a process of its own.
pub async fn tls_and_a_password_work_beside_a_second_crypto_provider<Q: Secured>() {
    if let Some(address) = Address::inherited() {
        return log_in_twice::<Q>(&address).await;
    }
    let folder = shared_folder(Q::BROKER);
    for chooses in [false, true] {
        let setup = Setup::<Q>::new(MESSAGES, LONG_LEASE).await;
        run_trusting(&folder, &setup.address, chooses).await;
        setup.emptied().await;
    }
}

/// Runs this case in a process that trusts the server in `folder`.
pub async fn run_trusting(folder: &Path, address: &Address, chooses: bool) {
    let mut command = child(&address.via(&read(folder, "tls-address")));
    command.env("SSL_CERT_FILE", folder.join("ca.pem")).envs(chooses.then_some((CHOOSES, "yes")));
    let output = command.output().await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

pub async fn log_in_twice<Q: Secured>(address: &Address) {
    assert!(CryptoProvider::get_default().is_none());
    if std::env::var_os(CHOOSES).is_some() {
        aws_lc_rs::default_provider().install_default().unwrap();
    }
    // A server that is slow to shake hands gives an error that passes.
    let log_in = async |password| {
        once_ok("the server answers", async || match Q::log_in(address, password).await {
            Err(error) if !error.is_fatal() => Err(error),
            outcome => Ok(outcome),
        })
        .await
    };
    let reason = match log_in("wrong").await {
        Err(error) => error.to_string(),
        Ok(source) => {
            let run = workers(1).pull(source).unwrap().run_until(sleep(PATIENCE), |_| async {});
            run.await.unwrap_err().to_string()
        }
    };
    assert!(reason.contains(Q::REFUSAL) && !reason.contains("wrong"), "{reason}");

    let handled = Log::default();
    let consumer = workers(4).pull(log_in("secret").await.unwrap()).unwrap();
    consumer.run_until(handled.has_all(MESSAGES), handled.handler::<Q>(ms(1))).await.unwrap();
    handled.assert_each_once(MESSAGES);
}
