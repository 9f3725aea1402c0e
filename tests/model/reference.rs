//! Reads the reference tables and compares with them.

use std::collections::BTreeMap;
use std::path::Path;

#[derive(Debug)]
pub struct Row(BTreeMap<String, String>);

impl Row {
    pub fn text(&self, column: &str) -> &str {
        &self.0[column]
    }

    pub fn number(&self, column: &str) -> f64 {
        self.text(column).parse().unwrap()
    }

    pub fn count(&self, column: &str) -> usize {
        self.text(column).parse().unwrap()
    }

    #[track_caller]
    pub fn check(&self, column: &str, actual: f64, tolerance: f64) {
        let close = is_close(actual, self.number(column), tolerance);
        assert!(close, "{column} is {actual:e} in {self:?}");
    }
}

pub fn table(name: &str) -> Vec<Row> {
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("reference").join(name))
}

pub fn read(path: &Path) -> Vec<Row> {
    let mut reader = csv::Reader::from_path(path).unwrap();
    let rows: Vec<_> = reader.deserialize().map(|row| Row(row.unwrap())).collect();
    assert!(!rows.is_empty());
    rows
}

/// The tolerance is relative, down to where f64 itself runs out of digits.
fn is_close(actual: f64, expected: f64, tolerance: f64) -> bool {
    (actual - expected).abs() <= tolerance * expected.abs() + 1e-305
}

#[track_caller]
pub fn assert_close(actual: f64, expected: f64, tolerance: f64) {
    assert!(is_close(actual, expected, tolerance), "{actual} is not {expected}");
}
