use std::time::Duration;

use pushpace_cli::duration::{exact, parse, parse_positive};

#[test]
fn reads_the_usual_spellings() {
    for text in ["250ms", "250 ms", "0.25s", ".25s", "250000us", "250000µs", " 250MS "] {
        assert_eq!(parse(text), Ok(Duration::from_millis(250)), "{text}");
    }
    assert_eq!(parse("2m 30s"), Ok(Duration::from_secs(150)));
    for text in ["1.5d", "1d 12h", "1 day, 12:00:00", "1.5 days"] {
        assert_eq!(parse(text), Ok(Duration::from_secs(129_600)), "{text}");
    }
    assert_eq!(parse("0"), Ok(Duration::ZERO));
}

#[test]
fn refuses_what_it_would_have_to_guess() {
    for text in [
        "250",
        "1,500ms",
        "",
        "-1s",
        "-1d",
        "1d 12",
        "fast",
        "NaN",
        "1e400s",
        "99999999999999999999h",
    ] {
        assert!(parse(text).is_err(), "{text}");
    }
    assert!(parse_positive("0s").is_err());
}

#[test]
fn exact_text_reads_back() {
    for nanos in [0, 1, 1_250, 2_778_000, 1_000_000_001, 86_400_000_000_000] {
        let duration = Duration::from_nanos(nanos);
        assert_eq!(parse(&exact(duration)), Ok(duration));
    }
}
