//! A stand-in for a service's metrics endpoint.

use std::fmt::Display;
use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread;

pub enum Answer {
    Http(String),
    HangUp,
    Silence,
}

impl Answer {
    pub fn page(body: impl Display) -> Self {
        let length = body.to_string().len();
        Self::Http(format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n{body}"))
    }

    pub fn head(status: &str) -> Self {
        Self::Http(format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\n\r\n"))
    }
}

/// Gives one answer to each connection in turn, and returns its address.
pub fn serve<const N: usize>(answers: [Answer; N]) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for answer in answers {
            let (mut stream, _) = listener.accept().unwrap();
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
            match answer {
                Answer::Http(text) => stream.write_all(text.as_bytes()).unwrap(),
                Answer::HangUp => {}
                Answer::Silence => drop(io::copy(&mut stream, &mut io::sink())),
            }
        }
        // The port stays ours until the tests end, so that no test can reach a stranger.
        listener.incoming().for_each(drop);
    });
    address
}

/// A saturated buffer that has shed a tenth of what it was offered, and expired a twentieth.
pub fn buffer(name: &str, offered: u64) -> String {
    let series = [
        ("open_buffers", r#",policy="shed""#, 1.0),
        ("state", r#",state="healthy""#, 0.0),
        ("state", r#",state="saturated""#, 1.0),
        ("state", r#",state="stalled""#, 0.0),
        ("offered_total", "", offered as f64),
        ("discarded_total", r#",reason="shed""#, (offered / 10) as f64),
        ("discarded_total", r#",reason="max_wait""#, (offered / 20) as f64),
        ("returned_total", r#",reason="full""#, 0.0),
        ("headroom_ratio", "", -0.5),
        ("time_until_full_seconds", "", 1e9),
        ("predicted_system_time_seconds", r#",model="next_item",percentile="p99""#, 0.25),
        ("predicted_system_time_seconds", r#",model="textbook",percentile="p99""#, 9.0),
        ("observed_system_time_seconds", r#",percentile="p99""#, 0.2),
    ];
    let line = |(metric, labels, value)| {
        format!("pushpace_{metric}{{buffer=\"{name}\"{labels}}} {value}\n")
    };
    series.map(line).concat()
}
