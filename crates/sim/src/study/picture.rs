//! The plot of a study: lines over the adoptions or, if there is only one, a bar for each policy.

use maud::{Markup, html};
use routewarden_report::{
    chart::{self, Axis, LEFT, PANEL, Point, Series},
    colour, px, svg,
};

use super::{Class, Estimate, Group, Row, Shares};

type Measure = (&'static str, fn(&Shares) -> Estimate, &'static str);
const HIJACKED: Measure = ("hijacked", |shares| shares.hijacked, colour::VERMILION);
const DROPPED: Measure = ("dropped", |shares| shares.dropped, colour::GREY);
const DELIVERED: Measure = ("delivered", |shares| shares.delivered, colour::SKY);
const WIDTH: f64 = 2.0 * PANEL.0;
const LINE: f64 = 22.0;

pub fn study_svg(rows: &[Row], networks: Option<Class>) -> String {
    let whose =
        |group: Group| networks.map_or_else(|| group.to_string(), |class| format!("{group} ({class})"));
    let (height, content) = match distinct(rows, |row| &row.adoption).len() {
        0 | 1 => bars(rows, whose),
        _ => lines(rows, whose),
    };
    svg("Where traffic ends, in percent of networks", (WIDTH, height), content).into_string() + "\n"
}

/// The values of one column, in the order in which they first come.
fn distinct<'r, T: PartialEq>(rows: &'r [Row], column: impl Fn(&'r Row) -> T) -> Vec<T> {
    rows.iter().map(column).fold(Vec::new(), |mut seen, value| {
        if !seen.contains(&value) {
            seen.push(value);
        }
        seen
    })
}

fn detail(row: &Row, what: &str, Estimate { mean, low, high }: Estimate) -> String {
    format!("{}, {} at {}: {mean:.1}% {what} ({low:.1} to {high:.1})", row.attack, row.policy, row.adoption)
}

fn lines(rows: &[Row], whose: impl Fn(Group) -> String) -> (f64, Markup) {
    // With one policy, it is the attacks that are compared.
    let by_attack = distinct(rows, |row| &row.policy).len() == 1;
    let line_of = |row: &Row| if by_attack { row.attack.clone() } else { row.policy.clone() };
    let band_of = |row: &Row| (if by_attack { row.policy.clone() } else { row.attack.clone() }, row.group);
    let (names, bands, adoptions) =
        (distinct(rows, line_of), distinct(rows, band_of), distinct(rows, |row| &row.adoption));
    // "largest:10" and "largest:20" are marked 10 and 20, and the caption says of what.
    let kind = adoptions[0].split_once(':').map(|(kind, _)| format!("{kind}:"));
    let kind =
        kind.filter(|kind| adoptions.iter().all(|adoption| adoption.starts_with(kind))).unwrap_or_default();
    let across = Axis(
        (0..)
            .map(f64::from)
            .zip(adoptions.iter().map(|adoption| adoption[kind.len()..].to_string()))
            .collect(),
    );
    let caption = if kind.is_empty() {
        "adoption".into()
    } else {
        format!("adoption ({})", kind.trim_end_matches(':'))
    };
    let up = Axis((0..=4).map(|step| (f64::from(25 * step), format!("{}%", 25 * step))).collect());
    let series = |band: &(String, Group), (what, part, _): Measure| {
        let point = |row: &Row| {
            let (estimate, x) =
                (part(row.shares.as_ref()?), adoptions.iter().position(|each| **each == row.adoption)?);
            let interval = Some((estimate.low, estimate.high));
            Some(Point { x: x as f64, y: estimate.mean, interval, detail: detail(row, what, estimate) })
        };
        let one = |name: &String| {
            let own = rows.iter().filter(|row| line_of(row) == *name && band_of(row) == *band);
            Series { name: name.clone(), points: own.filter_map(point).collect() }
        };
        names.iter().map(one).collect::<Vec<_>>()
    };
    let top = 10.0 + LINE * names.len().div_ceil(3) as f64;
    let content = html! {
        @for (index, name) in names.iter().enumerate() {
            (chart::key(index, name, (LEFT + 310.0 * (index % 3) as f64, LINE * (1 + index / 3) as f64)))
        }
        @for (down, band) in bands.iter().enumerate() {
            @for (left, measure) in [(0.0, HIJACKED), (PANEL.0, DELIVERED)] {
                g transform={ "translate(" (left) " " (top + PANEL.1 * down as f64) ")" } {
                    (chart::plot(&format!("{}: {}, {}", band.0, whose(band.1), measure.0), &across, &up, &series(band, measure)))
                    text x=(PANEL.0 / 2.0 + 14.0) y=(PANEL.1 - 2.0) text-anchor="middle" font-size="12" fill=(colour::GREY) { (caption) }
                }
            }
        }
    };
    (top + PANEL.1 * bands.len() as f64 + 8.0, content)
}

fn bars(rows: &[Row], whose: impl Fn(Group) -> String) -> (f64, Markup) {
    const START: f64 = 290.0;
    let x = |percent: f64| px(START + percent * (WIDTH - START - 130.0) / 100.0);
    let measures = [HIJACKED, DROPPED, DELIVERED];
    let (mut y, mut parts) = (LINE, Vec::new());
    for band in rows.chunk_by(|left, right| (&left.attack, left.group) == (&right.attack, right.group)) {
        y += 1.5 * LINE;
        let Row { attack, adoption, group, .. } = &band[0];
        parts.push(html! { text x="16" y=(y) font-size="14" font-weight="600" { (attack) ", adoption " (adoption) ": " (whose(*group)) } });
        for (row, shares) in band.iter().filter_map(|row| Some((row, row.shares.as_ref()?))) {
            y += LINE;
            let starts = [0.0, shares.hijacked.mean, shares.hijacked.mean + shares.dropped.mean];
            parts.push(html! {
                text x=(START - 10.0) y=(y) text-anchor="end" { (row.policy) }
                @for ((what, part, fill), start) in measures.iter().zip(starts) {
                    rect x=(x(start)) y=(y - 13.0) width=(px(x(part(shares).mean) - START)) height="17" fill=(fill) {
                        title { (detail(row, what, part(shares))) }
                    }
                }
                path d={ "M" (x(shares.hijacked.low)) " " (y - 4.5) "m0 -3v6m0 -3H" (x(shares.hijacked.high)) "m0 -3v6" } stroke=(colour::INK) fill="none" {}
                text x=(x(100.0) + 10.0) y=(y) { (format!("{:.1}% hijacked", shares.hijacked.mean)) }
            });
        }
    }
    let content = html! {
        @for (index, (what, _, fill)) in measures.iter().enumerate() {
            rect x=(START + 120.0 * index as f64) y="11" width="12" height="12" fill=(fill) {}
            text x=(START + 120.0 * index as f64 + 18.0) y=(LINE) { (what) }
        }
        @for part in parts { (part) }
    };
    (y + LINE, content)
}
