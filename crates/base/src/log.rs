//! Sets up the log on standard error.

use routewarden_core::keywords;
use tracing::Level;
use tracing_subscriber::fmt::format::debug_fn;

use crate::text::printable;

keywords! {
    #[derive(Default)]
    pub enum LogFormat {
        #[default]
        Text = "text",
        Json = "json",
    }
}

pub fn for_daemon(format: LogFormat) {
    let log =
        tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    match format {
        LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
        // The message says all that an event's other fields do.
        LogFormat::Text => log
            .fmt_fields(debug_fn(|line, field, value| match field.name() {
                "message" | "name" => write!(line, "{}", printable(&format!("{value:?}"))),
                _ => Ok(()),
            }))
            .init(),
    }
}

pub fn for_command(level: Level) {
    let log =
        tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    log.without_time().with_max_level(level).init()
}
