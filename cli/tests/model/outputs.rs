//! Every model in every format, driven by the examples in its help.

use serde_json::Value;

use super::support::{command, json, stdout, success};

fn examples() -> Vec<String> {
    let help = stdout("--help");
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.map_while(|line| line.split_whitespace().next());
    let mut examples = Vec::new();
    for name in names.filter(|name| *name != "help").chain([""]) {
        let help = stdout(&format!("{name} --help")).replace("\\\n", " ");
        let (_, section) = help.split_once("Examples:").unwrap();
        let lines = section.lines().filter_map(|line| line.trim().strip_prefix("pushpace model "));
        let without_output = |line: &str| {
            let end = line.find("--report").or(line.find("--format"));
            line[..end.unwrap_or(line.len())].to_owned()
        };
        examples.extend(lines.map(without_output));
    }
    assert!(examples.len() > 20, "{examples:?}");
    examples
}

/// The value that a CSV column such as `stations.visit_s.mean` holds in this row.
fn cell<'a>(data: &'a Value, column: &str, row: usize) -> &'a Value {
    column.split('.').fold(data, |value, key| match &value[key] {
        Value::Array(rows) => &rows[row],
        field => field,
    })
}

#[test]
fn every_example_gives_a_labelled_table_json_csv_and_charts() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("report.html");
    for example in examples() {
        let data = json(&example);
        let method = data["method"].as_str().unwrap();
        assert!(["exact", "approximation", "simulation"].contains(&method));

        let table = success(command(&example).arg("--report").arg(&path).output().unwrap());
        assert!(table.lines().next().unwrap().ends_with(method), "{table}");
        let page = std::fs::read_to_string(&path).unwrap();
        assert!(page.contains("<svg") && page.contains("<table"), "{example}");
        assert!(!page.contains("NaN") && !table.contains("NaN"), "{example}");

        let csv = stdout(&format!("{example} --format csv"));
        let mut reader = csv::Reader::from_reader(csv.as_bytes());
        let columns = reader.headers().unwrap().clone();
        assert!(csv.lines().count() > 1, "{csv}");
        for (row, record) in reader.records().enumerate() {
            for (column, text) in columns.iter().zip(&record.unwrap()) {
                match cell(&data, column, row) {
                    Value::Null => assert_eq!(text, ""),
                    Value::String(word) => assert_eq!(text, word),
                    value => assert_eq!(&text.parse::<Value>().unwrap(), value),
                }
            }
        }
    }
}

#[test]
fn a_stations_name_stays_text() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("report.html");
    let line = "network --arrival-rate 1 --station =<script>\u{1b}[2J,1ms";
    let table = success(command(line).arg("--report").arg(&path).output().unwrap());
    assert!(!table.contains('\u{1b}'));
    assert!(!std::fs::read_to_string(path).unwrap().contains("<script"));
    assert!(stdout(&format!("{line} --format csv")).contains(",'=<script>"));
}

#[test]
fn an_answer_repeats_its_inputs() {
    let line = "M/M/8/40 --arrival-rate 40 --service-rate 300/m";
    let given = "notation M/M/8/40; arrival rate 40/s; service rate 300/m";
    assert_eq!(stdout(line).lines().nth(1).unwrap(), format!("Given: {given}"));
    assert_eq!(json(line)["given"], given);
    let classes = json("priority --class 6,50ms --class 1,250ms --preemptive");
    assert_eq!(classes["given"], "class 6,50ms and 1,250ms; preemptive");
}
