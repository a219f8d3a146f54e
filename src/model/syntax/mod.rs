//! Reads TOML so that every mistake is reported at once, with its line. Model files and maps share this.

pub mod diagnostic;
pub mod fields;
