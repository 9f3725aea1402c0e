use pushpace_cli::output::Table;
use pushpace_cli::report::{Axis, Chart, Page, Series};

#[test]
fn text_stays_text_everywhere() {
    let text = "\"><script>\u{1b}";
    let chart = Chart::new(text, Axis::linear(text), Axis::log(text))
        .with(Series::line(text, [(0.0, 1.0), (1.0, 2.0)]))
        .rule(1.5, text);
    let mut page = Page::new(text);
    page.heading(text).paragraph(text).code(text).charts([chart]);
    page.finding(text).warning(text).fold(text, |page| {
        page.definitions([(text.to_owned(), text.to_owned())]);
    });
    let html = page.table(Table::new([text]).row([text])).html();
    assert!(!html.contains("<script") && !html.contains('\u{1b}'));
    assert_eq!(html.matches("&lt;script&gt;").count(), 17);
}

#[test]
fn any_values_can_be_drawn() {
    let odd = [0.0, -1.0, 1e-320, 1e-90, 1e90, f64::MAX, f64::INFINITY, f64::NAN];
    for axis in [Axis::linear("a"), Axis::log("a").seconds()] {
        for (a, b) in odd.iter().flat_map(|a| odd.map(|b| (*a, b))) {
            let svg = Chart::new("title", axis.clone(), axis.clone().range(a, b))
                .with(Series::line("line", [(a, b), (b, a)]).dashed())
                .rule(a, "rule")
                .svg();
            assert!(svg.contains("title") && !svg.contains("NaN"), "{a} {b}");
        }
    }
}
