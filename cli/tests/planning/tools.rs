//! The flags that read any other log, and what every output says of the reading.

use pushpace::sim::{Law, Phase};

use super::support::{
    Shell, assert_near, clean, drawn, has_warning, log, millis, ms, read, read_with, refusal,
    sorted,
};

#[test]
fn a_filter_or_a_pattern_gives_the_clean_items() {
    let cases: [(&str, &[&str]); 6] = [
        ("app-two-lines.jsonl", &["--where", "msg=request done", "--end-column", "time"]),
        ("app-two-lines.jsonl", &["--where", "duration_ms!=", "--end-column", "time"]),
        (
            "app-two-lines.jsonl",
            &["--where", "msg!~start", "--where", "msg~^req", "--end-column=1"],
        ),
        ("gatling-simulation.log", &["--where=1=REQUEST", "--start-column=4", "--end-column=5"]),
        ("logfmt.log", &["--pattern", r"time=(?<end>\S+).* duration=(?<service>\S+)"]),
        (
            "haproxy.log",
            &["--pattern", r"\[(?<arrival>\d+/\S+)\] (\S+ ){2}\S+/(?<service_ms>\d+) "],
        ),
    ];
    for (file, flags) in cases {
        let trace = read_with(log(file), flags).unwrap();
        assert_eq!((sorted(&trace), trace.read_as.warnings.len()), (clean(), 0), "{flags:?}");
    }
}

#[test]
fn a_filter_or_a_pattern_that_is_wrong_says_why() {
    for (flags, cause) in [
        ("--where service_ms", "expected COLUMN=TEXT"),
        ("--where service_ms~(", "unclosed group"),
        ("--where kind=a", "no column `kind`"),
        ("--where service_ms=7", "none of the 20 rows has service_ms=7"),
        (r"--pattern (\d+)", "name its groups"),
        (r"--pattern (?<end_s>x)(?<service_s>y)", "no line matches"),
    ] {
        let message = refusal(log("clean.csv"), flags);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_stamp_named_as_the_end_is_counted_back_from() {
    let trace = read(log("end-stamped.csv"), "--end-column timestamp").unwrap();
    assert_eq!(millis(&trace), [(0.0, 120.0), (250.0, 700.0), (1288.0, 45.0)]);
}

#[test]
fn a_bad_row_stops_the_file_unless_the_user_asks() {
    // A mark inside a quoted cell must not be taken for the separator.
    let file = log("alb.log").replace("curl/8.0", "Mozilla/5.0 (X11; Linux x86_64) 5");
    let flags = "--end-column 2 --service-column 7 --service-unit s";
    assert!(refusal(&file, flags).contains("line 10, column 7: `-1` is negative. To leave"));
    let trace = read(&file, &format!("{flags} --skip-bad-rows")).unwrap();
    assert!(has_warning(&trace, "line 10") && has_warning(&trace, "1 of 20"));
    assert!(trace.items().len() == 19 && sorted(&trace).iter().all(|item| clean().contains(item)));
}

#[test]
fn every_kind_of_bad_row_is_skipped_alone() {
    let csv = ["x,3", "2,x", "2", "2,3,4", "\"2\"x,3", "2,1"]
        .map(|bad| format!("start_s,end_s\n0,1\n{bad}\n5,7\n"));
    let json = [
        "panic",
        r#"{"start_s":2,"e"#,
        r#"{"start_s":2,}"#,
        r#"{"end_s":2,"end_s":3}"#,
        r#"{"end_s":3}"#,
    ]
    .map(|bad| format!("{{\"start_s\":0,\"end_s\":1}}\n{bad}\n{{\"start_s\":5,\"end_s\":7}}\n"));
    for file in csv.iter().chain(&json) {
        assert!(read(file, "").is_err(), "{file}");
        let trace = read(file, "--skip-bad-rows").unwrap();
        assert_eq!(millis(&trace), [(0.0, 1000.0), (5000.0, 2000.0)], "{file}");
        assert_eq!(trace.read_as.skipped_rows, 1, "{file}");
    }
    assert!(refusal("t_s,duration\n0,1\n1,1\n", "--skip-bad-rows").contains("has no unit"));
    // This quote swallows a good row, which a count of 1 would hide.
    let swallowing = "t_s,service_s,note\n0,1,\"a\n1,1,b\n2,1,\"c\n3,1,d\n";
    assert!(refusal(swallowing, "--skip-bad-rows").contains("closing quote"));
    let test = Shell::with("l.csv", "users,rps\n1,10\n3,-\n2,20\n4,40\n")
        .json("fit l.csv --skip-bad-rows");
    assert_near(&test["fits"][0]["lambda"], 10.0, 1e-6);
}

#[test]
fn several_files_are_one_trace() {
    let whole = log("caddy.jsonl");
    let (older, newer) = whole.split_at(whole.match_indices('\n').nth(11).unwrap().0 + 1);
    let shell = Shell::with("all", &whole).and("a", newer).and("b", older).and("empty", "");
    let run = "--policy block --workers 2";
    let expected = shell.json(&format!("simulate all {run}"));
    let merged = shell.json(&format!("simulate a empty b {run}"));
    assert_eq!(
        (&merged["system_s"], &merged["read_as"]["rows"]),
        (&expected["system_s"], &20.into())
    );
    let compared = shell.json(&format!("compare a b --merge {run} --source backlog"));
    assert_eq!(compared[0]["system_s"], expected["system_s"]);
    assert_eq!(shell.json("plan a b --target 1s")["items"], 20);
    assert_eq!(shell.json("fit a b")["read_as"]["files"].to_string(), r#"["a","b"]"#);

    let shell = shell
        .and("k", log("k6.json"))
        .and("c", log("clean.csv"))
        .and("d", log("clean.csv") + "5,\n");
    shell.assert_fails("fit a ./a", 2, "given twice");
    shell.assert_fails("fit a k", 1, "k: this is k6's JSON");
    shell.assert_fails("plan a arena/swing --target 1s", 2, "is no trace");
    let warnings = shell.run("fit c d").stderr;
    assert!(warnings.contains("from one moment") && warnings.contains("d, line 22"), "{warnings}");
}

#[test]
fn spreading_undoes_the_bursts_that_rounding_fakes() {
    let fine = drawn([Phase::new(6000, Law::exponential(ms(10)), Law::exponential(ms(30)))]);
    let rows = fine.lines().skip(1).filter_map(|line| line.split_once(','));
    let rows = rows.map(|(at, took)| format!("{},{took}\n", &at[..at.len() - 10]));
    let coarse = format!("arrival_s,service_s\n{}", rows.collect::<String>());
    let shell = Shell::with("fine", &fine).and("coarse", &coarse);
    let workers = |input: &str| {
        shell.json(&format!("plan {input} --target 250ms"))["workers"].as_u64().unwrap()
    };
    assert!(workers("coarse") > 3 * workers("fine"));
    assert_eq!(workers("coarse --spread 1s"), workers("fine"));
    assert_near(&shell.json("fit coarse --spread 1s")["gap_s"]["scv"], 1.0, 0.1);

    let (rounded, spread) = (read(&coarse, "").unwrap(), read(&coarse, "--spread 1s").unwrap());
    for (before, after) in millis(&rounded).into_iter().zip(millis(&spread)) {
        assert!((0.0..=1000.0).contains(&(after.0 - before.0)) && after.1 == before.1);
    }
    assert!(refusal(&fine, "--spread 1s").contains("not rounded"));
    let bursts = &shell.json("fit coarse")["burstiness"];
    assert_eq!((&bursts["verdict"], &bursts["coarse_step_s"]), (&"random".into(), &1.0.into()));
}

#[test]
fn every_output_says_how_the_file_was_read() {
    let name = "a\n<b>.jsonl";
    let shell = Shell::with(name, log("caddy.jsonl")).and("h.csv", log("locust_stats_history.csv"));
    let caddy =
        ["ends from `ts` (epoch s) and service times from `duration` (s)", "includes waiting"];
    for (command, input, [how, warning]) in [
        ("fit", name, caddy),
        ("plan --target 1s", name, caddy),
        ("simulate --policy block", name, caddy),
        ("compare --workers 2", name, caddy),
        ("fit", "h.csv", ["concurrency from `User Count`", "averages its rate"]),
    ] {
        let line = format!("{command} {input} --report r.html");
        let outcome = shell.run(&line);
        for text in [&outcome.stdout, &shell.file("r.html")] {
            assert!(text.contains(how) && text.contains(warning), "{line}: {text}");
        }
        for text in [&outcome.stdout, &outcome.stderr, &shell.file("r.html")] {
            assert!(!text.contains("a\n<b>") && !text.contains("a\n&lt;"), "{line}: {text}");
        }
        for format in ["json", "csv"] {
            let text = shell.text(&format!("{command} {input} --format {format}"));
            assert!(text.contains("read_as") && text.contains(warning), "{line}: {text}");
        }
    }
    let shell = Shell::with("a\nb.csv", "no table").and("a\nb.toml", "workers =");
    for line in [
        "fit a\nb.csv",
        "fit a\nb",
        "plan a\nb",
        "plan a\nb.toml",
        "model markov a\nb",
        "compare --report a\nb.csv",
    ] {
        let errors = shell.run(line).stderr;
        assert!(errors.contains(r"a\nb") && !errors.contains("a\nb"), "{errors}");
    }
}
