use pushpace_cli::quantile::parse;

#[test]
fn every_spelling_gives_the_same_share() {
    for text in ["0.999", "p99.9", "P99.9", "99.9%", "99.9 %"] {
        assert_eq!(parse(text), Ok(0.999), "{text}");
    }
    for text in ["99", "p999", "p100", "0%", "p", "p99%", "NaN", ""] {
        assert!(parse(text).is_err(), "{text}");
    }
}
