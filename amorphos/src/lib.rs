//! Federation for Rust: call a handler on another host, knowing only its domain name.
