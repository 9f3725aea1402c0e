//! Every accepted form of a trace gives the clean file's items, with no warning.

use std::io::Write;

use super::support::{millis, read, refusal};

const CLEAN: &str = "arrival_s,service_s\n0,0.25\n1.5,1.25\n1200.125,2\n";
const ITEMS: [(f64, f64); 3] = [(0.0, 250.0), (1500.0, 1250.0), (1_200_125.0, 2000.0)];

#[track_caller]
fn assert_clean(file: impl AsRef<[u8]>, flags: &str) {
    let shown = String::from_utf8_lossy(file.as_ref()).into_owned();
    let trace = read(file, flags).unwrap_or_else(|error| panic!("{error:#}\n{shown}"));
    assert_eq!(millis(&trace), ITEMS, "{shown}");
    assert_eq!(trace.read_as.warnings, [""; 0], "{shown}");
}

fn with_arrivals(name: &str, [a, b, c]: [&str; 3]) -> String {
    format!("{name}\tservice_s\n{a}\t0.25\n{b}\t1.25\n{c}\t2\n")
}

fn with_services(name: &str, [a, b, c]: [&str; 3]) -> String {
    format!("arrival_s\t{name}\n0\t{a}\n1.5\t{b}\n1200.125\t{c}\n")
}

#[test]
fn line_ends_and_empty_rows() {
    for end in ["\n", "\r\n", "\r", "\r\r\n", "\n\n", "\n   \n", "\n,\n", ",\n"] {
        assert_clean(CLEAN.replace('\n', end), "");
    }
    assert_clean(CLEAN.trim_end(), "");
    assert_clean(CLEAN.replacen('\n', "\r\n", 2), "");
}

#[test]
fn encodings_and_compression() {
    let units = |mark: &str| format!("{mark}{CLEAN}").encode_utf16().collect::<Vec<_>>();
    assert_clean(format!("\u{feff}{CLEAN}"), "");
    for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        let wide = |mark| units(mark).into_iter().flat_map(bytes).collect::<Vec<_>>();
        assert_clean(wide("\u{feff}"), "");
        assert!(refusal(wide(""), "").contains("save it as UTF-8"));
    }
    // Windows-1252 does no harm in a column that is not read, but a lost µ would change a unit.
    assert_clean(b"arrival_s,service_s,caf\xe9\n0,0.25,\xe9\n1.5,1.25,\n1200.125,2,\n", "");
    let micros = b"arrival_s,service (\xb5s)\n0,250000\n1.5,1250000\n1200.125,2000000\n";
    assert!(refusal(micros, "").contains("not UTF-8"));
    assert_clean(micros, "--service-unit us");
    assert!(read(b"{\"t_s\":0,\"service_s\":1,\"note\":\"\xe9\"}", "").is_ok());
    assert_clean(format!("{}{CLEAN}{}", "\0".repeat(9), "\0".repeat(9)), "");
    let routes = b"t_s,service_s,route\n0,1,\xe9\n";
    assert!(refusal(routes, "--where route!=é").contains("not UTF-8"));
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(CLEAN.as_bytes()).unwrap();
    assert_clean(gzip.finish().unwrap(), "");
}

#[test]
fn delimiters_and_quotes() {
    for delimiter in [";", "\t", "|", " ", "   ", ", ", " ; "] {
        assert_clean(CLEAN.replace(',', delimiter), "");
    }
    assert_clean("\"arrival_s\", \"service_s\"\n\"0\", \"0.25\"\n1.5,1.25\n\"1200.125\",2\n", "");
    assert_clean(
        "| arrival_s | service_s |\n|---|--:|\n| 0 | 0.25 |\n|1.5|1.25|\n|1200.125|2|\n",
        "",
    );
    assert_clean(
        "note,arrival_s,service_s\n\"a,\n\"\"b\"\"\",0,0.25\n5\" disk,1.5,1.25\n#7,1200.125,2\n",
        "",
    );
}

#[test]
fn titles_comments_and_unit_rows() {
    for above in [
        "sep=,\n",
        "Arrival and service times\n\n",
        "Orders report,\n,\n",
        "# Exported: 2024-01-31\n# Source: \"api\n",
        "Start,2024-01-31 10:00\nDuration,1200\n\n",
        "Arrival,Service\n",
        "[export]\n",
        "# ",
    ] {
        assert_clean(format!("{above}{CLEAN}"), "");
    }
    assert_clean("#\tt_s\tservice_s\n#\t0\t0.25\n#7: a\t1.5\t1.25\n3\t1200.125\t2\n", "");
    assert_clean(format!("```csv\n{CLEAN}# the end\n```\n"), "");
    assert_clean("arrival,service\n[s],(ms)\n0,250\n1.5,1250\n1200.125,2000\n", "");
}

#[test]
fn names_in_any_case_with_their_units() {
    for name in [
        "SERVICE_MS",
        "Service Ms ",
        "serviceTimeMs",
        "Duration (ms)",
        "\"Service\n[ms]\"",
        "duration_in_millis",
    ] {
        assert_clean(with_services(name, ["250", "1250", "2000"]), "");
    }
    assert_clean(with_services("processing_µs", ["250000", "1250000", "2e6"]), "");
    assert_clean(with_arrivals("Arrival time (min)", ["0", "0.025", "20.00208333333333"]), "");
    assert_clean("service,duration_s,id,t_s\napi,0.25,1,0\napi,1.25,2,1.5\ndb,2,3,1200.125\n", "");
}

#[test]
fn rows_out_of_order() {
    assert_clean("service_s,arrival_s\n2,1200.125\n0.25,0\n1.25,1.5\n", "");
}

#[test]
fn numbers_as_people_write_them() {
    assert_clean(CLEAN.replace(',', ";").replace('.', ","), "");
    for arrivals in [
        ["0E-06", "1.5E+00", "1.200125e3"],
        [
            "2.220446049250313e-16",
            "1.500000000000000000e+00",
            "1200.125000000000000000000000000001",
        ],
        ["0", "1500e-3", "1 200,125"],
        ["+0.0", "1.500", "1,200.125"],
        ["0", "1,500", "1.200,125"],
        ["0", "1,5", "1\u{a0}200,125"],
        ["０", "１．５", "1'200.125"],
    ] {
        assert_clean(with_arrivals("arrival_s", arrivals), "");
    }
    // The other column shows which mark this is.
    assert_clean(with_services("service_ms", ["250", "1,250", "2,000"]), "");
    assert_clean("arrival_ms;service_ms\n0;250\n1.500;1.250\n1200125;2.000\n", "--decimal comma");
}

#[test]
fn durations_with_their_own_units() {
    for services in [
        ["250ms", "1.25 s", "2 seconds"],
        ["00:00:00.25", "0:00:01.2500000", "0 days 00:00:02"],
        ["PT0.25S", "1s 250ms", "0m2s"],
    ] {
        assert_clean(with_services("duration", services), "");
    }
}

#[test]
fn epoch_numbers_show_their_unit() {
    for arrivals in [
        ["1700000000", "1700000001.5", "1700001200.125"],
        ["1700000000001", "1700000001501", "1700001200126"],
        ["1700000000000001", "1700000001500001", "1700001200125001"],
        ["1700000000000000001", "1700000001500000001", "1700001200125000001"],
    ] {
        assert_clean(with_arrivals("timestamp", arrivals), "");
    }
    assert_clean(with_arrivals("arrival_s", ["1700000000", "1700000001.5", "1700001200.125"]), "");
}

#[test]
fn dates_in_the_usual_spellings() {
    for pattern in [
        "2024-01-31T10:@Z",
        "2024-01-31 10:@",
        "2024/01/31 10:@ UTC",
        "2024-01-31 10:@ +0100 CET",
        "2024-01-31 10:@ PST",
        "31.01.2024 10:@",
        "31/01/2024 10:@",
        "1/31/24 10:@ PM",
        "01/02/2024 10:@",
        "31 Jan 2024 10:@",
        "Wed, 31 January 2024 10:@ GMT",
        "Jan 31, 2024 10:@",
        "[31/Jan/2024:10:@ -0500]",
        "September 30, 2024 10:@ GMT+1",
        "30 Sept 24 10:@ +5:30",
        "June 3 24 12:@ AMT",
        "10:@",
    ] {
        let [a, b, c] = ["00:00", "00:01.5", "20:00,125"].map(|time| pattern.replace('@', time));
        assert_clean(with_arrivals("@timestamp", [&a, &b, &c]), "");
    }
    let across_summer_time = [
        "2024-03-10T01:59:59-05:00",
        "2024-03-10T03:00:00.5-04:00",
        "2024-03-10T12:49:59.125+05:30",
    ];
    assert_clean(with_arrivals("time", across_summer_time), "");
    let across_noon =
        ["1/31/2024 11:59:59 AM", "1/31/2024 12:00:00.5 PM", "1/31/2024 12:19:59.125 PM"];
    assert_clean(with_arrivals("time", across_noon), "");
}

#[test]
fn a_later_row_or_a_flag_settles_the_order_of_a_date() {
    let days = ["12/01/2024 23:59:00", "12/01/2024 23:59:01.5", "13/01/2024 00:19:00.125"];
    assert_clean(with_arrivals("time", days), "");
    let months = ["01/12/2024 23:59:00", "01/12/2024 23:59:01.5", "01/13/2024 00:19:00.125"];
    assert_clean(with_arrivals("time", months), "");
    let open = ["01/02/2024 23:59:00", "01/02/2024 23:59:01.5", "01/03/2024 00:19:00.125"];
    assert_clean(with_arrivals("time", open), "--date-order mdy");
}

#[test]
fn other_sets_of_columns() {
    for file in [
        "arrival_s,start_s,end_s\n0,1,1.25\n1.5,1.5,2.75\n1200.125,1300,1302\n",
        "started_at,finished_at\n1700000000,1700000000.25\n1700000001.5,1700000002.75\n1700001200.125,1700001202.125\n",
        "start_s,duration_s\n0,0.25\n1.5,1.25\n1200.125,2\n",
        "end_s,service_s\n0.25,0.25\n2.75,1.25\n1202.125,2\n",
        "inter_arrival_s,service_s\n0,0.25\n1.5,1.25\n1198.625,2\n",
        "Date,Time,service_s\n2024-01-31,23:59:00,0.25\n2024-01-31,23:59:01.5,1.25\n2024-02-01,00:19:00.125,2\n",
    ] {
        assert_clean(file, "");
    }
}

#[test]
fn flags_choose_and_scale_columns() {
    let flags =
        "--arrival-column tick --arrival-unit 125ms --service-column tokens --service-unit 25ms";
    assert_clean("A title\nTick,service_s,Tokens\n0,9,10\n12,9,50\n9601,9,80\n", flags);
    let flags = "--arrival-column 2 --service-column 1 --arrival-unit s --service-unit ms";
    assert_clean("250,0\n1250,1.5\n2000,1200.125\n", flags);
    assert_clean("dauer;ankunft\n250;0\n1250;1,5\n2000;1200,125\n", flags);
}

#[test]
fn json_lines_and_arrays() {
    let records = [
        r#"{"arrival_s": 0, "service_ms": 250, "note": "} \" {"}"#,
        r#"{"service_ms": "1250", "ARRIVAL_S": 15e-1, "tags": [{"a": 1}]}"#,
        "{\n  \"arrival_s\": 1200.125,\n  \"service_ms\": 2000.0\n}",
    ];
    assert_clean(records.join("\n"), "");
    assert_clean(format!("\u{feff}// export\r\n{}\r\n\r\n", records.join("\r\n")), "");
    assert_clean(format!("[{}]", records.join(",")), "");
    let nested =
        ITEMS.map(|(at, took)| format!("{{\"t_ms\":{at},\"http\":{{\"work_ms\":{took}}}}}\n"));
    assert_clean(nested.concat(), "--service-column http.work_ms");
}

#[test]
fn offsets_are_kept_and_ties_keep_the_files_order() {
    let trace = read("arrival_s,service_s\n9,1\n5,3\n5,2\n", "").unwrap();
    assert_eq!(millis(&trace), [(5000.0, 3000.0), (5000.0, 2000.0), (9000.0, 1000.0)]);
}
