use pushpace_cli::comparison::{Estimate, best_count};

#[test]
fn finds_the_peak_of_the_scalability_law() {
    for (kappa, peak) in [(0.002, 22), (0.02, 7), (0.0, 256)] {
        let law = |n: f64| n / (1.0 + 0.05 * (n - 1.0) + kappa * n * (n - 1.0));
        assert_eq!(best_count(256, |n| Ok(law(n as f64))).unwrap(), peak);
    }
}

#[test]
fn the_interval_is_students() {
    // s = √2.5, and t(4 degrees of freedom) = 2.776.
    let estimate = Estimate::of(&[1.0, 2.0, 3.0, 4.0, 5.0]).unwrap();
    assert_eq!(estimate.mean, 3.0);
    assert!((estimate.margin.unwrap() - 1.963).abs() < 1e-3);
    assert_eq!(Estimate::of(&[0.1]), Some(Estimate { mean: 0.1, margin: None }));
    assert_eq!(Estimate::of(&[]), None);
}
