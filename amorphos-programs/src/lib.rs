//! Runs a command or an HTTP server as a service of the amorphos daemon.
