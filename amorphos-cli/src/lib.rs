//! The amorphos daemon and its command line.
