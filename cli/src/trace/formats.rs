//! The tools whose files are known. Each entry follows its tool's manual and default settings.

use regex::Regex;

use super::header::Header;
use super::names::Role::{self, Arrival, Concurrency, End, Service, Start, Throughput};

#[derive(Debug)]
pub struct Format {
    /// The value of `--log-format`.
    pub name: &'static str,
    pub title: &'static str,
    pub syntax: Syntax,
    /// A file is of this format if it has columns of exactly these names, and those of `columns`.
    pub names: &'static [&'static str],
    /// Text that the start of the file must hold too, where the names alone are common.
    mark: &'static str,
    /// The first name that the file has is read for each role. With none, names are guessed at.
    pub columns: &'static [(Role, &'static [&'static str])],
    /// That of the service times.
    pub unit: &'static str,
    /// Conditions as `--where` takes them. The file may lack a column that is not in `names`.
    pub filters: &'static [&'static str],
    /// Only spans have this column, which tells apart services. All other formats are timed from
    /// in front of the workers, by a client or a proxy.
    pub owner: Option<&'static str>,
    /// A key that only failed rows have, with any value. The first rows may all lack it.
    pub error_key: Option<&'static str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    /// Delimited or JSON, as the file shows.
    Table,
    Json,
    /// JSON in which each object holds many spans.
    Otlp,
    /// Lines that start with [`COMBINED`].
    Nginx,
}

/// The fields of nginx's `combined`, up to the user agent.
pub const COMBINED: &str = r#"^(?<remote_addr>[^ ]+) [^ ]+ [^\[]+ \[(?<time_local>[^\]]+)\] "(?<request>(?:[^"\\]|\\.)*)" (?<status>[0-9]{3}) (?<body_bytes_sent>[^ ]+) "(?<http_referer>(?:[^"\\]|\\.)*)" "(?<http_user_agent>(?:[^"\\]|\\.)*)""#;
const OTLP: &str = r#"^[ \t\n\[]*\{[ \t\n]*"resource(Spans|Metrics|Logs)""#;

const fn plain(name: &'static str, title: &'static str, unit: &'static str) -> Format {
    let (syntax, owner, error_key) = (Syntax::Table, None, None);
    Format {
        name,
        title,
        syntax,
        names: &[],
        mark: "",
        columns: &[],
        unit,
        filters: &[],
        owner,
        error_key,
    }
}

pub static PATTERN: Format = plain("pattern", "lines of the pattern", "");

/// The last fits any table.
pub static KNOWN: [Format; 10] = [
    Format {
        names: &["label"],
        // The jmeter.properties that ships with it sets sampleresult.timestamp.start.
        columns: &[(Arrival, &["timeStamp"]), (Service, &["elapsed"])],
        // A transaction's row sums up requests that have rows of their own.
        filters: &["responseMessage!~^Number of samples in transaction"],
        ..plain("jmeter", "JMeter's CSV", "ms")
    },
    Format {
        names: &["metric_name"],
        columns: &[(End, &["timestamp"]), (Service, &["metric_value"])],
        filters: &["metric_name=http_req_duration"],
        ..plain("k6-csv", "k6's CSV", "ms")
    },
    Format {
        syntax: Syntax::Json,
        names: &["metric", "type"],
        columns: &[(End, &["data.time"]), (Service, &["data.value"])],
        filters: &["type=Point", "metric=http_req_duration"],
        ..plain("k6-json", "k6's JSON", "ms")
    },
    Format {
        syntax: Syntax::Json,
        names: &["msg"],
        mark: "\"handled request\"",
        columns: &[(End, &["ts"]), (Service, &["duration"])],
        filters: &["msg=handled request"],
        ..plain("caddy", "Caddy's access log", "s")
    },
    Format {
        syntax: Syntax::Nginx,
        columns: &[(End, &["msec", "time_local"]), (Service, &["request_time"])],
        ..plain("nginx", "nginx's combined log with $request_time after it", "s")
    },
    Format {
        columns: &[(End, &["msec", "time_iso8601", "time_local"]), (Service, &["request_time"])],
        ..plain("nginx-json", "a log named after nginx's variables", "s")
    },
    Format {
        syntax: Syntax::Otlp,
        columns: &[(Start, &["startTimeUnixNano"]), (End, &["endTimeUnixNano"])],
        filters: &["kind=SERVER"],
        owner: Some("service.name"),
        ..plain("otlp", "OTLP's JSON", "")
    },
    Format {
        syntax: Syntax::Json,
        names: &["traceId", "id", "kind"],
        columns: &[(Arrival, &["timestamp"]), (Service, &["duration"])],
        filters: &["kind=SERVER"],
        owner: Some("localEndpoint.serviceName"),
        error_key: Some("tags.error"),
        ..plain("zipkin", "Zipkin's JSON", "us")
    },
    Format {
        names: &["Timestamp", "Name"],
        columns: &[(Concurrency, &["User Count"]), (Throughput, &["Requests/s"])],
        // Rows with no users or no rate come before the first measurement, or after the last.
        filters: &["Name=Aggregated", "User Count!=0", "Requests/s!=0"],
        ..plain("locust", "Locust's history", "")
    },
    plain("table", "a table", ""),
];

impl Format {
    /// The format that the start of a file shows, of those that are no plain table.
    pub fn by_opening(head: &str) -> Option<&'static Self> {
        // Most files are spared the building of the patterns.
        let (syntax, opening) = match head.trim_start().lines().next()? {
            line if line.starts_with(['{', '[']) && head.contains("\"resource") => {
                (Syntax::Otlp, OTLP)
            }
            line if line.contains("] \"") => (Syntax::Nginx, COMBINED),
            _ => return None,
        };
        let is_so = Regex::new(opening).expect("it is valid").is_match(head.trim_start());
        KNOWN.iter().find(|format| is_so && format.syntax == syntax)
    }

    pub fn by_names(header: &Header, head: &str) -> &'static Self {
        let has = |name: &&str| header.position(name).is_some();
        let fits = |format: &&Self| {
            matches!(format.syntax, Syntax::Table | Syntax::Json)
                && format.columns.iter().all(|(_, names)| names.iter().any(has))
                && format.names.iter().all(has)
                && head.contains(format.mark)
        };
        KNOWN.iter().find(fits).expect("the last one fits")
    }

    /// The name of its column for a role.
    pub fn column(&self, role: Role, header: &Header) -> Option<&'static str> {
        let (_, names) = self.columns.iter().find(|column| column.0 == role)?;
        names.iter().find(|name| header.position(name).is_some()).or(names.first()).copied()
    }
}
