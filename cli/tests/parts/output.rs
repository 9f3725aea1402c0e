use pushpace_cli::output::flat::csv;
use pushpace_cli::output::show::{number, percent, seconds};
use serde_json::json;

#[test]
fn nested_keys_become_columns() {
    let rows = json!([{"a": -1, "b": null}, {"a": 2, "b": {"c": 0.5}}]);
    assert_eq!(csv(&rows).unwrap(), "a,b.c\n-1,\n2,0.5\n");
}

#[test]
fn text_stays_text() {
    let row = json!({"name": "=1+1", "about": "a,\u{1b}[2J"});
    assert_eq!(csv(&row).unwrap(), "name,about\n'=1+1,\"a,\\u{1b}[2J\"\n");
}

#[test]
fn three_digits_in_a_fitting_unit() {
    assert_eq!(number(9.996), "10.0");
    assert_eq!(number(-12345.6), "-12,346");
    assert_eq!(number(f64::NAN), "-");
    assert_eq!(seconds(0.02), "20.0 ms");
    assert_eq!(seconds(0.9999), "1.00 s");
    assert_eq!(percent(0.9996), "99.96%");
    assert_eq!(percent(1.0), "100%");
}
