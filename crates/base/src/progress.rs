//! Progress on standard error, shown only if that is a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar for a known number of steps. It is wiped when it is dropped.
pub fn steps(what: &'static str, count: usize) -> ProgressBar {
    start(ProgressBar::new(count as u64), "{wide_bar} {human_pos}/{human_len} {msg}, {eta} left")
        .with_message(what)
}

/// For work of unknown length. It too is wiped when it is dropped.
pub fn waiting(what: &'static str) -> ProgressBar {
    start(ProgressBar::new_spinner().with_message(what), "{spinner} {msg}, {elapsed}")
}

/// Counts steps that are too small to draw one by one.
pub struct Counter(ProgressBar, u64);

impl Counter {
    pub fn new(what: &'static str) -> Self {
        Counter(
            start(ProgressBar::new_spinner().with_message(what), "{spinner} {human_pos} {msg}, {elapsed}"),
            0,
        )
    }

    /// For when the results themselves scroll by.
    pub fn hidden() -> Self {
        Counter(ProgressBar::hidden(), 0)
    }

    pub fn step(&mut self) {
        self.1 += 1;
        if self.1.is_multiple_of(4096) {
            self.0.set_position(self.1);
        }
    }
}

fn start(bar: ProgressBar, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}
