//! The tools whose files are known. Each entry follows its tool's manual and default settings.

use std::sync::LazyLock;

use clap::ValueEnum;
use clap::builder::PossibleValue;
use regex::Regex;

use super::table::Header;

#[derive(Debug)]
pub struct Format {
    /// The value of `--log-format`.
    pub name: &'static str,
    pub title: &'static str,
    pub syntax: Syntax,
    /// A file is of this format if it has columns of exactly these names, and those of `content`.
    pub names: &'static [&'static str],
    /// Text that the start of the file must hold too, where the names alone are common.
    mark: &'static str,
    pub content: Content,
    /// Conditions as `--where` takes them. The file may lack a column that is not in `names`.
    pub filters: &'static [&'static str],
    /// The column that tells apart services, whose items do not share workers.
    pub owner: Option<&'static str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    /// Delimited or JSON, as the file shows.
    Table,
    Json,
    /// JSON in which each object holds many spans.
    Otlp,
    Lines(&'static str),
}

#[derive(Clone, Copy, Debug)]
pub enum Content {
    /// Whatever the names of the columns say.
    Unknown,
    Items {
        /// The first of these that the file has is read.
        stamps: &'static [&'static str],
        stamps_the_end: bool,
        service: &'static str,
        unit: &'static str,
        /// Whether it is timed from in front of the workers, as by a client or a proxy.
        includes_waiting: bool,
    },
    Spans {
        start: &'static str,
        end: &'static str,
    },
    LoadTest {
        concurrency: &'static str,
        throughput: &'static str,
        caveat: &'static str,
    },
}

/// The fields of `combined`, up to the user agent.
macro_rules! combined {
    () => {
        r#"^(?<remote_addr>[^ ]+) [^ ]+ [^\[]+ \[(?<time_local>[^\]]+)\] "(?<request>(?:[^"\\]|\\.)*)" (?<status>[0-9]{3}) (?<body_bytes_sent>[^ ]+) "(?<http_referer>(?:[^"\\]|\\.)*)" "(?<http_user_agent>(?:[^"\\]|\\.)*)""#
    };
}

/// The request time has its name, or else is the first field with nginx's three decimals.
const NGINX: &str = concat!(
    combined!(),
    r#"(?:.*? (?:rt|request_time)[=:]|.*? )"?(?<request_time>[0-9]{1,6}\.[0-9]{3})"?(?: |$)"#
);

pub static TABLE: Format = PLAIN;

const PLAIN: Format = Format {
    name: "table",
    title: "a table",
    syntax: Syntax::Table,
    names: &[],
    mark: "",
    content: Content::Unknown,
    filters: &[],
    owner: None,
};

/// As a client or a proxy logs a request when it is over.
const fn ended(
    stamps: &'static [&'static str],
    service: &'static str,
    unit: &'static str,
) -> Content {
    Content::Items { stamps, stamps_the_end: true, service, unit, includes_waiting: true }
}

static KNOWN: [Format; 9] = [
    Format {
        name: "jmeter",
        title: "JMeter's CSV",
        names: &["label"],
        // The jmeter.properties that ships with it sets sampleresult.timestamp.start.
        content: Content::Items {
            stamps: &["timeStamp"],
            stamps_the_end: false,
            service: "elapsed",
            unit: "ms",
            includes_waiting: true,
        },
        // A transaction's row sums up requests that have rows of their own.
        filters: &["responseMessage!~^Number of samples in transaction"],
        ..PLAIN
    },
    Format {
        name: "k6-csv",
        title: "k6's CSV",
        names: &["metric_name"],
        content: ended(&["timestamp"], "metric_value", "ms"),
        filters: &["metric_name=http_req_duration"],
        ..PLAIN
    },
    Format {
        name: "k6-json",
        title: "k6's JSON",
        syntax: Syntax::Json,
        names: &["metric", "type"],
        content: ended(&["data.time"], "data.value", "ms"),
        filters: &["type=Point", "metric=http_req_duration"],
        ..PLAIN
    },
    Format {
        name: "caddy",
        title: "Caddy's access log",
        syntax: Syntax::Json,
        names: &["msg"],
        mark: "\"handled request\"",
        content: ended(&["ts"], "duration", "s"),
        filters: &["msg=handled request"],
        ..PLAIN
    },
    Format {
        name: "nginx",
        title: "nginx's combined log with $request_time after it",
        syntax: Syntax::Lines(NGINX),
        content: ended(&["time_local"], "request_time", "s"),
        ..PLAIN
    },
    Format {
        name: "nginx-json",
        title: "a log named after nginx's variables",
        content: ended(&["msec", "time_iso8601", "time_local"], "request_time", "s"),
        ..PLAIN
    },
    Format {
        name: "otlp",
        title: "OTLP's JSON",
        syntax: Syntax::Otlp,
        content: Content::Spans { start: "startTimeUnixNano", end: "endTimeUnixNano" },
        filters: &["kind=SERVER"],
        owner: Some("service.name"),
        ..PLAIN
    },
    Format {
        name: "zipkin",
        title: "Zipkin's JSON",
        syntax: Syntax::Json,
        names: &["traceId", "id", "kind"],
        content: Content::Items {
            stamps: &["timestamp"],
            stamps_the_end: false,
            service: "duration",
            unit: "us",
            includes_waiting: false,
        },
        filters: &["kind=SERVER"],
        owner: Some("localEndpoint.serviceName"),
        ..PLAIN
    },
    Format {
        name: "locust",
        title: "Locust's history",
        names: &["Timestamp", "Name"],
        content: Content::LoadTest {
            concurrency: "User Count",
            throughput: "Requests/s",
            caveat: "Locust averages its rate over the last seconds, so the rate lags while users \
                     are added; hold each number of users for a minute or more",
        },
        // Rows with no users or no rate come before the first measurement, or after the last.
        filters: &["Name=Aggregated", "User Count!=0", "Requests/s!=0"],
        ..PLAIN
    },
];

impl Format {
    /// The format that the start of a file shows, of those that are no plain table.
    pub fn by_opening(head: &str) -> Option<&'static Self> {
        static OPENINGS: LazyLock<[(Syntax, Regex); 2]> = LazyLock::new(|| {
            let otlp = r#"^[\s\[]*\{\s*"resource(Spans|Metrics|Logs)"\s*:"#;
            [(Syntax::Lines(NGINX), combined!()), (Syntax::Otlp, otlp)]
                .map(|(syntax, opening)| (syntax, Regex::new(opening).expect("it is valid")))
        });
        let head = head.trim_start();
        // Most files are spared the building of the patterns.
        if !head.starts_with(['{', '[']) && !head.lines().next()?.contains("] \"") {
            return None;
        }
        let (syntax, _) = OPENINGS.iter().find(|(_, opening)| opening.is_match(head))?;
        KNOWN.iter().find(|format| format.syntax == *syntax)
    }

    pub fn by_names(header: &Header, head: &str) -> &'static Self {
        let has = |name: &&str| header.position(name).is_some();
        let fits = |format: &&Self| {
            let has_content = match format.content {
                Content::Items { stamps, service, .. } => stamps.iter().any(has) && has(&service),
                Content::LoadTest { concurrency, throughput, .. } => {
                    has(&concurrency) && has(&throughput)
                }
                Content::Spans { .. } | Content::Unknown => false,
            };
            matches!(format.syntax, Syntax::Table | Syntax::Json)
                && has_content
                && format.names.iter().all(has)
                && head.contains(format.mark)
        };
        KNOWN.iter().find(fits).unwrap_or(&TABLE)
    }
}

impl ValueEnum for &'static Format {
    fn value_variants<'a>() -> &'a [Self] {
        static ALL: LazyLock<Vec<&Format>> =
            LazyLock::new(|| KNOWN.iter().chain([&TABLE]).collect());
        &ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name))
    }
}
