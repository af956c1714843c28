//! The example service protocol for Amorphos.
