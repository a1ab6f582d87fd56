//! Progress on standard error, shown only if that is a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar for a known number of steps. It is wiped when it is dropped.
pub fn steps(what: &'static str, count: usize) -> ProgressBar {
    start(ProgressBar::new(count as u64), "{wide_bar} {human_pos}/{human_len} {msg}, {eta} left")
        .with_message(what)
}

fn start(bar: ProgressBar, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}
