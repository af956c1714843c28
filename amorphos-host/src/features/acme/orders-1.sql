-- The order that the authority has been asked to finalize, until its certificate is stored.
-- `private_key` is that certificate's key, as PEM. `placed_at` is in Unix seconds.
CREATE TABLE amorphos_acme_orders (
    name TEXT NOT NULL,
    directory TEXT NOT NULL,
    url TEXT NOT NULL,
    private_key TEXT NOT NULL,
    placed_at BIGINT NOT NULL,
    PRIMARY KEY (name, directory)
);
