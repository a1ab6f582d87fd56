//! Where a prefix lies in the triangle: its length gives the row, and its addresses the place in that row.

use std::collections::BTreeSet;

use routewarden_core::{Count, Prefix};

use crate::px;

/// With more lengths than this, those between two that matter share a row.
const MOST_ROWS: usize = 24;
/// A prefix with less than this share of the width would not be seen.
const NARROWEST: f64 = 1.0 / 300.0;

pub struct Frame {
    pub centre: f64,
    pub top: f64,
    pub width: f64,
    pub height: f64,
}

pub struct Layout {
    frame: Frame,
    root: Prefix,
    /// The length at which each row begins, and then the one past the last.
    rows: Vec<u8>,
    /// The addresses at which something begins or ends, counted from the root's first.
    cuts: Vec<Count>,
    /// Half of the width is shared out evenly among the cuts, and so is not to scale.
    pub widened: bool,
}

impl Layout {
    /// A layout down to the length `deepest`, in which each of `shown`, with its lengths, can be seen.
    pub fn new(frame: Frame, root: Prefix, deepest: u8, shown: &[(Prefix, u8, u8)]) -> Layout {
        let all = root.length()..=deepest + 1;
        let mut rows: BTreeSet<u8> =
            shown.iter().flat_map(|(prefix, min, max)| [prefix.length(), *min, max + 1]).collect();
        rows.extend([root.length(), deepest + 1]);
        rows.extend(all.clone().filter(|_| all.len() <= MOST_ROWS + 1));
        rows.retain(|length| all.contains(length));
        let mut layout =
            Layout { frame, root, rows: rows.into_iter().collect(), cuts: Vec::new(), widened: false };
        let prefixes = || shown.iter().map(|(prefix, ..)| *prefix).chain([root]);
        layout.cuts =
            Vec::from_iter(prefixes().flat_map(|prefix| layout.span(prefix)).collect::<BTreeSet<_>>());
        layout.widened =
            prefixes().any(|prefix| 0.5f64.powi((prefix.length() - root.length()).into()) < NARROWEST);
        layout
    }

    /// The first address of a prefix and the one past its last.
    fn span(&self, prefix: Prefix) -> [Count; 2] {
        let first = Count::new(prefix.bits() - self.root.bits());
        [first, first + (Count::ONE << (128 - prefix.length()))]
    }

    /// How far across an address lies, from 0 to 1.
    fn across(&self, address: Count) -> f64 {
        let to_scale = address.as_f64() / self.span(self.root)[1].as_f64();
        if !self.widened {
            return to_scale;
        }
        let index = (self.cuts.partition_point(|cut| *cut <= address) - 1).min(self.cuts.len() - 2);
        let (before, after) = (self.cuts[index], self.cuts[index + 1]);
        let rank = index as f64 + (address - before).as_f64() / (after - before).as_f64();
        (to_scale + rank / (self.cuts.len() - 1) as f64) / 2.0
    }

    /// How far down the row of a length begins, from 0 to 1.
    fn down(&self, length: u8) -> f64 {
        let index = (self.rows.partition_point(|row| *row <= length) - 1).min(self.rows.len() - 2);
        let (start, end) = (self.rows[index], self.rows[index + 1]);
        let within = f64::from(length.min(end) - start) / f64::from(end - start);
        (index as f64 + within) / (self.rows.len() - 1) as f64
    }

    fn point(&self, across: f64, down: f64) -> (f64, f64) {
        let Frame { centre, top, width, height } = self.frame;
        (px(centre + (across - 0.5) * width * down), px(top + height * down))
    }

    /// The outline of the prefixes at and under `prefix` with those lengths, as SVG path data.
    pub fn outline(&self, prefix: Prefix, min: u8, max: u8) -> String {
        let [left, right] = self.span(prefix).map(|address| self.across(address));
        let (top, bottom) = (self.down(min), self.down(max + 1));
        let corners = [(left, top), (right, top), (right, bottom), (left, bottom)];
        let corners = corners.map(|(across, down)| self.point(across, down)).map(|(x, y)| format!("{x} {y}"));
        format!("M{}Z", corners.join("L"))
    }

    pub fn centre(&self, prefix: Prefix) -> (f64, f64) {
        let [left, right] = self.span(prefix).map(|address| self.across(address));
        self.point((left + right) / 2.0, (self.down(prefix.length()) + self.down(prefix.length() + 1)) / 2.0)
    }

    /// The first and last length of each row, and the middle of its left edge.
    pub fn rows(&self) -> impl Iterator<Item = (u8, u8, (f64, f64))> {
        self.rows
            .windows(2)
            .map(|row| (row[0], row[1] - 1, self.point(0.0, (self.down(row[0]) + self.down(row[1])) / 2.0)))
    }

    pub fn row_height(&self) -> f64 {
        self.frame.height / (self.rows.len() - 1) as f64
    }
}
