//! The https-jwt and https-token connection protocols for Amorphos.
