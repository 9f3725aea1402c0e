//! Scenarios that are served in batches.

use super::*;

const LOAD: &str = r#"workers = 2
capacity = 256
target = "250ms"
batch = "up-to:100"

[[phase]]
items = 2000
arrival = { law = "constant", mean = "1ms" }
service = { law = "constant", mean = "500us" }
batch_cost = { fixed = "20ms" }
"#;

#[test]
fn a_report_of_several_loads_says_which_one_its_first_charts_show() {
    let folder = folder_with("first.toml", LOAD);
    std::fs::write(folder.path().join("second.toml"), LOAD).unwrap();
    let line = "compare first.toml second.toml --policy block,pace --runs 1 --report page.html";
    assert_eq!(at(&json_in(&folder, line), "/1/completed"), 2000.0);
    let page = std::fs::read_to_string(folder.path().join("page.html")).unwrap();
    let (opening, _) = page.split_once("<details>").unwrap();
    assert!(opening.contains("The charts show first.toml."));
    assert!(opening.contains("Predicted and observed: pace"));
}

#[test]
fn a_batch_that_cannot_be_served_is_refused_with_the_cause() {
    let folder = folder_with("load.toml", LOAD);
    for (line, cause) in [
        ("simulate load.toml --policy pace --batch 100", "expected up-to:SIZE or fixed:SIZE"),
        ("simulate load.toml --policy pace --batch fixed:0", "SIZE must be a whole number"),
        ("compare load.toml --live", "--live does not serve batches"),
        ("compare arena/steady --policy clipper", "`clipper` needs batches"),
    ] {
        assert_fails(&run_in(&folder, line), 2, cause);
    }
}
