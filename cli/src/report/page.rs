//! The HTML page. All text given to it stays text.

use std::path::Path;

use anyhow::{Context, Result};

use super::Chart;
use crate::output::{self, Table};

#[derive(Debug)]
pub struct Page {
    title: String,
    sections: Vec<String>,
    body: String,
}

impl Page {
    pub fn new(title: &str) -> Self {
        Self { title: escape(title), sections: Vec::new(), body: String::new() }
    }

    /// Starts a section. A page with more than three lists them under its title.
    pub fn heading(&mut self, text: &str) -> &mut Self {
        let (id, text) = (self.sections.len(), escape(text));
        self.body += &format!("<h2 id=\"section-{id}\">{text}</h2>\n");
        self.sections.push(text);
        self
    }

    pub fn subheading(&mut self, text: &str) -> &mut Self {
        self.element("h3", text)
    }

    pub fn paragraph(&mut self, text: &str) -> &mut Self {
        self.element("p", text)
    }

    /// Preformatted text.
    pub fn code(&mut self, text: &str) -> &mut Self {
        self.element("pre", text)
    }

    fn element(&mut self, tag: &str, text: &str) -> &mut Self {
        self.body += &format!("<{tag}>{}</{tag}>\n", escape(text));
        self
    }

    pub fn table(&mut self, table: &Table) -> &mut Self {
        let figures = table.figures();
        let row = |tag: &str, cells: &[String]| {
            let cells = cells.iter().zip(&figures).map(|(cell, figure)| {
                let class = if *figure { " class=\"figure\"" } else { "" };
                format!("<{tag}{class}>{}</{tag}>", escape(cell))
            });
            format!("<tr>{}</tr>\n", cells.collect::<String>())
        };
        self.body += "<div class=\"table\"><table>";
        if !table.header().is_empty() {
            self.body += &format!("<thead>{}</thead>", row("th", table.header()));
        }
        self.body += "<tbody>";
        self.body.extend(table.rows().iter().map(|cells| row("td", cells)));
        self.body += "</tbody></table></div>\n";
        self
    }

    /// Charts, two abreast where the window is wide enough.
    pub fn charts(&mut self, charts: impl IntoIterator<Item = Chart>) -> &mut Self {
        self.body += "<div class=\"charts\">\n";
        for chart in charts {
            let (label, svg) = (escape(chart.title()), chart.svg());
            self.body += &format!("<figure role=\"img\" aria-label=\"{label}\">{svg}</figure>\n");
        }
        self.body += "</div>\n";
        self
    }

    pub fn html(&self) -> String {
        let Self { title, body, .. } = self;
        let style = include_str!("page.css");
        let link = |(id, text)| format!("<a href=\"#section-{id}\">{text}</a>");
        let mut contents = String::new();
        if self.sections.len() > 3 {
            let links: String = self.sections.iter().enumerate().map(link).collect();
            contents = format!("<nav>{links}</nav>\n");
        }
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{style}</style>\n</head>\n\
             <body>\n<h1>{title}</h1>\n{contents}{body}</body>\n</html>\n"
        )
    }

    /// Writes the page, and says so on stderr.
    pub fn write(&self, path: &Path) -> Result<()> {
        std::fs::write(path, self.html())
            .with_context(|| format!("cannot write the report to {}", path.display()))?;
        output::note(format_args!("Wrote {}", path.display()));
        Ok(())
    }
}

fn escape(text: &str) -> String {
    output::printable_lines(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::{Axis, Series};

    #[test]
    fn text_stays_text_everywhere() {
        let text = "\"><script>\u{1b}";
        let chart = Chart::new(text, Axis::linear(text), Axis::log(text))
            .with(Series::line(text, [(0.0, 1.0), (1.0, 2.0)]))
            .rule(1.5, text);
        let mut page = Page::new(text);
        page.heading(text).paragraph(text).code(text).charts([chart]);
        let html = page.table(Table::new([text]).row([text])).html();
        assert!(!html.contains("<script") && !html.contains('\u{1b}'));
        assert_eq!(html.matches("&lt;script&gt;").count(), 13);
    }
}
