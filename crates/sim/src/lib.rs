//! Runs the rules on a graph of ASes: one scenario at a time, or by seeded trials for a study.

pub mod simulator;
pub mod study;
