//! Remembers a guard that the router would not take, so that it is offered again, but seldom.

use std::time::{Duration, Instant};

use crate::Health;

const RETRY: Duration = Duration::from_secs(10);

pub struct Refused<G> {
    guard: G,
    cause: String,
    at: Instant,
}

impl<G: PartialEq> Refused<G> {
    pub fn new(guard: G, cause: String) -> Self {
        Refused { guard, cause, at: Instant::now() }
    }

    /// Whether it is too soon to offer `guard` again.
    pub fn holds_back(&self, guard: &G) -> bool {
        self.guard == *guard && self.at.elapsed() < RETRY
    }

    pub fn health(&self) -> Health {
        Health::GuardRefused(self.cause.clone())
    }
}
