//! Holds this version to what each release did: see docs/compatibility.md.

#[path = "0.1.0/api.rs"]
mod api_0_1_0;
#[path = "0.2.0/api.rs"]
mod api_0_2_0;
#[cfg(feature = "cli")]
mod command;
