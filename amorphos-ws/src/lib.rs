//! The phoenix-channel connection protocol for Amorphos.
