//! What is ambiguous or wrong gets a message with its cause, line and column.

use std::io::Read;

use pushpace_cli::trace::{self, TraceArgs};

use super::support::{read, reading};

#[track_caller]
fn assert_refused(file: impl AsRef<[u8]>, flags: &str, parts: &[&str]) {
    let shown = String::from_utf8_lossy(file.as_ref()).into_owned();
    let Err(error) = read(file, flags) else { panic!("accepted {shown}") };
    let message = format!("{error:#}");
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}

#[test]
fn a_bad_cell_is_named_with_its_line_and_column() {
    for end in ["\n", "\r\n", "\r"] {
        for cell in ["inf", "#DIV/0!", "####", "about 2", "1.2.3", "0x10", "1e400", "2²", "1:30"] {
            let file = format!("Title\n\narrival_s,service_s\n0,1\n\n{cell},1\n3,1\n");
            assert_refused(file.replace('\n', end), "", &["line 6, column 1 (`arrival_s`)", cell]);
        }
    }
    let rows = |row| format!("arrival_s,service_s\n0,1\n{row}");
    assert_refused(rows(",1\n"), "", &["line 3, column 1", "missing"]);
    assert_refused(rows("1,-1"), "", &["line 3, column 2", "negative"]);
    assert_refused(rows("1,\"1\"2\n"), "", &["line 3, column 2", "closing quote"]);
    assert_refused(rows("1,00:00:61\n"), "", &["line 3, column 2", "not a number"]);
    for date in ["2024-01-05 午後 1:00:00", "5 marraskuu 2024 1:00:00", "Jan 5 10:00:00"] {
        assert_refused(format!("time,service_s\n{date},1\n"), "", &["line 2, column 1", date]);
    }
    assert_refused(rows("1,slow"), "", &["line 3, column 2", "`slow`"]);
    assert_refused(rows("1,1e8\n"), "", &["line 3, column 2", "over a year"]);
    assert_refused(rows("1700000000,1\n"), "", &["line 2 and line 3", "10 years"]);
    assert_refused(rows("1,\u{1b}[2J\n"), "", &["`\\u{1b}[2J`"]);
    assert_refused(
        "start_s,end_s\n0,1\n\n5,4\n",
        "",
        &["line 4, column 2", "ends before it starts"],
    );
}

#[test]
fn what_could_be_read_in_two_ways_names_the_flag() {
    assert_refused(
        "arrival,service_s\n0,1\n",
        "",
        &["line 2, column 1", "no unit", "--arrival-unit"],
    );
    assert_refused("t_s,duration\n0,1\n", "", &["line 2, column 2", "no unit", "--service-unit"]);
    assert_refused("time,service_s\n45246.76,1\n", "", &["line 2, column 1", "--arrival-unit d"]);
    for file in [
        "t_s,service_ms\n0,2\n1,\"1,250\"\n",
        "t_s;service_ms\n0;2\n1;1.250\n",
        "t_s\tservice_ms\n0\t2\n1\t1.250\n",
        "t_s|service_ms\n0|2\n1|1.250\n",
    ] {
        assert_refused(file, "", &["line 3, column 2", "thousands", "--decimal"]);
    }
    let dates = "time,service_s\n01/02/2024 10:00,1\n01/03/2024 10:00,1\n";
    assert_refused(dates, "", &["line 2, column 1", "--date-order"]);
    assert_refused(
        "t_s,service_s,duration_s\n0,1,2\n",
        "",
        &["column 2", "column 3", "--service-column"],
    );
    assert_refused("timestamp,start,end\n", "", &["column 1", "column 2", "--arrival-column"]);
    assert_refused("t_s,service_s\ns,ms\n0,1\n", "", &["line 2, column 2", "--service-unit"]);
}

#[test]
fn a_column_keeps_to_one_convention() {
    let arrivals = |first, second| format!("time;service_s\n{first};1\n{second};1\n");
    for (first, second, cause) in [
        ("1700000000.5", "1700000001,5", "line 2 has a decimal point"),
        ("13/01/2024", "01/14/2024", "line 2 has the day first"),
        ("1700000000", "1700000001000", "not an epoch time like those above"),
        ("2024-01-31 10:00:00Z", "2024-01-31 10:00:01", "no time zone"),
        ("2024-03-31 01:59 CET", "2024-03-31 03:00 CEST", "a date in CET"),
        ("2024-01-31", "1700000000", "line 2 has a date"),
        ("2024-02-28", "2024-02-30", "not a number, or a date"),
        ("23:59:59", "00:00:01", "midnight"),
    ] {
        assert_refused(arrivals(first, second), "", &["line 3, column 1", cause]);
    }
    let mixed = "start,end\n2024-01-31 10:00:00,2024-01-31 11:00:01+01:00\n";
    assert_refused(mixed, "", &["line 2, column 2", "no time zone"]);
}

#[test]
fn broken_rows_are_not_guessed_at() {
    assert_refused("arrival_s,service_s\n0,5,0,25\n", "", &["line 2, column 3", "4 cells"]);
    assert_refused("arrival_s,service_s\n0,1\n2\n3,1\n", "", &["line 3", "ends before column 2"]);
    let notes = |first, second| format!("t_s,service_s,note\n0,1,{first}\n1,1,{second}\n2,1,c\n");
    assert_refused(notes("\"a", "b"), "", &["line 2, column 3", "never closed"]);
    assert_refused(notes("\"a", "\"b"), "", &["line 2, column 3", "closing quote"]);
    let records = |second| format!("{{\"t_s\":0,\"service_s\":1}}\n{second}\n{{\"t_s\":2}}\n");
    assert_refused(records("{\"t_s\":1,}"), "", &["line 2, character 10", "trailing comma"]);
    assert_refused(records("{\"t_s\":1"), "", &["line 2", "never closed"]);
    assert_refused(records("{\"t_s\":1,\"t_s\":2}"), "", &["line 2", "twice"]);
    assert_refused(records("panic at main.rs"), "", &["line 2", "expected a JSON object"]);
}

#[test]
fn a_file_that_is_no_trace_says_what_it_has() {
    assert_refused("", "", &["empty"]);
    assert_refused("arrival_s,service_s\n", "", &["no rows"]);
    assert_refused("arrival_s,service_s\n0,\n1,\n", "", &["column 2", "no values"]);
    assert_refused("arrival_s\n0\n", "", &["service times", "`arrival_s`", "--service-column"]);
    assert_refused("a,b\n0,1\n", "", &["arrivals", "line 1 names `a`, `b`", "--arrival-column"]);
    assert_refused("0,1\n2,3\n", "", &["no header"]);
    assert_refused("t_s,service_s\n0,1\n", "--service-column took", &["no column `took`", "`t_s`"]);
    assert_refused((0..=255).collect::<Vec<u8>>(), "", &["not text"]);
    assert_refused("Dear reader", "", &["found no table"]);
    assert_refused(b"PK\x03\x04....", "", &["Excel workbook", "save it as CSV"]);
}

#[test]
fn an_endless_line_is_refused_at_the_limit() {
    for start in ["arrival_s,service_s\n0,1\n", "\n\n{\"a\":\""] {
        let endless = start.as_bytes().chain(std::io::repeat(b'7'));
        let error = trace::read("log", endless, &TraceArgs::default()).unwrap_err();
        let message = format!("{error:#}");
        assert!(message.contains("line 3") && message.contains("1 MiB"), "{message}");
    }
}

/// Every cut of a file, and every change of one byte to one that means something.
#[test]
fn damaged_files_never_panic() {
    let files = [
        "Title\nid;time;service (ms)\n\"a\";31/01/2024 10:00:00,5 +01:00;1.250,5\nb;1 Feb 24 1:02 PM Z;\n",
        "arrival_s,start_s,end_s\n-1.5e0,1,2 s\n3,,\nTotal,1,2\n",
        "date\ttime\tduration\n2024-01-31\t10:00:00\t1 days 00:00:01.5\n",
        "[{\"ts\":1700000000,\"a\":{\"b\":\"\\\"\"},\"service_s\":1},\n{\"ts\":\"1700000001\"}]",
        r#"{"resourceSpans":[{"scopeSpans":[{"spans":[{"kind":2,"startTimeUnixNano":1,"endTimeUnixNano":"2"}]}]}]}"#,
    ];
    let tolerant =
        ("end_s,service_s\n1,0.5\n1,2\nx\n-3,1\n", "--skip-bad-rows --spread 1s --where 1!=7");
    for (file, flags) in files.map(|file| (file, "")).into_iter().chain([tolerant]) {
        let file = file.as_bytes();
        assert!(read(file, flags).is_ok(), "{:?}", read(file, flags));
        let flags = reading(&Vec::from_iter(flags.split_whitespace())).unwrap();
        for at in 0..file.len() {
            let changed = b"\"\n\r,;.-:e9 {}\\\0\xff"
                .map(|byte| [&file[..at], &[byte], &file[at + 1..]].concat());
            for damaged in changed.iter().map(Vec::as_slice).chain([&file[..at]]) {
                if let Ok(trace) = trace::read("log", damaged, &flags) {
                    assert!(trace.items().is_sorted_by_key(|item| item.arrival));
                    assert!(trace.measured().next().is_some());
                }
            }
        }
    }
}
