//! Files that open, with a warning about what was assumed.

use pushpace::sim::{Law, Phase};

use super::support::{drawn, millis, ms, read};

#[track_caller]
fn warned(file: &str, flags: &str, parts: &[&str]) -> Vec<(f64, f64)> {
    let trace = read(file, flags).unwrap();
    let [warning] = &trace.read_as.warnings[..] else { panic!("{:?}", trace.read_as.warnings) };
    assert!(parts.iter().all(|part| warning.contains(part)), "{warning}");
    millis(&trace)
}

#[test]
fn a_recording_opens_as_the_recorder_leaves_it() {
    let file = "arrival_s,service_s\n1.000000000,0.250000000\n-0.500000000,0.250000000\n2.000000000,\n3.000000000,0.2";
    let trace = read(file, "").unwrap();
    assert_eq!(millis(&trace), [(0.0, 250.0), (1500.0, 250.0), (2500.0, 250.0)]);
    assert_eq!(trace.measured().count(), 2);
    let [cut, unhandled, negative] = &trace.read_as.warnings[..] else {
        panic!("{:?}", trace.read_as.warnings)
    };
    assert!(cut.contains("line 5") && cut.contains("cut short"), "{cut}");
    assert!(negative.contains("line 3") && negative.contains("500 ms later"), "{negative}");
    assert!(unhandled.contains("line 4") && unhandled.contains("drawn from"), "{unhandled}");
}

#[test]
fn no_cut_of_the_last_row_gives_a_wrong_item() {
    let (whole, last) =
        ("arrival_s,service_s\n1.000000000,0.250000000\n", "12.500000000,13.125000000");
    for length in 1..last.len() {
        let items = warned(&format!("{whole}{}", &last[..length]), "", &["line 3", "cut short"]);
        assert_eq!(items, [(1000.0, 250.0)]);
    }
    let items =
        warned("{\"t_s\":1,\"service_s\":2}\n{\"t_s\":3,\"serv", "", &["line 2", "cut short"]);
    assert_eq!(items, [(1000.0, 2000.0)]);
}

#[test]
fn items_that_were_never_handled_borrow_from_all_the_others() {
    let rows =
        (0..400).map(|row| format!("{row},{}\n", ["1", "3"].get(row / 100).unwrap_or(&"NA")));
    let file = format!("arrival_s,service_s\n{}", rows.collect::<String>());
    let items = warned(&file, "", &["line 202 and 199 more", "no value"]);
    let borrowed = items[200..].iter().map(|item| item.1).sum::<f64>() / 200.0;
    assert!((borrowed - 2000.0).abs() < 50.0, "{borrowed}");
}

#[test]
fn rows_that_are_not_items_are_left_out() {
    let two = [(0.0, 1000.0), (2000.0, 3000.0)];
    assert_eq!(warned("t_s,service_s\n0,1\n2,3\nTotal,4\n", "", &["line 4", "totals"]), two);
    assert_eq!(warned("t_s,service_s\n0,1\nt_s,service_s\n2,3\n", "", &["line 3", "header"]), two);
    assert_eq!(warned("t_s,service_s,note\n0,1,a\n2,3\n", "", &["line 3", "fewer cells"]), two);
    let named_total = read("job,t_s,service_s\ntotal,0,1\nsum,2,3\n", "").unwrap();
    assert_eq!(millis(&named_total), two);
}

#[test]
fn a_time_that_may_include_waiting_is_pointed_out() {
    assert_eq!(warned("t_s,latency_ms\n1,5\n", "", &["`latency_ms`", "waiting"]), [(1000.0, 5.0)]);
    assert_eq!(warned("arrival_s,end_s\n1,3\n", "", &["`end_s`", "waiting"]), [(1000.0, 2000.0)]);
    warned("t_s,latency_ms\n1,5\n", "--service-column 2", &["`latency_ms`", "waiting"]);
}

#[test]
fn doubtful_clocks_and_idle_flags_are_pointed_out() {
    let autumn = "time,service_s\n2024-10-27 02:59:58,1\n2024-10-27 02:00:01,1\n";
    warned(autumn, "", &["line 3", "clocks changed"]);
    warned("arrival_s,start_s,end_s\n5,4,6\n", "", &["line 2", "starts before the arrival"]);
    warned("t_s,service\n0,5ms\n", "--service-unit 2s", &["--service-unit has no effect"]);
    warned("start_s,end_s\n0,0\n5,6\n", "", &["50.0%", "zero"]);
}

#[test]
fn coarse_timestamps_are_told_from_true_batches() {
    let fine = drawn([Phase::new(1000, Law::exponential(ms(100)), Law::exponential(ms(50)))]);
    assert!(read(&fine, "").unwrap().read_as.warnings.is_empty());
    let rewritten = |row: fn(&str, &str) -> String| {
        let rows = fine.lines().skip(1).filter_map(|line| line.split_once(','));
        format!("arrival_s,service_s\n{}", rows.map(|(at, took)| row(at, took)).collect::<String>())
    };
    let coarse = rewritten(|at, took| format!("{},{took}\n", &at[..at.len() - 10]));
    warned(&coarse, "", &["coarse", "1.00 s", "fakes bursts"]);
    let batches = rewritten(|at, took| format!("{at},{took}\n").repeat(3));
    assert!(read(batches, "").unwrap().read_as.warnings.is_empty());
}
