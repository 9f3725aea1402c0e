//! Quantiles as flags give them: `0.999`, `p99.9` or `99.9%`.

/// A share strictly between 0 and 1.
pub fn parse(text: &str) -> Result<f64, String> {
    let text = text.trim();
    let share = match text.strip_prefix(['p', 'P']).or(text.strip_suffix('%')) {
        // Dividing by 100 would not give the same float as 0.999 does.
        Some(percent) => format!("{}e-2", percent.trim()).parse(),
        None => text.parse(),
    };
    let share = share.ok().filter(|&share: &f64| share > 0.0 && share < 1.0);
    share.ok_or_else(|| {
        "expected a share strictly between 0 and 1, such as 0.99, p99 or 99.9%".into()
    })
}
