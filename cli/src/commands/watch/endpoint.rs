//! The service's metrics endpoint, over HTTP.

use std::fmt::{self, Display};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use ureq::Agent;
use ureq::http::Uri;

use crate::{duration, exit};

const LARGEST_ANSWER_MIB: u64 = 64;

pub struct Endpoint {
    url: Uri,
    agent: Agent,
    timeout: Duration,
}

impl Endpoint {
    pub fn new(text: &str, timeout: Duration) -> Result<Self> {
        let url = complete(text).map_err(exit::usage)?;
        // Only the address given is ever called: no proxy, and no redirect.
        let agent = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            // A connection kept from before a restart would fail the first scrape after it.
            .max_idle_connections(0)
            .timeout_global(Some(timeout))
            .accept("text/plain;version=0.0.4")
            .user_agent(concat!("pushpace/", env!("CARGO_PKG_VERSION")))
            .build();
        Ok(Self { url, agent: agent.into(), timeout })
    }

    pub fn fetch(&self) -> Result<String> {
        let mut response = self.agent.get(&self.url).call().map_err(|error| self.explain(error))?;
        let status = response.status();
        if let Some(location) =
            response.headers().get("location").filter(|_| status.is_redirection())
        {
            let location = String::from_utf8_lossy(location.as_bytes());
            bail!("it redirects to {location:?}; give that address if it is the one to watch");
        }
        if !status.is_success() {
            bail!("it answered {status}");
        }
        let body = response.body_mut().with_config().limit(LARGEST_ANSWER_MIB << 20).read_to_vec();
        Ok(String::from_utf8_lossy(&body.map_err(|error| self.explain(error))?).into_owned())
    }

    fn explain(&self, error: ureq::Error) -> anyhow::Error {
        match error {
            ureq::Error::Timeout(_) => anyhow!("no answer in {}", duration::exact(self.timeout)),
            ureq::Error::BodyExceedsLimit(_) => {
                anyhow!("the answer is over {LARGEST_ANSWER_MIB} MiB")
            }
            ureq::Error::Io(error) => error.into(),
            other => other.into(),
        }
    }
}

/// The address without its user, password and query, which may be secret.
impl Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://{}{}", host_and_port(&self.url), self.url.path())
    }
}

fn host_and_port(url: &Uri) -> &str {
    url.authority().and_then(|authority| authority.as_str().rsplit('@').next()).unwrap_or_default()
}

pub fn complete(text: &str) -> Result<Uri, &'static str> {
    const MALFORMED: &str = "the URL must look like HOST:PORT or http://HOST:PORT/metrics";
    let (scheme, rest) = text.split_once("://").unwrap_or(("http", text));
    match scheme.to_ascii_lowercase().as_str() {
        "http" => {}
        "https" => return Err("https is not supported: forward the port, and give an http URL"),
        _ => return Err(MALFORMED),
    }
    let path = if rest.contains(['/', '?', '#']) { "" } else { "/metrics" };
    let url: Uri = format!("http://{rest}{path}").parse().map_err(|_| MALFORMED)?;
    let host = url.host().filter(|host| !host.is_empty()).ok_or(MALFORMED)?;
    // `Uri` takes a port that it cannot read for none, and a bare port for a host.
    let has_bad_port = url.port().is_none() && host_and_port(&url) != host;
    if has_bad_port || host.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(MALFORMED);
    }
    Ok(url)
}
