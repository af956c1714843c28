//! sABC as an Amorphos service protocol.
