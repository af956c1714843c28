//! The connection protocols that post each packet over HTTPS: [`HttpsJwt`], which proves a name with
//! a signed assertion, and [`HttpsToken`], which proves it by calling back.
//!
//! They pass through any proxy. `spec/https-jwt.md` and `spec/https-token.md` define them.

mod body;
mod https_jwt;
mod https_token;
mod link;
mod packet_path;

pub use https_jwt::HttpsJwt;
pub use https_token::HttpsToken;

/// `/name` under `prefix`, however that is set about with slashes.
fn path(prefix: &str, name: &str) -> String {
    match prefix.trim_matches('/') {
        "" => format!("/{name}"),
        prefix => format!("/{prefix}/{name}"),
    }
}
