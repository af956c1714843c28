//! Mira as an Amorphos service protocol.
