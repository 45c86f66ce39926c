//! Pictures in SVG. They hold only figures and our own words.

use std::fmt::Write;

use super::heat::{COLUMNS, Heat};
use super::id_of;
use crate::text::time;

const WIDTH: f64 = 800.0;
const LEFT: f64 = 84.0;
const TOP: f64 = 12.0;
/// The shades of a heat map. Each stands for half as many bytes as the next.
const SHADES: u32 = 8;
/// The height that a label needs.
const LINE: f64 = 14.0;

/// A scale, and where it has marks.
pub struct Axis {
    pub start: f64,
    pub end: f64,
    pub marks: Vec<(f64, String)>,
}

impl Axis {
    /// From zero to at least `most`, with a few marks at round steps.
    fn stepped(most: f64, step: f64, label: impl Fn(f64) -> String) -> Self {
        let marks = (0..).map(|index| f64::from(index) * step).take_while(|&mark| mark <= most);
        Self { start: 0.0, end: most, marks: marks.map(|mark| (mark, label(mark))).collect() }
    }

    pub fn of_numbers(most: f64, label: impl Fn(f64) -> String) -> Self {
        let most = most.max(f64::EPSILON);
        let power = 10f64.powf((most / 6.0).log10().floor());
        let step = [1.0, 2.0, 5.0]
            .map(|factor| factor * power)
            .into_iter()
            .find(|step| most / step <= 6.0);
        Self::stepped(most, step.unwrap_or(10.0 * power), label)
    }

    pub fn of_bytes(most: f64) -> Self {
        let label = |bytes: f64| {
            if bytes == 0.0 {
                "0".to_owned()
            } else {
                pagewell_pager::config::Readable(bytes as u64).to_string()
            }
        };
        Self::stepped(most, ((most / 6.0) as u64).next_power_of_two() as f64, label)
    }

    fn share(&self, value: f64) -> f64 {
        ((value - self.start) / (self.end - self.start)).clamp(0.0, 1.0)
    }
}

pub struct Chart {
    across: Axis,
    up: Axis,
    height: f64,
    body: String,
}

impl Chart {
    pub fn new(across: Axis, up: Axis, height: f64) -> Self {
        let mut chart = Self { across, up, height, body: String::new() };
        for (value, label) in chart.up.marks.clone() {
            let (_, y) = chart.place((0.0, value));
            let _ = write!(
                chart.body,
                r#"<path class="grid" d="M{LEFT} {y:.1}h{WIDTH}"/><text x="{}" y="{:.1}" text-anchor="end">{label}</text>"#,
                LEFT - 8.0,
                y + 4.0
            );
        }
        for (value, label) in chart.across.marks.clone() {
            let ((x, _), y) = (chart.place((value, 0.0)), TOP + height);
            let _ = write!(
                chart.body,
                r#"<path class="axis" d="M{x:.1} {y}v5"/><text x="{x:.1}" y="{}" text-anchor="middle">{label}</text>"#,
                y + 19.0
            );
        }
        chart
    }

    fn place(&self, (x, y): (f64, f64)) -> (f64, f64) {
        (LEFT + WIDTH * self.across.share(x), TOP + self.height * (1.0 - self.up.share(y)))
    }

    /// Draws a line in the style `class`.
    pub fn line(&mut self, class: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        let points: Vec<String> = points
            .into_iter()
            .map(|point| self.place(point))
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        let _ = write!(self.body, r#"<polyline class="{class}" points="{}"/>"#, points.join(" "));
    }

    pub fn finish(self, title: &str) -> String {
        let Self { height, body, .. } = self;
        format!(
            r#"<svg role="img" aria-label="{title}" viewBox="0 0 {} {}">{body}<path class="axis" d="M{LEFT} {TOP}v{height}h{WIDTH}"/></svg>"#,
            LEFT + WIDTH + 30.0,
            TOP + height + 26.0
        )
    }
}

/// The heat map of a run of so many `seconds`, with each process's addresses from the bottom up.
pub fn heat_map(heat: &Heat, seconds: f64) -> String {
    let (rows, height) = (heat.rows.len().max(1) as f64, 300.0);
    let mut marks: Vec<(f64, String)> = Vec::new();
    let keys: Vec<_> = heat.rows.keys().zip(0..).collect();
    for same in keys.chunk_by(|(a, _), (b, _)| a.0 == b.0) {
        let ((process, _), first) = same[0];
        if marks.last().is_none_or(|(last, _)| (f64::from(first) - last) / rows * height >= LINE) {
            let name = heat
                .processes
                .get(*process)
                .map_or("others".to_owned(), |&process| format!("PID {}", id_of(process)));
            marks.push((first.into(), name));
        }
    }
    let mut chart =
        Chart::new(Axis::of_numbers(seconds, time), Axis { start: 0.0, end: rows, marks }, height);
    let most = heat.rows.values().flatten().max().map_or(0, |most| most.max(&1).ilog2());
    let mut shades = vec![String::new(); SHADES as usize];
    let used_columns = (seconds / heat.column_time.as_secs_f64()).min(COLUMNS as f64);
    for (y, row) in heat.rows.values().rev().enumerate() {
        for (x, bytes) in row.iter().enumerate().filter(|(_, bytes)| **bytes > 0) {
            let _ = write!(shades[(most - bytes.ilog2()).min(SHADES - 1) as usize], "M{x} {y}.5h1");
        }
    }
    let _ = write!(
        chart.body,
        r#"<svg class="heat" x="{LEFT}" y="{TOP}" width="{WIDTH}" height="{height}" viewBox="0 0 {used_columns} {rows}" preserveAspectRatio="none">"#
    );
    for (cells, paleness) in shades.iter().zip(0..) {
        let _ = write!(
            chart.body,
            r#"<path opacity="{:.2}" d="{cells}"/>"#,
            1.0 - 0.85 * f64::from(paleness) / f64::from(SHADES - 1)
        );
    }
    chart.body += "</svg>";
    chart.finish("Faults by address and time")
}
