//! The HTML page. All text given to it stays text.

use std::path::Path;

use anyhow::Result;

use super::Chart;
use crate::destination::Destination;
use crate::output::{self, Table};
use crate::trace::ReadAs;

#[derive(Debug)]
pub struct Page {
    title: String,
    body: String,
}

impl Page {
    pub fn new(title: &str) -> Self {
        Self { title: escape(title), body: String::new() }
    }

    pub fn heading(&mut self, text: &str) -> &mut Self {
        self.element("h2", text)
    }

    /// The answer, which a page opens with.
    pub fn finding(&mut self, text: &str) -> &mut Self {
        self.body += &format!("<p class=\"finding\">{}</p>\n", escape(text));
        self
    }

    pub fn warning(&mut self, text: &str) -> &mut Self {
        self.body += &format!("<p class=\"warning\">Warning: {}</p>\n", escape(text));
        self
    }

    /// What was assumed or left out in reading a file.
    pub fn warnings_of(&mut self, read_as: &ReadAs) {
        read_as.named_warnings().for_each(|warning| _ = self.warning(&warning));
    }

    /// How a file was read.
    pub fn explain(&mut self, read_as: &ReadAs) {
        self.paragraph(&read_as.sentences().join(" "));
    }

    /// A section that stays closed until the reader opens it.
    pub fn fold(&mut self, title: &str, fill: impl FnOnce(&mut Self)) -> &mut Self {
        self.body += "<details>";
        fill(self.element("summary", title));
        self.body += "</details>\n";
        self
    }

    /// Terms with their meanings.
    pub fn definitions(&mut self, terms: impl IntoIterator<Item = (String, String)>) -> &mut Self {
        self.body += "<dl>";
        for (term, meaning) in terms {
            self.element("dt", &term).element("dd", &meaning);
        }
        self.body += "</dl>\n";
        self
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
            let cells = cells.iter().map(String::as_str).chain(std::iter::repeat(""));
            let cells = cells.zip(&figures).map(|(cell, figure)| {
                let class = if *figure { " class=\"figure\"" } else { "" };
                format!("<{tag}{class}>{}</{tag}>", escape(cell))
            });
            format!("<tr>{}</tr>\n", cells.collect::<String>())
        };
        self.body += "<div class=\"table\"><div><table>";
        if !table.header().is_empty() {
            self.body += &format!("<thead>{}</thead>", row("th", table.header()));
        }
        self.body += "<tbody>";
        self.body.extend(table.rows().iter().map(|cells| row("td", cells)));
        self.body += "</tbody></table></div></div>\n";
        self
    }

    /// Charts, two abreast where the window is wide enough.
    pub fn charts(&mut self, charts: impl IntoIterator<Item = Chart>) -> &mut Self {
        self.body += "<div class=\"charts\">\n";
        for chart in charts {
            self.body += "<figure>";
            self.element("figcaption", chart.title());
            self.body += &format!("{}</figure>\n", chart.svg_for_page());
        }
        self.body += "</div>\n";
        self
    }

    pub fn html(&self) -> String {
        let Self { title, body } = self;
        let style = include_str!("page.css");
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{style}</style>\n</head>\n\
             <body>\n<h1>{title}</h1>\n{body}</body>\n</html>\n"
        )
    }

    /// Writes the page, and says so on stderr.
    pub fn write(&self, path: &Path) -> Result<()> {
        Destination::REPORT.write(path, &self.html())
    }
}

fn escape(text: &str) -> String {
    output::printable_lines(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
