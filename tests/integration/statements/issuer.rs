//! An issuer that is not our code, and signs whatever it is given. It answers for every name.

use std::sync::Arc;
use std::time::Duration;

use amorphos::connection::{Directory, async_trait};
use amorphos::statements::Statement;
use amorphos::testing::Network;
use amorphos::{Config, Error, ErrorKind, Host, HostInfo, HostName};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::POST;
use crate::support::federation::name;
use crate::support::mock::now;

#[derive(Clone)]
pub(super) struct Issuer {
    pair: Arc<Ed25519KeyPair>,
    network: Network,
    pub(super) state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) keys: Vec<Value>,
    pub(super) fetches: usize,
    pub(super) delay: Duration,
    pub(super) failure: Option<ErrorKind>,
}

impl Issuer {
    /// It publishes its key as `one`.
    pub(super) fn new() -> Self {
        let issuer = Self {
            pair: Arc::new(Ed25519KeyPair::generate().unwrap()),
            network: Network::new(),
            state: Arc::default(),
        };
        issuer.state.lock().keys.push(issuer.jwk("one"));
        issuer
    }

    pub(super) fn jwk(&self, kid: &str) -> Value {
        json!({"kty": "OKP", "crv": "Ed25519", "kid": kid, "x": BASE64.encode(self.pair.public_key())})
    }

    pub(super) fn fetches(&self) -> usize {
        self.state.lock().fetches
    }

    /// Starts `c.example`, which looks up other hosts here. Its database outlives its restarts.
    pub(super) async fn checker(&self) -> Host {
        let store = self.network.store("c.example").await.unwrap();
        let builder = self
            .network
            .builder(Config::new(name("c.example")).store(store));
        builder.directory(self.clone()).start().await.unwrap()
    }

    pub(super) fn sign_text(&self, header: &str, claims: &str) -> Statement {
        let signed = format!("{}.{}", BASE64.encode(header), BASE64.encode(claims));
        let signature = BASE64.encode(self.pair.sign(signed.as_bytes()));
        format!("{signed}.{signature}").into()
    }

    /// A sound statement, but for the members given. A null removes one.
    pub(super) fn sign(&self, in_header: Value, in_claims: Value) -> Statement {
        self.sign_text(&changed(header(), in_header), &changed(claims(), in_claims))
    }

    pub(super) fn sound(&self) -> Statement {
        self.sign(json!({}), json!({}))
    }
}

pub(super) fn header() -> Value {
    json!({"alg": "EdDSA", "kid": "one", "typ": "amorphos-statement+jwt"})
}

pub(super) fn claims() -> Value {
    json!({"iss": "a.example", "iat": now(), "type": POST, "payload": {}})
}

fn changed(mut object: Value, changes: Value) -> String {
    let members = object.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    object.to_string()
}

#[async_trait]
impl Directory for Issuer {
    async fn fetch(&self, _: &HostName) -> Result<HostInfo, Error> {
        self.state.lock().fetches += 1;
        let delay = self.state.lock().delay;
        tokio::time::sleep(delay).await;
        let state = self.state.lock();
        if let Some(kind) = state.failure {
            return Err(Error::new(kind, "the issuer's own trouble"));
        }
        let entry = json!({"name": "amorphos-statements", "version": "1.0.0", "services": [], "parameters": {"keys": state.keys}});
        let info = json!({"amorphos-version": "0.1.0", "connection-protocols": [], "service-protocols": [entry]});
        Ok(HostInfo::parse(info.to_string().as_bytes()).unwrap())
    }
}
