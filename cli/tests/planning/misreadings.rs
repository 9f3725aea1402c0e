//! Logs that invite a wrong result: several times in a line, rows inside rows, and failures.

use super::support::{Shell, assert_near, has_warning, log, millis, read, read_with, refusal};

fn shell(file: &str) -> Shell {
    Shell::with("log", log(file))
}

fn nginx(second: u32, status: u32, after: &str) -> String {
    format!(
        "::1 - - [01/Jun/2024:12:00:0{second} +0000] \"GET /\" {status} 5 \"-\" \"-\" {after}\n"
    )
}

#[test]
fn files_give_their_items_rate_and_service_time() {
    for (file, flags, items, rate, service) in [
        ("nginx-labelled.log", "", 8, 3.5, 0.5),
        ("nginx-connect-first.log", "--service-column 9", 8, 3.5, 0.5),
        ("nginx-msec.log", "", 8, 4.0, 0.5),
        ("jmeter-subresults.jtl", "", 5, 4.0, 0.3),
        ("start-and-time.jsonl", "--start-column StartUTC --service-unit ns", 3, 4.0 / 3.0, 0.2),
        ("iis.log", "--service-unit ms", 3, 2.0 / 3.0, 0.25),
    ] {
        let fit = shell(file).json(&format!("fit log {flags}"));
        assert_eq!(fit["items"], items, "{file}");
        assert_near(&fit["arrival_rate_per_s"], rate, 1e-9);
        assert_near(&fit["service_s"]["mean"], service, 1e-9);
    }
    assert_eq!(shell("nginx-msec.log").json("plan log --target 600ms")["workers"], 3);
}

#[test]
fn the_request_time_is_labelled_or_spans_the_others() {
    let message = refusal(log("nginx-connect-first.log"), "");
    for part in ["column 8 (`0.001`)", "column 9 (`0.500`)", "--service-column"] {
        assert!(message.contains(part), "{message}");
    }
    for after in [
        "uct:0.001 rt:0.250",
        "urt=0.100, 0.140 rt=0.250",
        "uht=\"-\", request-time=\"0.250\"",
        "1717243200.500 0.250 0.251",
        "192.0.2.1, 192.0.2.2 0.250 0.100 : 0.100",
    ] {
        assert_eq!(millis(&read(nginx(0, 200, after), "").unwrap()), [(0.0, 250.0)], "{after}");
    }
    // A request that reached no upstream has only one time, and must not settle the question.
    let file = nginx(0, 200, "- 0.002") + &nginx(1, 200, "0.001 0.500");
    assert!(refusal(file, "").contains("could be $request_time"));
    for after in ["connect: 0.001", "0.001 urt=0.500"] {
        assert!(refusal(nginx(0, 200, after), "").contains("--service-column"), "{after}");
    }
}

#[test]
fn a_subresult_lies_inside_its_parent_on_the_same_thread() {
    let rows = [
        (0, 100, "step", "a"),
        (0, 40, "step-0", "a"),
        (10, 20, "step-0-0", "a"),
        (50, 52, "https://shop.example/a.css", "a"),
        (20, 30, "step-1", "b"),
        (100, 3, "step-1", "a"),
        (110, 50, "step-2", "a"),
        (110, 50, "step-2-0", "a"),
    ];
    let mut lines = rows
        .map(|(at, took, label, thread)| format!("1717243200{at:03},{took},{label},{thread}\n"));
    for _ in 0..2 {
        let trace =
            read(format!("timeStamp,elapsed,label,threadName\n{}", lines.concat()), "").unwrap();
        assert_eq!(millis(&trace), [(0.0, 100.0), (20.0, 30.0), (100.0, 3.0), (110.0, 50.0)]);
        assert_eq!((trace.read_as.rows, trace.read_as.filtered_rows), (4, 4));
        lines.reverse();
    }
}

#[test]
fn failures_are_arrivals_that_still_need_serving() {
    let shell = shell("jmeter-failures.jtl");
    assert!(shell.text("plan log --target 500ms").contains("75.0% of the items failed"));
    let plan = shell.json("plan log --target 500ms");
    assert_eq!((&plan["workers"], &plan["read_as"]["failed_rows"]), (&4.into(), &9.into()));
    assert!(refusal(log("jmeter-failures.jtl"), "--where success=false").contains("100% of the"));
    let as_they_are = read(log("jmeter-failures.jtl"), "--failed responseCode=504").unwrap();
    assert_eq!((millis(&as_they_are)[1].1, as_they_are.read_as.failed_rows), (2.0, 0));
}

/// In each file 250 requests succeed in 400 ms, and then one fails in 2 ms, a second after the last.
#[test]
fn every_format_shows_its_failures() {
    let otlp = r#"{"resourceSpans":[{"scopeSpans":[{"spans":[{"kind":2,"startTimeUnixNano":"START000000","endTimeUnixNano":"END000000"MARK}]}]}]}"#;
    let zipkin =
        r#"{"traceId":"1","id":"1","kind":"SERVER","timestamp":START000,"duration":TOOK000MARK}"#;
    let k6 = r#"{"type":"Point","metric":"http_req_duration","data":{"time":END,"value":TOOK,"tags":{"expected_response":"MARK"}}}"#;
    let combined = nginx(0, 999, "SECONDS END_S").replace("999", "MARK");
    for (header, row, [good, bad], flags) in [
        (
            "metric_name,timestamp,metric_value,expected_response",
            "http_req_duration,END,TOOK,MARK",
            ["true", "false"],
            "",
        ),
        ("timeStamp,elapsed,label,success", "START,TOOK,a,MARK", ["TRUE", "FALSE"], ""),
        ("", k6, ["true", "false"], ""),
        (
            "",
            r#"{"ts":END,"msg":"handled request","duration":SECONDS,"status":MARK}"#,
            ["404", "502"],
            "",
        ),
        ("", &combined, ["200", "499"], ""),
        ("", r#"{"msec":END_S,"request_time":SECONDS,"status":"MARK"}"#, ["304", "429"], ""),
        ("", otlp, ["", r#","status":{"code":2}"#], ""),
        ("", otlp, [r#","status":{}"#, r#","status":{"code":"STATUS_CODE_ERROR"}"#], ""),
        ("", zipkin, ["", r#","tags":{"error":""}"#], ""),
        ("arrival,service_ms,Status Code", "START,TOOK,MARK", ["0", "503"], ""),
        ("arrival,service_ms,result", "START,TOOK,MARK", ["fine", "bad"], "--failed=result!=fine"),
    ] {
        let rows = (0..=250_u64).map(|second| {
            let (took, mark) = if second < 250 { (400, good) } else { (2, bad) };
            let start = (1_717_243_200 + second) * 1000;
            let row = row.replace("END_S", &format!("{}.{took:03}", start / 1000));
            let row = row
                .replace("START", &start.to_string())
                .replace("END", &(start + took).to_string());
            row.replace("SECONDS", &format!("0.{took:03}"))
                .replace("TOOK", &took.to_string())
                .replace("MARK", mark)
                + "\n"
        });
        let trace = read(format!("{header}\n{}", rows.collect::<String>()), flags).unwrap();
        assert_eq!(
            (millis(&trace)[250], trace.measured().count()),
            ((250_000.0, 400.0), 250),
            "{row}"
        );
        assert!(has_warning(&trace, "of the items failed"), "{row}");
    }
}

#[test]
fn a_load_tests_failures_are_no_throughput() {
    let expected = &shell("locust-successes-only.csv").json("fit log")["fits"];
    assert_eq!(&shell("locust-failures.csv").json("fit log")["fits"], expected);
    let table = "users,rps,Error %\n1,100,0.00%\n2,196,\n4,370,0\n8,600,50.00%\n16,400,75%\n";
    assert_eq!(&Shell::with("log", table).json("fit log")["fits"], expected);
    let unclear = Shell::with("log", table.replace("Error %", "errors").replace('%', ""));
    assert!(unclear.run("fit log").stderr.contains("count as work done"));
}

#[test]
fn a_refusal_names_all_that_is_missing_and_a_fitting_unit() {
    for (file, parts) in [
        (&*log("start-and-time.jsonl"), &["--start-column", "--service-unit ns"][..]),
        ("a,b\n0,1\n", &["--arrival-column", "--service-column"]),
        ("a,duration\n0,0.25\n", &["--arrival-column", "--service-unit s"]),
        ("arrival,duration\n0,250000\n40,0\n", &["--arrival-unit ms", "--service-unit us"]),
        (
            "time;duration\n01/02/2024;1.250\n01/03/2024;2\n",
            &["--date-order", "--service-unit", "--decimal"],
        ),
    ] {
        let message = refusal(file, "");
        assert!(parts.iter().all(|part| message.contains(part)), "{message}");
        assert!(!message.contains("--service-unit ms") || parts.len() == 3, "{message}");
    }
    let message = Shell::with("l", "a,b,c\n1,2,3\n").run("fit l --group-column c").stderr;
    assert!(message.contains("--concurrency-column") && message.contains("--throughput-column"));
}

#[test]
fn a_log_of_iis_has_directives_and_marks_in_its_cells() {
    let head = "#Software: IIS 10.0\n#Date: 2024-06-01 12:00:00\n#Fields: date time cs(User-Agent) time-taken\n";
    let row = |second| format!("2024-06-01 12:00:0{second} Mozilla/5.0+(NT+10.0;+x64,+1) 200\n");
    let trace = read_with([head, &row(1), head, &row(3)].concat(), &["--service-unit=ms"]).unwrap();
    assert_eq!(millis(&trace), [(0.0, 200.0), (2000.0, 200.0)]);
}

#[test]
fn skipping_a_bad_object_never_takes_its_neighbours_along() {
    let array = r#"[{"t_s":0,"service_s":1},{"t_s":1,},{"t_s":2,"service_s":1}]"#;
    assert!(refusal(array, "--skip-bad-rows").contains("not valid JSON"));
    let trace = read(array.replace(",{", ",\n{"), "--skip-bad-rows").unwrap();
    assert_eq!((trace.items().len(), trace.read_as.skipped_rows), (2, 1));
}

#[test]
fn rows_are_whole_across_the_edges_of_what_is_read_at_once() {
    let note = "é".repeat(3_333);
    let csv = (0..500).map(|at| format!("{at},\"{note}\r\n\",0.25\r\n")).collect::<String>();
    let json = (0..500).map(|at| format!(r#"{{"t_s":{at},"a":"{note}","service_s":0.25}},"#));
    for file in [format!("t_s,a,service_s\r\n{csv}"), format!("[{}]", json.collect::<String>())] {
        let expected: Vec<_> = (0..500).map(|at| (f64::from(at) * 1e3, 250.0)).collect();
        assert_eq!(millis(&read(file, "").unwrap()), expected);
    }
}
