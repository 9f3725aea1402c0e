//! Scenarios with a `[day]`.

use super::*;

const DAY: &str = r#"workers = 2
target = "250ms"
batch = "up-to:100"

[day]
lasts = "10s"
rate = 100
call = { fixed = "10ms", each = "1ms" }
"#;

fn folder_with_day(more: &str) -> TempDir {
    folder_with("day.toml", format!("{DAY}{more}"))
}

#[test]
fn both_consumers_are_timed_from_publishing() {
    let outage = "bad = 0.01\ntrouble = [{ at = \"2s\", lasts = \"3s\", down = true }]";
    for (more, p99, on_time) in [("", 0.01..0.04, 1.0..=1.0), (outage, 2.85..4.5, 0.45..=0.75)] {
        for command in ["simulate", "compare"] {
            let days = json_in(folder_with_day(more), &format!("{command} day.toml"));
            for side in ["pushpace", "plain_loop"] {
                let figure = |key| at(&days, &format!("/0/{side}/{key}"));
                assert!(p99.contains(&figure("p99_s")), "{days}");
                assert!(on_time.contains(&figure("on_time_ratio")), "{days}");
                assert_eq!(
                    (figure("good_lost"), figure("failed_calls") > 0.0),
                    (0.0, more == outage)
                );
            }
        }
    }
}

#[test]
fn the_suite_gives_its_verdict_first() {
    let folder = TempDir::new().unwrap();
    let text = stdout_in(&folder, "compare days --runs 1 --report days.html");
    let verdict = text.lines().next().unwrap();
    assert!(verdict.starts_with("pushpace is ahead of the plain loop on"), "{text}");
    let page = std::fs::read_to_string(folder.path().join("days.html")).unwrap();
    assert_eq!(page.matches("<svg").count(), 7);
}

#[test]
fn what_a_day_cannot_honour_is_refused() {
    for (line, cause) in [
        ("simulate day.toml --policy shed", "--policy does not apply to a [day]"),
        ("compare day.toml --source stall", "--source does not apply"),
        ("compare day.toml --live", "--live does not apply"),
        ("compare day.toml arena/steady", "together with other inputs"),
        ("compare day.toml --workers 5000", "at most 1024 workers"),
        ("plan day.toml", "is for `simulate` and `compare`"),
        ("simulate arena/steady", "--policy is required"),
    ] {
        assert_fails(&run_in(folder_with_day(""), line), 2, cause);
    }
    for (more, cause) in [
        ("hot = 0.2", "line 9, field `day.hot`: needs `keys`"),
        ("bad = 2", "expected from 0 to 1"),
        ("round_trip = \"2h\"", "at most an hour"),
        ("trouble = [{ at = \"1s\", lasts = \"1s\" }]", "expected one of `rate`"),
        ("trouble = [{ at = \"1s\", lasts = \"9s\", rate = 1e9 }]", "more than 5000000 messages"),
    ] {
        assert_fails(&run_in(folder_with_day(more), "simulate day.toml"), 1, cause);
    }
}
