//! A line chart, as one panel of a picture.

use maud::{Markup, html};

use crate::{colour, px};

pub const PANEL: (f64, f64) = (520.0, 290.0);
pub const LEFT: f64 = 72.0;
const TOP: f64 = 56.0;
const PLOT: (f64, f64) = (PANEL.0 - LEFT - 44.0, PANEL.1 - TOP - 40.0);

pub struct Point {
    pub x: f64,
    pub y: f64,
    /// The ends of its confidence interval.
    pub interval: Option<(f64, f64)>,
    /// Shown on hover.
    pub detail: String,
}

pub struct Series {
    pub name: String,
    pub points: Vec<Point>,
}

/// The values at an axis's marks, lowest first, with their labels. The first and the last are its ends.
pub struct Axis(pub Vec<(f64, String)>);

impl Axis {
    /// Round numbers that hold all of `values`.
    pub fn around(values: impl Iterator<Item = f64> + Clone) -> Axis {
        let (low, high) = (values.clone().fold(f64::MAX, f64::min), values.fold(0.0, f64::max));
        let rough = ((high - low) / 4.0).max(high / 1e5).max(1.0);
        let power = 10f64.powf(rough.log10().floor());
        let step = [1.0, 2.0, 5.0]
            .map(|factor| factor * power)
            .into_iter()
            .find(|step| *step >= rough)
            .unwrap_or(10.0 * power);
        let first = (low.min(high) / step).floor() as i64;
        let last = ((high / step).ceil() as i64).max(first + 1);
        let (unit, suffix) = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")]
            .into_iter()
            .find(|(unit, _)| high >= *unit)
            .unwrap_or((1.0, ""));
        let decimals = (unit / step).log10().ceil().max(0.0) as usize;
        let label = |value: f64| format!("{:.decimals$}{suffix}", value / unit);
        Axis((first..=last).map(|index| index as f64 * step).map(|value| (value, label(value))).collect())
    }

    /// For values that went through [`Axis::logarithm`].
    pub fn logarithmic(values: impl Iterator<Item = f64>) -> Axis {
        let highest = values.fold(1.0, f64::max).ceil() as usize;
        let step = highest.div_ceil(5);
        let label = |mark: usize| match mark {
            0 => "0".into(),
            1..=5 => 10u32.pow(mark as u32 - 1).to_string(),
            _ => format!("1e{}", mark - 1),
        };
        Axis(
            (0..=highest.div_ceil(step))
                .map(|index| index * step)
                .map(|mark| (mark as f64, label(mark)))
                .collect(),
        )
    }

    /// The place of a count on a logarithmic axis that has room for zero.
    pub fn logarithm(count: f64) -> f64 {
        if count < 1.0 { 0.0 } else { 1.0 + count.log10() }
    }

    fn share(&self, value: f64) -> f64 {
        match self.0[..] {
            [(low, _), .., (high, _)] if high > low => (value - low) / (high - low),
            _ => 0.5,
        }
    }
}

/// A chart with its own legend, for up to two series.
pub fn panel(title: &str, across: &Axis, up: &Axis, series: &[Series]) -> Markup {
    html! {
        (plot(title, across, up, series))
        @if series.len() > 1 {
            @for (index, each) in series.iter().enumerate() { (key(index, &each.name, (LEFT + 170.0 * index as f64, 42.0))) }
        }
    }
}

/// The marker and the name of a series.
pub fn key(index: usize, name: &str, (left, baseline): (f64, f64)) -> Markup {
    let (fill, _, shape) = style(index);
    html! {
        path d={ "M" (left + 5.0) " " (baseline - 4.0) (shape) } fill=(fill) {}
        text x=(left + 16.0) y=(baseline) { (name) }
    }
}

pub fn plot(title: &str, across: &Axis, up: &Axis, series: &[Series]) -> Markup {
    let x = |value| px(LEFT + across.share(value) * PLOT.0);
    let y = |value| px(TOP + (1.0 - up.share(value)) * PLOT.1);
    html! {
        text x=(LEFT) y="22" font-size="14" font-weight="600" { (title) }
        @for (value, label) in &up.0 {
            path d={ "M" (LEFT) " " (y(*value)) "h" (PLOT.0) } stroke=(colour::GREY) stroke-opacity="0.3" {}
            text x=(LEFT - 10.0) y=(px(y(*value) + 4.0)) text-anchor="end" { (label) }
        }
        @for (value, label) in &across.0 {
            path d={ "M" (x(*value)) " " (TOP + PLOT.1) "v6" } stroke=(colour::GREY) {}
            text x=(x(*value)) y=(TOP + PLOT.1 + 22.0) text-anchor="middle" font-size="12" { (label) }
        }
        @for (index, Series { points, .. }) in series.iter().enumerate() {
            @let (stroke, dashes, shape) = style(index);
            @let line = points.iter().map(|point| format!("{},{}", x(point.x), y(point.y))).collect::<Vec<_>>();
            polyline points=(line.join(" ")) fill="none" stroke=(stroke) stroke-width="1.5" stroke-dasharray=(dashes) {}
            @for point in points {
                @if let Some((low, high)) = point.interval {
                    path d={ "M" (x(point.x)) " " (y(low)) "m-3 0h6m-3 0V" (y(high)) "m-3 0h6" } stroke=(stroke) fill="none" {}
                }
                path.point tabindex="0" d={ "M" (x(point.x)) " " (y(point.y)) (shape) } fill=(stroke) { title { (point.detail) } }
            }
        }
    }
}

/// A colour, a pattern of dashes, and a marker drawn from its centre. The first 28 all differ.
fn style(index: usize) -> (&'static str, &'static str, &'static str) {
    use colour::{BLUE, GREEN, INK, ORANGE, PURPLE, SKY, VERMILION};
    let colours = [BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK];
    let (dashes, shape) = [
        ("none", "m0 -6l6 6l-6 6l-6 -6z"),
        ("5 3", "m-3.5 -3.5h7v7h-7z"),
        ("2 2", "m0 -5l5 9h-10z"),
        ("8 3 2 3", "m-3.5 0a3.5 3.5 0 0 0 7 0a3.5 3.5 0 0 0 -7 0z"),
    ][index % 4];
    (colours[index % colours.len()], dashes, shape)
}
