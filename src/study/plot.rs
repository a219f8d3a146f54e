//! SVG figures for `simulate` and `backtest`.

use anyhow::Result;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::common::text::number;

/// Okabe and Ito's palette, which readers with colour blindness can tell apart.
const COLOURS: [RGBColor; 4] =
    [RGBColor(204, 121, 167), RGBColor(213, 94, 0), RGBColor(0, 114, 178), RGBColor(0, 158, 115)];
const FONT: &str = "sans-serif";

/// Mean cost at each δ.
pub struct Curve {
    pub label: String,
    pub points: Vec<Point>,
    pub stroke: Stroke,
}

pub enum Stroke {
    /// Measured, in the palette's colour of this index.
    Colour(usize),
    /// A bound, with dashes of this length.
    Dashed(u32),
}

pub struct Point {
    pub delta: f64,
    pub cost: f64,
    pub interval: [f64; 2],
}

/// The paper's figure: mean paid cost against δ. Both axes are logarithmic, so a cost of 0 is left out.
pub fn cost_against_delta(title: &str, unit: &str, curves: &[Curve]) -> Result<String> {
    let at = |point: &Point| (-point.delta.log10(), point.cost.log10());
    let drawn =
        |curve: &Curve| -> Vec<(f64, f64)> { curve.points.iter().filter(|point| point.cost > 0.0).map(at).collect() };
    let (xs, ys): (Vec<f64>, Vec<f64>) = curves.iter().flat_map(drawn).unzip();
    let span = |values: &[f64]| {
        values.iter().fold(f64::MAX..f64::MIN, |span, &x| span.start.min(x - 0.25)..span.end.max(x + 0.25))
    };
    let x_span = span(&xs);
    let y_span = span(&ys);

    let mut svg = String::new();
    let root = SVGBackend::with_string(&mut svg, (900, 520)).into_drawing_area();
    root.fill(&WHITE)?;
    let (plot, key) = root.split_horizontally(690);
    let mut chart = ChartBuilder::on(&plot)
        .caption(title, (FONT, 22))
        .margin(14)
        .margin_left(86)
        .margin_bottom(58)
        .build_cartesian_2d(x_span.clone(), y_span.clone())?;
    let mut x_ticks = xs.clone();
    x_ticks.sort_by(f64::total_cmp);
    x_ticks.dedup_by(|a, b| *a - *b < (x_span.end - x_span.start) / 14.0);
    for x in x_ticks {
        let (left, bottom) = chart.backend_coord(&(x, y_span.start));
        chart.draw_series([PathElement::new([(x, y_span.start), (x, y_span.end)], BLACK.mix(0.12))])?;
        root.draw(&Text::new(number(10f64.powf(-x)), (left, bottom + 16), anchored(15, HPos::Center)))?;
    }
    let steps: &[f64] = if y_span.end - y_span.start > 5.0 { &[1.0] } else { &[1.0, 2.0, 5.0] };
    let decades =
        (y_span.start.floor() as i32..=y_span.end as i32).step_by(1 + (y_span.end - y_span.start) as usize / 16);
    for cost in decades
        .flat_map(|decade| steps.iter().map(move |step| step * 10f64.powi(decade)))
        .filter(|cost| y_span.contains(&cost.log10()))
    {
        let (left, height) = chart.backend_coord(&(x_span.start, cost.log10()));
        chart.draw_series([PathElement::new(
            [(x_span.start, cost.log10()), (x_span.end, cost.log10())],
            BLACK.mix(0.12),
        )])?;
        root.draw(&Text::new(number(cost), (left - 8, height), anchored(15, HPos::Right)))?;
    }
    root.draw(&Text::new("δ, the allowed share of wrong verdicts", (380, 502), anchored(16, HPos::Center)))?;
    root.draw(&Text::new(
        format!("mean paid cost, {unit}"),
        (18, 255),
        anchored(16, HPos::Center).transform(FontTransform::Rotate270),
    ))?;

    let mut by_height: Vec<&Curve> = curves.iter().collect();
    let height = |curve: &Curve| curve.points.last().map_or(0.0, |point| point.cost);
    by_height.sort_by(|a, b| height(b).total_cmp(&height(a)));
    for (curve, y) in by_height.into_iter().zip((70..).step_by(26)) {
        let path = drawn(curve);
        let sample = [(0, y), (26, y)];
        match curve.stroke {
            Stroke::Colour(index) => {
                let style = COLOURS[index % COLOURS.len()].stroke_width(2);
                let bar = |point: &Point| {
                    PathElement::new(
                        point.interval.map(|cost| (at(point).0, cost.max(0.0).log10().max(y_span.start))),
                        style,
                    )
                };
                chart.draw_series(curve.points.iter().filter(|point| point.cost > 0.0).map(bar))?;
                // Rings of different sizes stay visible where two policies coincide.
                chart.draw_series(LineSeries::new(path, style).point_size(3 + index as u32))?;
                key.draw(&PathElement::new(sample, style))?;
            }
            Stroke::Dashed(dash) => {
                let line = if let [(_, y)] = path[..] { vec![(x_span.start, y), (x_span.end, y)] } else { path };
                chart.draw_series(DashedLineSeries::new(line, dash, 4, BLACK.into()))?;
                key.draw(&DashedPathElement::new(sample, dash, 4, BLACK))?;
            }
        }
        key.draw(&Text::new(curve.label.as_str(), (34, y), anchored(16, HPos::Left)))?;
    }
    drop((chart, plot, key, root));
    Ok(svg)
}

/// A confusion table as a heat map. Each row is a true cause with its count for each column; the
/// row's own column is blue, the last one (no verdict) grey, and the others, being wrong, red.
pub fn confusion(title: &str, columns: &[&str], rows: &[(&str, Vec<u64>)]) -> Result<String> {
    let cell = (760 / columns.len().max(rows.len()) as i32).clamp(3, 64);
    let longest =
        columns.iter().chain(rows.iter().map(|(name, _)| name)).map(|name| name.chars().count().min(28)).max();
    let margin = 60 + 8 * longest.unwrap_or(0) as i32;
    let left = margin;
    let top = 70;
    let right = left + cell * columns.len() as i32;
    let bottom = top + cell * rows.len() as i32;

    let mut svg = String::new();
    let size = ((right + 30).max(40 + 9 * title.chars().count() as i32) as u32, (bottom + margin) as u32);
    let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    root.fill(&WHITE)?;
    root.draw(&Text::new(title, (20, 26), anchored(20, HPos::Left)))?;
    root.draw(&Text::new("rows: true cause; columns: verdict", (20, 52), anchored(15, HPos::Left)))?;
    let font = (cell * 2 / 3).clamp(4, 15);
    for (column, name) in columns.iter().enumerate() {
        let style = anchored(font, HPos::Right).transform(FontTransform::Rotate270);
        root.draw(&Text::new(shorten(name), (left + cell * column as i32 + cell / 2, bottom + 8), style))?;
    }
    for (row, (name, counts)) in rows.iter().enumerate() {
        let y = top + cell * row as i32;
        let total = counts.iter().sum::<u64>().max(1);
        root.draw(&Text::new(shorten(name), (left - 8, y + cell / 2), anchored(font, HPos::Right)))?;
        root.draw(&PathElement::new([(left, y + cell), (right, y + cell)], BLACK.mix(0.08)))?;
        for (column, &count) in counts.iter().enumerate().filter(|(_, count)| **count > 0) {
            let colour = match column {
                _ if column + 1 == columns.len() => RGBColor(130, 130, 130),
                _ if columns[column] == *name => COLOURS[2],
                _ => COLOURS[1],
            };
            let x = left + cell * column as i32;
            let strength = 0.2 + 0.45 * count as f64 / total as f64;
            root.draw(&Rectangle::new([(x, y), (x + cell - 1, y + cell - 1)], colour.mix(strength).filled()))?;
            root.draw(&Text::new(count.to_string(), (x + cell / 2, y + cell / 2), anchored(font, HPos::Center)))?;
        }
    }
    drop(root);
    Ok(svg)
}

fn shorten(name: &str) -> String {
    if name.chars().count() > 28 { name.chars().take(27).chain(['…']).collect() } else { name.to_owned() }
}

fn anchored(size: i32, side: HPos) -> TextStyle<'static> {
    TextStyle::from((FONT, size)).pos(Pos::new(side, VPos::Center))
}
