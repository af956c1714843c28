//! Services that describe themselves, and those that are commands.
