//! Line and scatter charts, drawn as SVG.

use std::io;

use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::Axis;
use super::labels::{self, Area};
use crate::output::printable;

/// Plotters places everything on whole pixels, so we draw larger and let the viewer scale down.
const ZOOM: i32 = 4;
const LEGEND_ROW: i32 = 19;
/// The width that a label of the x axis needs.
const TICK_ROOM: i32 = 60;
/// A generous mean width of a character in the legend.
const CHARACTER: i32 = 7;

const INK: RGBColor = RGBColor(0x1f, 0x23, 0x28);
const MUTED: RGBColor = RGBColor(0x59, 0x63, 0x6e);
const GRID: RGBColor = RGBColor(0xe6, 0xea, 0xee);
/// The first six are Okabe and Ito's, which stay apart for colour-blind readers.
const PALETTE: [RGBColor; 12] = [
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0x33, 0x22, 0x88),
    RGBColor(0x88, 0x22, 0x55),
    RGBColor(0x99, 0x99, 0x33),
    RGBColor(0x77, 0x77, 0x77),
    RGBColor(0x8c, 0x56, 0x4b),
    RGBColor(0x00, 0x00, 0x00),
];

#[derive(Clone, Copy)]
struct Size {
    width: i32,
    plot_height: i32,
    /// Zero if the title is not drawn.
    title_height: i32,
}

const ALONE: Size = Size { width: 560, plot_height: 290, title_height: 28 };
/// Narrow enough that a phone, which shows about 350 pixels of it, can read its text.
const IN_PAGE: Size = Size { width: 420, plot_height: 250, title_height: 0 };

type Canvas<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

#[derive(Clone, Copy, Debug)]
enum Mark {
    Line,
    Dashes,
    Dots { radius: f64 },
}

/// Points with a name for the legend. An empty name stays out of it.
#[derive(Clone, Debug)]
pub struct Series {
    name: String,
    points: Vec<(f64, f64)>,
    mark: Mark,
    color: Option<usize>,
    /// Text to show beside some points.
    labels: Vec<((f64, f64), String)>,
}

impl Series {
    pub fn line(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self {
            name: printable(name),
            points: points.into_iter().collect(),
            mark: Mark::Line,
            color: None,
            labels: Vec::new(),
        }
    }

    /// Dots, which are smaller the more there are.
    pub fn scatter(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let series = Self::line(name, points);
        let radius = match series.points.len() {
            0..=1 => 5.5,
            2..=100 => 3.0,
            _ => 1.5,
        };
        Self { mark: Mark::Dots { radius }, ..series }
    }

    /// Dots of a middling size, however few.
    pub fn small(self) -> Self {
        Self { mark: Mark::Dots { radius: 3.0 }, ..self }
    }

    pub fn dashed(self) -> Self {
        Self { mark: Mark::Dashes, ..self }
    }

    /// Picks from the palette. By default the nth series has the nth colour.
    pub fn color(self, index: usize) -> Self {
        Self { color: Some(index), ..self }
    }

    /// Names a point, in a place nearby that is free.
    pub fn label(mut self, point: (f64, f64), text: &str) -> Self {
        self.labels.push((point, printable(text)));
        self
    }

    fn ink(&self, position: usize) -> RGBColor {
        PALETTE[self.color.unwrap_or(position) % PALETTE.len()]
    }

    fn draw(&self, canvas: &Canvas, position: usize, pixels: Vec<(i32, i32)>) -> Drawn {
        let color = self.ink(position);
        let stroke = color.stroke_width(7);
        match self.mark {
            Mark::Line => canvas.draw(&PathElement::new(pixels, stroke)),
            Mark::Dashes => dashes(canvas, pixels, stroke),
            Mark::Dots { radius } => pixels.into_iter().try_for_each(|pixel| {
                let radius = (radius * f64::from(ZOOM)) as i32;
                canvas.draw(&Circle::new(pixel, radius, color.mix(0.8).filled()))
            }),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Chart {
    title: String,
    x: Axis,
    y: Axis,
    series: Vec<Series>,
    /// Horizontal lines, with their labels.
    rules: Vec<(f64, String)>,
    /// Vertical lines, with their labels.
    markers: Vec<(f64, String)>,
}

impl Chart {
    /// The title has room for about 60 characters.
    pub fn new(title: &str, x: Axis, y: Axis) -> Self {
        Self {
            title: printable(title),
            x,
            y,
            series: Vec::new(),
            rules: Vec::new(),
            markers: Vec::new(),
        }
    }

    /// Adds a series. Points that an axis cannot hold, such as NaN, are left out.
    pub fn with(mut self, mut series: Series) -> Self {
        series.points.retain(|&(x, y)| self.x.holds(x) && self.y.holds(y));
        series.labels.retain(|&((x, y), _)| self.x.holds(x) && self.y.holds(y));
        // A line through one point would not show.
        if series.points.len() == 1 && !matches!(series.mark, Mark::Dots { .. }) {
            series = series.small();
        }
        self.series.push(series);
        self
    }

    /// A labelled horizontal line, such as a target.
    pub fn rule(mut self, y: f64, label: &str) -> Self {
        self.rules.extend(self.y.holds(y).then(|| (y, printable(label))));
        self
    }

    /// A labelled vertical line.
    pub fn marker(mut self, x: f64, label: &str) -> Self {
        self.markers.extend(self.x.holds(x).then(|| (x, printable(label))));
        self
    }

    pub(super) fn title(&self) -> &str {
        &self.title
    }

    /// A complete SVG document.
    pub fn svg(&self) -> String {
        self.svg_of(ALONE)
    }

    /// Without the title, which a page sets as text that can wrap.
    pub(super) fn svg_for_page(&self) -> String {
        self.svg_of(IN_PAGE)
    }

    fn svg_of(&self, Size { width, plot_height, title_height }: Size) -> String {
        let legend = self.legend(width, title_height);
        let top = legend.last().map_or(title_height, |(_, (_, y))| y + LEGEND_ROW);
        let size = zoomed((width, top + plot_height));
        let mut svg = String::new();
        {
            let backend = SVGBackend::with_string(&mut svg, (size.0 as u32, size.1 as u32));
            self.draw(&backend.into_drawing_area(), title_height > 0, &legend, top)
                .expect("drawing into a string cannot fail");
        }
        let drawn = format!("width=\"{}\" height=\"{}\"", size.0, size.1);
        let shown = format!("width=\"{width}\" height=\"{}\"", top + plot_height);
        svg.replacen(&drawn, &shown, 1)
    }

    /// The position of each named series, and where its entry goes.
    fn legend(&self, room: i32, top: i32) -> Vec<(usize, (i32, i32))> {
        let (mut x, mut y) = (0, top);
        let mut entries = Vec::new();
        for (position, series) in self.series.iter().enumerate() {
            if series.name.is_empty() {
                continue;
            }
            let width = 40 + CHARACTER * series.name.chars().take(100).count() as i32;
            if x > 0 && x + width > room {
                (x, y) = (0, y + LEGEND_ROW);
            }
            entries.push((position, (x + 8, y)));
            x += width;
        }
        entries
    }

    fn draw(
        &self,
        canvas: &Canvas,
        has_title: bool,
        legend: &[(usize, (i32, i32))],
        top: i32,
    ) -> Drawn {
        canvas.fill(&WHITE)?;
        if has_title {
            let bold = font(14).style(FontStyle::Bold).color(&INK);
            canvas.draw_text(&self.title, &bold, zoomed((8, 8)))?;
        }
        for &(position, (x, y)) in legend {
            let (series, y) = (&self.series[position], y + LEGEND_ROW / 2);
            let sample = match series.mark {
                Mark::Dots { .. } => vec![zoomed((x + 12, y))],
                Mark::Line | Mark::Dashes => vec![zoomed((x, y)), zoomed((x + 20, y))],
            };
            series.draw(canvas, position, sample)?;
            let style = font(12).color(&INK).pos(Pos::new(HPos::Left, VPos::Center));
            canvas.draw_text(&series.name, &style, zoomed((x + 25, y)))?;
        }
        self.draw_plot(canvas, top)
    }

    fn draw_plot(&self, canvas: &Canvas, top: i32) -> Drawn {
        let width = canvas.dim_in_pixel().0 as i32;
        let points = || self.series.iter().flat_map(|series| &series.points);
        let x = self.x.fit(points().map(|p| p.0).chain(self.markers.iter().map(|m| m.0)));
        let y = self.y.fit(points().map(|p| p.1).chain(self.rules.iter().map(|r| r.0)));
        let mut plot = ChartBuilder::on(canvas)
            .margin_top((top + 14) * ZOOM)
            .margin_right(24 * ZOOM)
            .margin_left(4 * ZOOM)
            .margin_bottom(6 * ZOOM)
            .x_label_area_size(38 * ZOOM)
            .y_label_area_size(72 * ZOOM)
            .build_cartesian_2d(x, y)?;
        plot.configure_mesh()
            .x_labels((width / ZOOM / TICK_ROOM) as usize)
            .y_labels(9)
            .max_light_lines(0)
            .bold_line_style(GRID.stroke_width(4))
            .axis_style(MUTED.stroke_width(3))
            .set_all_tick_mark_size(3 * ZOOM)
            .label_style(font(11).color(&MUTED))
            .axis_desc_style(font(12).color(&INK))
            .x_desc(self.x.label())
            .y_desc(self.y.label())
            .x_label_formatter(&|value| self.x.tick(*value))
            .y_label_formatter(&|value| self.y.tick(*value))
            .draw()?;

        for (position, series) in self.series.iter().enumerate() {
            let mut pixels: Vec<_> = series.points.iter().map(|p| plot.backend_coord(p)).collect();
            pixels.dedup();
            series.draw(canvas, position, pixels)?;
        }
        let (xs, ys) = (plot.x_range(), plot.y_range());
        let across = self.rules.iter().map(|(y, label)| ((xs.end, *y), (xs.start, *y), label));
        let down = self.markers.iter().map(|(x, label)| ((*x, ys.end), (*x, ys.start), label));
        for (from, to, label) in across.chain(down) {
            let (from, to) = (plot.backend_coord(&from), plot.backend_coord(&to));
            dashes(canvas, vec![from, to], MUTED.stroke_width(4))?;
            let side = if from.0 > width / 2 { HPos::Right } else { HPos::Left };
            let style = font(11).color(&INK).pos(Pos::new(side, VPos::Bottom));
            canvas.draw_text(label, &style, (from.0, from.1 - ZOOM))?;
        }
        let (across, down) = plot.plotting_area().get_pixel_range();
        let frame = Area { across: across.start..across.end + 20 * ZOOM, down };
        self.draw_labels(canvas, &frame, |point| plot.backend_coord(point))
    }

    fn draw_labels(
        &self,
        canvas: &Canvas,
        frame: &Area,
        pixel: impl Fn(&(f64, f64)) -> (i32, i32),
    ) -> Drawn {
        let points = self.series.iter().flat_map(|series| &series.points);
        let mut taken: Vec<_> = points.map(|it| Area::around(pixel(it), 3 * ZOOM)).collect();
        for (position, series) in self.series.iter().enumerate() {
            let ink = series.ink(position);
            for (point, text) in &series.labels {
                let (point, size) = (pixel(point), zoomed((6 * text.chars().count() as i32, 12)));
                let area = labels::place(point, size, 7 * ZOOM, frame, &taken);
                let line = vec![point, area.nearest_to(point)];
                canvas.draw(&PathElement::new(line, ink.mix(0.6).stroke_width(3)))?;
                let style = font(11).color(&ink).pos(Pos::new(HPos::Center, VPos::Center));
                canvas.draw_text(text, &style, area.centre())?;
                taken.push(area);
            }
        }
        Ok(())
    }
}

fn dashes(canvas: &Canvas, pixels: Vec<(i32, i32)>, stroke: ShapeStyle) -> Drawn {
    canvas.draw(&DashedPathElement::new(pixels, 6 * ZOOM, 4 * ZOOM, stroke))
}

fn zoomed((x, y): (i32, i32)) -> (i32, i32) {
    (x * ZOOM, y * ZOOM)
}

fn font(size: i32) -> FontDesc<'static> {
    // Plotters divides sizes by 1.24 on the way to SVG.
    ("sans-serif", f64::from(size * ZOOM) * 1.24).into_font()
}
