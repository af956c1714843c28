//! What Amorphos bridges share: listeners, accounts, sessions and upstream connections.
