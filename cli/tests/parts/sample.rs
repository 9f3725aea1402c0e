use pushpace::model::KsTest;
use pushpace_cli::commands::fit::sample::Sample;

#[test]
fn skipping_stretches_finds_the_same_distance_as_looking_at_all() {
    for count in [5, 6, 100, 5_000] {
        let sample = Sample::new((1..=count).map(|n: u64| n * n * 7919 % 100_003)).unwrap();
        let full = KsTest::exponential(sample.sorted().iter().copied()).unwrap().statistic();
        let skipping = sample.distance(|time| -(-time / sample.mean).exp_m1());
        assert!((full - skipping).abs() < 1e-12, "{count}: {full} {skipping}");
    }
}
