//! YAMTP as an Amorphos service protocol.
