//! Checks, shows, exports and compares JSON Schemas for the amorphos daemon.
