//! Downgrades over time, after figures 4 and 5 of "From the Consent of the Routed".

use maud::{Markup, html};
use routewarden_base::time::show_time;
use routewarden_core::{Count, Downgrade, Family, Totals};

use crate::{
    Summary,
    chart::{Axis, PANEL, Point, Series, panel},
    svg,
};

pub struct Snapshot {
    pub name: String,
    pub time: i64,
    /// The addresses that are invalid for some origin, in the order of [`Family::ALL`].
    pub covered: [Count; 2],
    /// Since the snapshot before, if there is one.
    pub change: Option<Summary>,
}

impl Snapshot {
    pub const HEADER: [&str; 8] = [
        "Time",
        "Added",
        "Removed",
        "Valid to invalid",
        "Valid to not-found",
        "Covered IPv4",
        "Covered IPv6 /48s",
        "File",
    ];

    pub fn row(&self) -> [String; 8] {
        let of_change = |count: fn(&Summary) -> String| self.change.as_ref().map(count).unwrap_or_default();
        [
            show_time(self.time),
            of_change(|change| change.added.to_string()),
            of_change(|change| change.removed.to_string()),
            of_change(|change| {
                change.totals.iter().map(|totals| totals.valid_to_invalid).sum::<Count>().to_string()
            }),
            of_change(|change| {
                change.totals.iter().map(|totals| totals.valid_to_not_found).sum::<Count>().to_string()
            }),
            self.covered_units(Family::Ipv4).to_string(),
            self.covered_units(Family::Ipv6).to_string(),
            self.name.clone(),
        ]
    }

    /// In addresses for IPv4, and in /48s for IPv6.
    fn covered_units(&self, family: Family) -> Count {
        self.covered[family as usize] >> if family == Family::Ipv4 { 0 } else { 80 }
    }

    fn point(&self, y: f64, count: Count, what: &str) -> Point {
        Point {
            interval: None,
            x: self.time as f64,
            y,
            detail: format!("{}, {}: {count} {what}", show_time(self.time), self.name),
        }
    }
}

pub fn draw(snapshots: &[Snapshot]) -> Markup {
    let time = time_axis(snapshots);
    let panels = html! {
        @for (column, family) in Family::ALL.into_iter().enumerate() {
            @let left = column as f64 * PANEL.0;
            g transform={ "translate(" (left) " 0)" } { (covered(snapshots, family, &time)) }
            g transform={ "translate(" (left) " " (PANEL.1) ")" } { (downgraded(snapshots, family, &time)) }
        }
    };
    svg("Downgrades over time", (2.0 * PANEL.0, 2.0 * PANEL.1), panels)
}

fn covered(snapshots: &[Snapshot], family: Family, time: &Axis) -> Markup {
    let what = if family == Family::Ipv4 { "IPv4 addresses" } else { "IPv6 /48s" };
    let point = |snapshot: &Snapshot| {
        let count = snapshot.covered_units(family);
        snapshot.point(count.as_f64(), count, what)
    };
    let points: Vec<Point> = snapshots.iter().map(point).collect();
    let up = Axis::around(points.iter().map(|point| point.y));
    panel(
        &format!("{what} that are invalid for some origin"),
        time,
        &up,
        &[Series { name: what.into(), points }],
    )
}

fn downgraded(snapshots: &[Snapshot], family: Family, time: &Axis) -> Markup {
    let series = |change: Downgrade, pick: fn(&Totals) -> Count| {
        let point = |snapshot: &Snapshot| {
            let count = pick(&snapshot.change.as_ref()?.totals[family as usize]);
            let what = format!("{family} pairs from {}", change.in_words());
            Some(snapshot.point(Axis::logarithm(count.as_f64()), count, &what))
        };
        Series { name: change.in_words().into(), points: snapshots.iter().filter_map(point).collect() }
    };
    let both = [
        series(Downgrade::ValidToNotFound, |totals| totals.valid_to_not_found),
        series(Downgrade::ValidToInvalid, |totals| totals.valid_to_invalid),
    ];
    let up = Axis::logarithmic(both.iter().flat_map(|series| &series.points).map(|point| point.y));
    panel(&format!("{family} prefix and origin pairs downgraded"), time, &up, &both)
}

fn time_axis(snapshots: &[Snapshot]) -> Axis {
    let [first, last] =
        [snapshots.first(), snapshots.last()].map(|end| end.map_or(0, |snapshot| snapshot.time));
    let shown = if last - first >= 3 * 86_400 { 0..10 } else { 5..16 };
    let mark =
        |time: i64| (time as f64, show_time(time).get(shown.clone()).unwrap_or_default().replace('T', " "));
    Axis((0..=3).map(|third| mark(first + (last - first) * third / 3)).collect())
}
