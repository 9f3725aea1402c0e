use pushpace_cli::commands::watch::endpoint::complete;
use pushpace_cli::commands::watch::exposition::parse;

#[test]
fn reads_escapes_prefixes_and_timestamps() {
    let text = "# HELP pushpace_a{ b\nother{ 1\nnotpushpace_a{} 1\n\
        app_pushpace_a { buffer = \"x\\\"},\\\\\\n\" , le=\"+Inf\", } -Inf 1700000000\r\n";
    let [sample] = &parse(text).unwrap()[..] else { panic!("not one sample") };
    assert_eq!((sample.name, sample.value), ("a", f64::NEG_INFINITY));
    assert_eq!(sample.labels["buffer"], "x\"},\\\n");
    assert_eq!(sample.labels["le"], "+Inf");
}

#[test]
fn a_line_cut_anywhere_in_its_labels_is_an_error_that_names_it() {
    let text = "\npushpace_a{buffer=\"é\\\"\",b=\"c\"} 1";
    for (end, _) in text.char_indices().skip("\npushpace_a{".len()) {
        let error = parse(&text[..end]).unwrap_err().to_string();
        assert!(error.starts_with("line 2 "), "{error}");
    }
}

#[test]
fn only_a_missing_scheme_and_path_are_filled_in() {
    assert_eq!(complete("127.0.0.1:9464").unwrap(), "http://127.0.0.1:9464/metrics");
    assert_eq!(complete("HTTP://[::1]:9464/").unwrap(), "http://[::1]:9464/");
    for text in ["", "9464", ":9464", "127.0.0.1:99999", "127.0.0.1:x", "file:///a", "a b"] {
        assert!(complete(text).is_err(), "{text}");
    }
}
