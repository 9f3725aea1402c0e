//! `compare`.

use super::*;

fn row<'a>(rows: &'a Value, policy: &str, source: &str) -> &'a Value {
    let is_it = |row: &&Value| row["policy"] == policy && row["source"] == source;
    rows.as_array().unwrap().iter().find(is_it).unwrap()
}

#[test]
fn with_no_arguments_it_runs_the_study() {
    let rows = json("compare");
    assert_eq!(rows.as_array().unwrap().len(), 7 * 3 * 2);
    assert_eq!((&rows[0]["scenario"], at(&rows, "/0/runs")), (&"study/case-1".into(), 50.0));
    assert!(at(&rows, "/0/ci95/system_s/mean") > 0.0);
    // Delay moves the waiting, and does not remove it.
    let case_6: Value = rows.as_array().unwrap()[30..36].into();
    let (block, dirp) = (row(&case_6, "block", "stall"), row(&case_6, "dirp", "stall"));
    assert!((at(dirp, "/system_s/mean") - 0.47).abs() < 0.01);
    for time in [at(block, "/system_s/mean"), at(dirp, "/end_to_end_s/mean")] {
        assert!((time - 1.57).abs() < 0.01);
    }
}

#[test]
fn a_row_is_the_mean_of_simulations() {
    let rows = json("compare study/case-2 --policy dirp --runs 2 --seed 5");
    let one = |seed| {
        at(&json(&format!("simulate study/case-2 --policy dirp --seed {seed}")), "/duration_s")
    };
    let mean = at(row(&rows, "dirp", "backlog"), "/duration_s");
    assert!((mean - (one(5) + one(6)) / 2.0).abs() < 1e-9);
}

#[test]
fn every_rival_controls_an_overload_and_the_best_holds_the_target() {
    let folder = folder_with("a.toml", SCENARIO.replace("100\n", "600\n"));
    let rows = json_in(&folder, "compare a.toml --capacity 1024 --runs 1 --source stall");
    let uncontrolled = at(row(&rows, "reject", "stall"), "/system_s/mean");
    let rivals = rows.as_array().unwrap().iter().filter(|row| !row["tuning"].is_null());
    assert_eq!(rivals.clone().count(), 14);
    for rival in rivals {
        assert!(at(rival, "/system_s/mean") < uncontrolled / 4.0, "{rival}");
        assert!(at(rival, "/throughput_per_s") > 15.0, "{rival}");
    }
    // Six wait for 300 ms, which leaves just the time for their service.
    let best = row(&rows, "best-reject", "stall");
    assert_eq!((&best["tuning"], &best["holds_target"]), (&"capacity 6".into(), &true.into()));
}

#[test]
fn the_report_stands_alone_and_has_its_charts() {
    let folder = folder_with("a.toml", SCENARIO);
    let inputs = "study/case-1 study/case-2 study/case-6 a.toml";
    stdout_in(&folder, &format!("compare {inputs} --runs 2 --report r.html"));
    let page = std::fs::read_to_string(folder.path().join("r.html")).unwrap();
    let titles = [
        "service 304 ms",
        "as the load varies",
        "run by run",
        "item by item",
        "latency against on-time work",
        "guessed capacity",
        "Predicted and observed",
    ];
    for title in titles {
        assert!(page.contains(title), "{title}");
    }
    assert!(!page.contains("src=") && !page.contains("href=\"http") && !page.contains("NaN"));
}

#[test]
fn a_live_run_handles_the_same_items() {
    let folder = folder_with("a.toml", SCENARIO);
    let rows = json_in(&folder, "compare a.toml --policy block --source backlog --live --speed 20");
    assert_eq!((&rows[0]["live"], &rows[1]["live"]), (&false.into(), &true.into()));
    assert!((at(&rows, "/0/duration_s") - 5.05).abs() < 1e-6);
    assert_eq!(at(&rows, "/1/completed"), 100.0);
    // A real sleep is never short.
    assert!(at(&rows, "/1/duration_s") >= 5.05 && at(&rows, "/1/service_s/mean") >= 0.1);
}

#[test]
fn what_cannot_be_done_is_refused_before_any_work() {
    let folder = folder_with("a.toml", SCENARIO.replace("100\n", "90000000\n"));
    let refusals = [
        ("a.toml --runs 10000", 2, "the limit is"),
        ("a.toml --runs 0", 2, "--runs"),
        ("a.toml --live", 2, "at most"),
        ("a.toml --report a.toml", 2, "overwrite"),
        ("a.toml --report missing/r.html", 1, "cannot write the report"),
        ("arena --live --speed 0.001", 2, "raise --speed"),
        ("study --policy vegas", 2, "needs a target"),
    ];
    for (arguments, code, cause) in refusals {
        assert_fails(&run_in(&folder, &format!("compare {arguments}")), code, cause);
    }
}

#[test]
fn the_verdict_comes_first_and_follows_from_the_figures() {
    let folder = folder_with("a.toml", SCENARIO);
    let compare = |flags: &str| stdout_in(&folder, &format!("compare a.toml --runs 1 {flags}"));
    // Four waiting items are on time, and forty are not.
    let both = compare("--policy block,reject");
    assert!(
        both.starts_with("block and reject hold the target of p99 within 400ms (system time).")
    );
    assert!(both.contains("block loses nothing, but items wait at the sender"), "{both}");
    assert!(both.contains("the standard blocking policy"), "{both}");
    let one = compare("--policy block,best-reject --capacity 40");
    assert!(one.starts_with("best-reject holds the target") && one.contains("; block misses it."));
    assert!(compare("--policy block --capacity 40").starts_with("No policy here holds"));
    assert!(!both.contains("on time (system)"));
    assert!(compare("--policy block,reject --detail").contains("on time (system)"));
}

#[test]
fn a_verdict_names_rivals_that_its_table_shows() {
    let folder = folder_with("a.toml", SCENARIO);
    let text = stdout_in(&folder, "compare a.toml --runs 1 --capacity 40");
    let verdict = text.lines().find(|line| line.contains("shed finishes")).unwrap();
    let on_time = |name: &str| -> f64 {
        let row = text.lines().find(|line| line.starts_with(&format!("{name}  "))).unwrap();
        row.rsplit(' ').next().unwrap().trim_end_matches('%').parse().unwrap()
    };
    let clauses: Vec<_> = verdict.split(", and ").collect();
    assert!(clauses.len() == 2 && clauses[0].ends_with("that rejects (best-reject)"), "{verdict}");
    for clause in clauses {
        let share = clause.split('%').next().unwrap().rsplit(' ').next().unwrap();
        let rival = clause.split(['(', ')']).nth(1).unwrap();
        let in_table = 100.0 * on_time("shed") / on_time(rival);
        assert!((share.parse::<f64>().unwrap() - in_table).abs() < 1.0, "{text}");
    }
}

#[test]
fn a_report_of_the_study_and_more_opens_on_sbp_against_dirp() {
    let folder = folder_with("a.toml", SCENARIO);
    let text = stdout_in(&folder, "compare study/case-6 a.toml --runs 1 --report r.html");
    let page = std::fs::read_to_string(folder.path().join("r.html")).unwrap();
    let opening = page.split("<table").next().unwrap();
    let source = text.lines().find(|line| line.contains("keeps a backlog, dirp")).unwrap();
    for part in ["(SBP, or block) against DIRP", "finding\">Against block, dirp", "<svg", source] {
        assert!(opening.contains(part), "{part}");
    }
}

#[test]
fn many_loads_share_one_table() {
    let text = stdout_in(".", "compare --runs 2");
    assert!(text.starts_with("Against block, pace ") && text.lines().count() < 25, "{text}");
    assert_eq!(text.lines().filter(|line| line.starts_with("study/case-")).count(), 7);
    assert!(text.contains("delay-input-rate policy"), "{text}");
}

#[test]
fn a_report_opens_with_its_finding_and_a_chart() {
    let folder = folder_with("a.toml", SCENARIO);
    let commands = [
        ("compare a.toml --runs 1 --policy shed,best-reject", "guessed capacity"),
        ("compare a.toml --runs 1 --policy block", "latency against on-time work"),
        ("simulate a.toml --policy reject", "Losses through the run"),
    ];
    for (command, chart) in commands {
        let text = stdout_in(&folder, &format!("{command} --report r.html"));
        let page = std::fs::read_to_string(folder.path().join("r.html")).unwrap();
        let opening = page.split("<table").next().unwrap();
        assert!(opening.contains(text.lines().next().unwrap()), "{command}");
        assert!(opening.find("<p class=\"finding") < opening.find("<figure>"), "{command}");
        assert!(opening.contains(chart) && !opening.contains("<details>"), "{command}");
    }
}
