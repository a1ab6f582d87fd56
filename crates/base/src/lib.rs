//! What every other part needs of the host: time, documents, stored files, HTTP, the terminal, and
//! the events and alarms by which it tells of itself.

mod alarm_kinds;
pub mod alarms;
pub mod document;
pub mod dynamic;
pub mod events;
pub mod key_files;
pub mod log;
pub mod net;
pub mod output;
pub mod progress;
pub mod runtime;
pub mod stored;
#[cfg(feature = "testing")]
pub mod testing;
pub mod text;
pub mod time;
pub mod unsaved;
pub mod watched;

/// Locks a mutex. What it guards stays fit to report on, even if a task panicked with it.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
