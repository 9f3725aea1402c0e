//! Scenarios with a `[dependency]`.

use super::*;

const LOAD: &str = r#"workers = 4
capacity = 64

[[phase]]
items = 1500
arrival = { law = "constant", mean = "5ms" }
service = { law = "constant", mean = "10ms" }

[dependency]
"#;
const OUTAGE: &str = "poison = 0.02\n[[dependency.outage]]\nat = \"2s\"\nlasts = \"90s\"\n";

fn folder_with_dependency(dependency: &str) -> TempDir {
    folder_with("load.toml", format!("{LOAD}{dependency}"))
}

#[test]
fn an_outage_loses_good_items_only_where_each_failure_spends_an_attempt() {
    let folder = folder_with_dependency(OUTAGE);
    for source in ["backlog", "pull"] {
        for (handling, loses) in [("labelled", false), ("breaker", false), ("retry", true)] {
            let line =
                format!("simulate load.toml --policy pace --source {source} --handling {handling}");
            let run = json_in(&folder, &line);
            let [lost, bad] =
                ["good_lost", "bad"].map(|key| at(&run, &format!("/dependency/{key}")));
            assert_eq!((lost > 0.0, lost + bad), (loses, at(&run, "/discarded")), "{line}");
            assert!((15.0..45.0).contains(&bad));
            assert_eq!(at(&run, "/dependency/outage_calls_ratio") > 0.01, loses, "{line}");
        }
    }
}

#[test]
fn compare_runs_the_handlings_that_suit_the_dependency() {
    let quota = "[[dependency.quota]]\nrate = \"3000/min\"\n";
    let expected = [
        (OUTAGE, "labelled breaker retry kill-switch one-at-a-time"),
        (quota, "labelled retry cubic"),
    ];
    for (dependency, handlings) in expected {
        let folder = folder_with_dependency(dependency);
        let rows = json_in(&folder, "compare load.toml --runs 1 --report page.html");
        let names = rows.as_array().unwrap().iter().map(|row| row["handling"].as_str().unwrap());
        assert_eq!(names.collect::<Vec<_>>().join(" "), handlings);
        assert_eq!(at(&rows, "/0/dependency/good_lost"), 0.0);
        let page = std::fs::read_to_string(folder.path().join("page.html")).unwrap();
        assert!(page.contains("class=\"finding\">labelled") && page.contains("<svg"));
    }
}

#[test]
fn several_loads_get_one_verdict_and_one_table_and_the_detail_waits_for_its_flag() {
    let folder = folder_with_dependency("");
    let outage = format!("{LOAD}[[dependency.outage]]\nat = \"2s\"\nlasts = \"90s\"\n");
    std::fs::write(folder.path().join("down.toml"), outage).unwrap();
    let printed =
        |flags: &str| stdout_in(&folder, &format!("compare load.toml down.toml --runs 1 {flags}"));

    let short = printed("--report page.html");
    let lines: Vec<_> = short.lines().collect();
    assert!(lines[0].starts_with("labelled, breaker") && lines[0].ends_with("lose no good item."));
    // Of the 1,500 items, the 1,100 from 2 s on use up their attempts in the outage.
    assert!(lines[1].starts_with("retry loses 73."), "{short}");
    assert!(lines[1].ends_with("of the good items on down.toml, its worst load."), "{short}");
    assert!(lines.len() <= 20 && !short.contains("calls in outages"), "{short}");

    let page = std::fs::read_to_string(folder.path().join("page.html")).unwrap();
    let (opening, folded) = page.split_once("<details>").unwrap();
    assert!(opening.contains(lines[1]) && opening.contains("The charts show down.toml."));
    assert_eq!((opening.matches("<table").count(), folded.matches("<table").count()), (1, 2));

    let long = printed("--detail --handling retry");
    assert!(long.starts_with("retry loses 73.") && long.contains("calls in outages"), "{long}");
}

#[test]
fn a_handling_that_loses_nothing_but_takes_much_longer_is_named() {
    // Three attempts outlast each of these outages, so the handlings differ only in time.
    let folder = folder_with_dependency(
        "outage = [{ at = \"1s\", lasts = \"1s\", every = \"5500ms\", times = 2 }]",
    );
    let mut rows = json_in(&folder, "compare load.toml --runs 1").as_array().unwrap().clone();
    rows.sort_by(|a, b| at(a, "/duration_s").total_cmp(&at(b, "/duration_s")));
    let (quick, slow) = (&rows[0], rows.last().unwrap());
    let factor = at(slow, "/duration_s") / at(quick, "/duration_s");
    let [quick, slow] = [quick, slow].map(|row| row["handling"].as_str().unwrap());

    let printed = stdout_in(&folder, "compare load.toml --runs 1");
    let expected = format!("{slow} takes {factor:.2} times as long as {quick}.");
    assert_eq!(printed.lines().nth(1), Some(expected.as_str()), "{printed}");
}

#[test]
fn a_stated_rate_within_the_quota_draws_no_refusal() {
    let folder =
        folder_with_dependency("rate_limit = 50\n[[dependency.quota]]\nrate = 50\nburst = 2\n");
    let run = json_in(&folder, "simulate load.toml --policy block");
    assert_eq!(at(&run, "/dependency/refused_ratio"), 0.0);
    assert!(at(&run, "/dependency/quota_used_ratio") > 0.99);
}

#[test]
fn a_bad_field_or_flag_is_named() {
    let outage = "[[dependency.outage]]\nat = \"1s\"\nlasts = \"5s\"\n";
    for (dependency, cause) in [
        ("poison = 2".to_owned(), "field `dependency.poison`: expected from 0 to 1"),
        ("rate_limit = nan".to_owned(), "field `dependency.rate_limit`"),
        (format!("{outage}times = 2"), "field `dependency.outage[1].every`: missing"),
        (format!("{outage}times = 2\nevery = \"1s\""), "at least as long as `lasts`"),
        (format!("{outage}tenant = 1"), "needs a phase with `tenants`"),
        ("quota = [{ rate = 1 }, { rate = 2 }]".to_owned(), "later than the last"),
    ] {
        let output =
            run_in(folder_with_dependency(&dependency), "simulate load.toml --policy block");
        assert_fails(&output, 1, cause);
    }
    assert_fails(&run_in(".", "compare study --handling retry"), 2, "needs a scenario with a");
    assert_fails(&run_in(".", "compare dependency --live"), 2, "--live cannot run");
}
