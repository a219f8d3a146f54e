//! SVG figures for `simulate` and `backtest`.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::text::{clip, number};

/// Okabe and Ito's palette, which readers with colour blindness can tell apart.
const COLOURS: [RGBColor; 4] =
    [RGBColor(204, 121, 167), RGBColor(213, 94, 0), RGBColor(0, 114, 178), RGBColor(0, 158, 115)];
const FONT: &str = "sans-serif";

/// Mean cost at each δ.
pub struct Curve {
    pub label: String,
    pub points: Vec<Point>,
    /// The index of its colour, or `None` for a bound, which is dashed.
    pub colour: Option<usize>,
}

pub struct Point {
    pub delta: f64,
    pub cost: f64,
    pub interval: [f64; 2],
}

/// The paper's figure: mean paid cost against δ.
pub fn cost_against_delta(title: &str, unit: &str, curves: &[Curve]) -> Result<String> {
    let points = || curves.iter().flat_map(|curve| &curve.points);
    let span = |values: &mut dyn Iterator<Item = f64>| {
        values.fold((f64::MAX, f64::MIN), |(low, high), x| (low.min(x), high.max(x)))
    };
    let (left, right) = span(&mut points().map(|point| -point.delta.log10()));
    let (low, high) = span(&mut points().map(|point| point.cost).filter(|&cost| cost > 0.0));
    let x = |point: &Point| -point.delta.log10();

    let mut svg = String::new();
    let root = SVGBackend::with_string(&mut svg, (900, 520)).into_drawing_area();
    root.fill(&WHITE)?;
    let (plot, key) = root.split_horizontally(690);
    let mut chart = ChartBuilder::on(&plot)
        .caption(title, (FONT, 22))
        .margin(14)
        .x_label_area_size(48)
        .y_label_area_size(72)
        .build_cartesian_2d(left.floor() - 0.3..right.ceil() + 0.3, (low / 1.3..high * 1.3).log_scale())?;
    chart
        .configure_mesh()
        .light_line_style(BLACK.mix(0.04))
        .bold_line_style(BLACK.mix(0.12))
        .x_max_light_lines(0)
        .x_labels(((right.ceil() - left.floor()) as usize + 2).min(12))
        .y_labels(24)
        .x_label_formatter(&|decades| if decades.fract() == 0.0 { format!("1e-{decades}") } else { String::new() })
        .y_label_formatter(&|cost| number(*cost))
        .label_style((FONT, 15))
        .x_desc("δ, the allowed share of wrong verdicts")
        .y_desc(format!("mean paid cost, {unit}"))
        .draw()?;

    let mut by_height: Vec<&Curve> = curves.iter().collect();
    by_height.sort_by(|a, b| {
        span(&mut b.points.iter().map(|p| p.cost)).1.total_cmp(&span(&mut a.points.iter().map(|p| p.cost)).1)
    });
    for (place, curve) in by_height.into_iter().enumerate() {
        let path = curve.points.iter().map(|point| (x(point), point.cost.max(low / 1.3)));
        let y = 70 + 26 * place as i32;
        if let Some(index) = curve.colour {
            let style = COLOURS[index % COLOURS.len()].stroke_width(2);
            chart.draw_series(LineSeries::new(path, style.filled()).point_size(3))?;
            chart.draw_series(
                curve
                    .points
                    .iter()
                    .map(|p| PathElement::new(p.interval.map(|cost| (x(p), cost.max(low / 1.3))), style)),
            )?;
            key.draw(&PathElement::new([(0, y), (26, y)], style))?;
        } else {
            chart.draw_series(DashedLineSeries::new(path.clone(), 7, 5, BLACK.into()))?;
            chart.draw_series(path.map(|at| Circle::new(at, 1, BLACK.filled())))?;
            [0, 10, 20]
                .into_iter()
                .try_for_each(|from| key.draw(&PathElement::new([(from, y), (from + 6, y)], BLACK)))?;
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
    let (left, top) = (margin, 70);
    let (right, bottom) = (left + cell * columns.len() as i32, top + cell * rows.len() as i32);

    let mut svg = String::new();
    let size = ((right + 30).max(40 + 9 * title.chars().count() as i32) as u32, (bottom + margin) as u32);
    let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    root.fill(&WHITE)?;
    root.draw(&Text::new(title, (20, 26), anchored(20, HPos::Left)))?;
    root.draw(&Text::new("rows: true cause; columns: verdict", (20, 52), anchored(15, HPos::Left)))?;
    let font = (cell * 2 / 3).clamp(4, 15);
    for (column, name) in columns.iter().enumerate() {
        let style = anchored(font, HPos::Right).transform(FontTransform::Rotate270);
        root.draw(&Text::new(clip(name, 28), (left + cell * column as i32 + cell / 2, bottom + 8), style))?;
    }
    for (row, (name, counts)) in rows.iter().enumerate() {
        let (y, total) = (top + cell * row as i32, counts.iter().sum::<u64>().max(1));
        root.draw(&Text::new(clip(name, 28), (left - 8, y + cell / 2), anchored(font, HPos::Right)))?;
        root.draw(&PathElement::new([(left, y + cell), (right, y + cell)], BLACK.mix(0.08)))?;
        for (column, &count) in counts.iter().enumerate().filter(|(_, count)| **count > 0) {
            let colour = match column {
                _ if column + 1 == columns.len() => RGBColor(130, 130, 130),
                _ if columns[column] == *name => COLOURS[2],
                _ => COLOURS[1],
            };
            let (x, strength) = (left + cell * column as i32, 0.2 + 0.45 * count as f64 / total as f64);
            root.draw(&Rectangle::new([(x, y), (x + cell - 1, y + cell - 1)], colour.mix(strength).filled()))?;
            root.draw(&Text::new(count.to_string(), (x + cell / 2, y + cell / 2), anchored(font, HPos::Center)))?;
        }
    }
    drop(root);
    Ok(svg)
}

fn anchored(size: i32, side: HPos) -> TextStyle<'static> {
    TextStyle::from((FONT, size)).pos(Pos::new(side, VPos::Center))
}
