//! A tower service that answers an orchestrator's probes, and an operator's questions.

mod status;

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::task::{Context, Poll};

use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, ORIGIN, X_CONTENT_TYPE_OPTIONS};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use tower_service::Service;

use super::{Controller, Monitor};
use crate::ActionError;
use crate::forecast::Diagnosis;

const TEXT: &str = "text/plain; charset=utf-8";

/// A tower service that answers liveness, readiness and a JSON status. It opens no port: mount it in
/// a server of your own, under any prefix.
///
/// | Request | Answer |
/// |---|---|
/// | `GET live`, `GET ready` | 200, or 503 unless every buffer [is live](Diagnosis::is_live), or [ready](Diagnosis::is_ready) |
/// | `GET status` | Each buffer's state and counts, and the 100 items that are most [stuck](Monitor::stuck) |
/// | `POST give-up?id=`, `give-up-key?id=`, `retry?id=`, `retry-all` | As [`Controller::give_up`] and its neighbours |
/// | `POST pause`, `resume`, `pause-tenant?tenant=`, `resume-tenant?tenant=` | As [`Controller::pause`] and its neighbours |
///
/// A `POST` is refused with 403 except under [`with_actions`](Self::with_actions). Among several
/// buffers, it names one with `buffer=`. A refusal's body says why.
///
/// It checks no credentials, and shows errors and keys. Keep it off public ports.
///
/// ```
/// use pushpace::{Buffer, Probes, pull::MemorySource};
///
/// let consumer = Buffer::builder::<u32>("orders").pull(MemorySource::new())?;
/// let app = axum::Router::<()>::new().nest_service("/pushpace", Probes::new(consumer.monitor()));
/// # Ok::<(), pushpace::ConfigError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Probes(Vec<(Monitor, Option<Controller<()>>)>);

/// Why a request was not carried out.
struct Refusal(StatusCode, String);

impl From<ActionError> for Refusal {
    fn from(error: ActionError) -> Self {
        let code = match error {
            ActionError::NotAnId => StatusCode::BAD_REQUEST,
            _ => StatusCode::CONFLICT,
        };
        Self(code, error.to_string())
    }
}

/// The parameter that an action needs, and what it does with its value. It returns its answer.
type Action = (Option<&'static str>, fn(&Controller<()>, &str) -> Result<String, ActionError>);

fn action(name: &str) -> Option<Action> {
    fn done((): ()) -> String {
        "done".into()
    }
    Some(match name {
        "give-up" => (Some("id"), |it, id| it.give_up(id.parse()?).map(done)),
        "give-up-key" => {
            (Some("id"), |it, id| Ok(format!("done for {}", it.give_up_key(id.parse()?)?)))
        }
        "retry" => (Some("id"), |it, id| it.retry_now(id.parse()?).map(done)),
        "retry-all" => (None, |it, _| Ok(format!("done for {}", it.retry_all_now()))),
        "pause" => (None, |it, _| {
            it.pause();
            Ok(done(()))
        }),
        "resume" => (None, |it, _| {
            it.resume();
            Ok(done(()))
        }),
        "pause-tenant" => (Some("tenant"), |it, name| it.pause_tenant(name).map(done)),
        "resume-tenant" => (Some("tenant"), |it, name| it.resume_tenant(name).map(done)),
        _ => return None,
    })
}

impl Probes {
    /// Answers for one buffer, and changes nothing.
    pub fn new(monitor: Monitor) -> Self {
        Self(vec![(monitor, None)])
    }

    /// Also lets whoever can reach it give up, retry and pause.
    pub fn with_actions<T>(controller: Controller<T>) -> Self {
        let monitor = controller.monitor();
        let controller = Controller::without_items(&monitor);
        Self(vec![(monitor, Some(controller))])
    }

    /// Answers for the buffers of both.
    #[must_use]
    pub fn and(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    fn answer(&self, request: &Parts) -> Response<String> {
        let name = request.uri.path().trim_end_matches('/').rsplit('/').next().unwrap_or_default();
        let is_read = matches!(request.method, Method::GET | Method::HEAD);
        match (name, action(name)) {
            ("live", _) if is_read => self.probe(Diagnosis::is_live),
            ("ready", _) if is_read => self.probe(Diagnosis::is_ready),
            ("status", _) if is_read => {
                let status = status::of(self.0.iter().map(|(monitor, _)| monitor));
                response(StatusCode::OK, "application/json", status)
            }
            ("live" | "ready" | "status", _) => allow_only("GET, HEAD"),
            (_, Some(action)) if request.method == Method::POST => {
                match self.act(request, action) {
                    Ok(answer) => response(StatusCode::OK, TEXT, answer),
                    Err(Refusal(code, why)) => response(code, TEXT, why),
                }
            }
            (_, Some(_)) => allow_only("POST"),
            (_, None) => response(StatusCode::NOT_FOUND, TEXT, "try live, ready or status".into()),
        }
    }

    fn probe(&self, passes: fn(&Diagnosis) -> bool) -> Response<String> {
        let (mut code, mut lines) = (StatusCode::OK, Vec::new());
        for (monitor, _) in &self.0 {
            let diagnosis = monitor.diagnosis();
            if !passes(&diagnosis) {
                code = StatusCode::SERVICE_UNAVAILABLE;
            }
            lines.push(format!("{:?}: {diagnosis}", monitor.0.name()));
        }
        response(code, TEXT, lines.join("\n"))
    }

    fn act(&self, request: &Parts, (needed, action): Action) -> Result<String, Refusal> {
        let forbidden = |why: &str| Refusal(StatusCode::FORBIDDEN, why.into());
        let bad = |why: String| Refusal(StatusCode::BAD_REQUEST, why);
        // Any page in an operator's browser can post to a forwarded port.
        let site = request.headers.get("sec-fetch-site");
        if request.headers.contains_key(ORIGIN) && site.is_none_or(|site| site != "same-origin") {
            return Err(forbidden("a page of another origin may not act"));
        }
        // A parameter that was ignored would turn `pause?tenant=a` into a pause of everyone.
        let (mut buffer, mut value) = (None, None);
        let query = request.uri.query().unwrap_or_default();
        for (name, text) in form_urlencoded::parse(query.as_bytes()) {
            match &*name {
                "buffer" if buffer.is_none() => buffer = Some(text),
                name if needed == Some(name) && value.is_none() => value = Some(text),
                name => return Err(bad(format!("the parameter {name:?} is unknown or repeated"))),
            }
        }
        let mut meant =
            self.0.iter().filter(|(it, _)| buffer.as_ref().is_none_or(|name| name == it.0.name()));
        let (Some((_, controller)), None) = (meant.next(), meant.next()) else {
            let names: Vec<&str> = self.0.iter().map(|(it, _)| it.0.name()).collect();
            return Err(bad(format!("the parameter \"buffer\" must name one of {names:?}")));
        };
        let controller = (controller.as_ref())
            .ok_or_else(|| forbidden("it is read-only: see `Probes::with_actions`"))?;
        match needed.filter(|_| value.is_none()) {
            Some(name) => Err(bad(format!("the parameter {name:?} is missing"))),
            None => Ok(action(controller, &value.unwrap_or_default())?),
        }
    }
}

fn response(code: StatusCode, kind: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body + "\n");
    *response.status_mut() = code;
    let headers =
        [(CONTENT_TYPE, kind), (CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    response.headers_mut().extend(headers.map(|(name, it)| (name, HeaderValue::from_static(it))));
    response
}

fn allow_only(methods: &'static str) -> Response<String> {
    let mut response = response(StatusCode::METHOD_NOT_ALLOWED, TEXT, format!("use {methods}"));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(methods));
    response
}

impl<B> Service<Request<B>> for Probes {
    type Response = Response<String>;
    type Error = Infallible;
    type Future = Ready<Result<Response<String>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        ready(Ok(self.answer(&request.into_parts().0)))
    }
}
