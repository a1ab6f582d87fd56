//! The protocols that we speak and read: BGP, BMP, RTR and MRT.

pub mod bgp;
pub mod bmp;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
pub mod mrt;
pub mod rtr;
