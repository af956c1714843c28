//! The web console's files, which hold no data and so need no token. See `docs/console.md`.

use axum::Router;
use axum::http::header;
use axum::routing::get;

/// Nothing from another origin, nothing inline, and no way to turn a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const PAGE: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const STYLE: &str = "text/css; charset=utf-8";
const IMAGE: &str = "image/svg+xml";

macro_rules! asset {
    ($content_type:expr, $name:literal) => {
        (
            concat!("/console/", $name),
            $content_type,
            include_str!(concat!("../../console/", $name)),
        )
    };
}

/// Each file's path, content type and content.
const FILES: &[(&str, &str, &str)] = &[
    ("/", PAGE, include_str!("../../console/index.html")),
    asset!(SCRIPT, "api.js"),
    asset!(SCRIPT, "attention.js"),
    asset!(SCRIPT, "blocks.js"),
    asset!(SCRIPT, "call.js"),
    asset!(SCRIPT, "confirm.js"),
    asset!(SCRIPT, "dead-letters.js"),
    asset!(SCRIPT, "dom.js"),
    asset!(STYLE, "figures.css"),
    asset!(SCRIPT, "follows.js"),
    asset!(SCRIPT, "format.js"),
    asset!(SCRIPT, "health.js"),
    asset!(SCRIPT, "history.js"),
    asset!(IMAGE, "icon.svg"),
    asset!(SCRIPT, "letter.js"),
    asset!(SCRIPT, "main.js"),
    asset!(SCRIPT, "map.js"),
    asset!(STYLE, "page.css"),
    asset!(SCRIPT, "peers.js"),
    asset!(SCRIPT, "plots.js"),
    asset!(SCRIPT, "protocols.js"),
    asset!(SCRIPT, "raw-json.js"),
    asset!(SCRIPT, "schemas.js"),
    asset!(SCRIPT, "sign-in.js"),
    asset!(SCRIPT, "summary.js"),
    asset!(SCRIPT, "table.js"),
    asset!(SCRIPT, "trace.js"),
];

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let mut routes = Router::new();
    for &(path, content_type, content) in FILES {
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::REFERRER_POLICY, "no-referrer"),
        ];
        routes = routes.route(path, get((headers, content)));
    }
    routes
}
