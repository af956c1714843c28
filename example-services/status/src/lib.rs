//! The status service protocol for Amorphos.
