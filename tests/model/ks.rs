//! The Kolmogorov-Smirnov test.

use pushpace::model::KsTest;

use crate::reference::table;

#[test]
fn statistics_and_verdicts_match_the_reference() {
    for row in table("ks.csv") {
        let times = row.text("sample").split(' ').map(|time| time.parse().unwrap());
        let test = KsTest::exponential(times).unwrap();
        row.check("D", test.statistic(), 1e-9);
        assert_eq!(test.count(), row.count("n"));
        assert_eq!(test.fits(), row.text("reject_05") == "0", "{row:?}");
    }
}

#[test]
fn critical_values_are_those_for_a_fitted_mean() {
    for row in table("ks_critical.csv") {
        let test = KsTest::exponential(vec![1.0; row.count("n")]).unwrap();
        let critical = test.critical_value(row.number("alpha")).unwrap();
        row.check("crit_estimated_mean_stephens", critical, 1e-9);
        row.check("crit_estimated_mean_mc", critical, 0.02);
    }
}

#[test]
fn unusable_samples_are_refused() {
    for times in [&[1.0; 4][..], &[0.0; 5], &[f64::NAN; 5], &[1.0, 2.0, 3.0, 4.0, -1.0]] {
        assert!(KsTest::exponential(times.iter().copied()).is_err(), "{times:?}");
    }
}
