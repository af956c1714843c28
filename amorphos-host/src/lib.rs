//! A running Amorphos host: identity, discovery, peers, calls and durable delivery.
