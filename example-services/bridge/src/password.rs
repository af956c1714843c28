//! Hashes passwords, and keeps them out of the outbox. Hashing is bounded for the whole process,
//! and takes as long for an unknown name as for a known one.

use std::collections::HashMap;
use std::sync::Arc;

use amorphos::{Failure, Request};
use argon2::{Algorithm, Argon2, Block, Params, Version};
use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD as BASE64;
use serde_json::value::RawValue;
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;

/// The head of a PHC string, with the costs that [`derive`] uses.
const PREFIX: &str = "$argon2id$v=19$m=19456,t=2,p=1$";
const MEMORY_KIB: u32 = 19456;
const MOST_WAITING: usize = 64;

/// For the whole process, since each running hash takes a core and 19 MiB.
static RUNNING: Semaphore = Semaphore::const_new(2);

/// A password's Argon2id hash, from [`Accounts::hash`](crate::Accounts::hash).
#[derive(Clone)]
pub struct Hashed(pub(crate) String);

crate::debug_only! { Hashed {} }

/// One bridge's queue for hashing.
#[derive(Clone, Debug)]
pub(crate) struct Hasher(Arc<Semaphore>);

impl Hasher {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Semaphore::new(MOST_WAITING)))
    }

    pub(crate) async fn hash(&self, password: &str) -> Result<Hashed, Failure> {
        let salt = random::<16>()?;
        let key = self.run(password, salt.to_vec()).await?;
        Ok(Hashed(format!(
            "{PREFIX}{}${}",
            BASE64.encode(salt),
            BASE64.encode(key)
        )))
    }

    /// Does the same work whether or not there is a hash to match.
    pub(crate) async fn matches(
        &self,
        password: &str,
        stored: Option<&str>,
    ) -> Result<bool, Failure> {
        let parts = stored.and_then(|stored| {
            let (salt, key) = stored.strip_prefix(PREFIX)?.split_once('$')?;
            Some((BASE64.decode(salt).ok()?, BASE64.decode(key).ok()?))
        });
        let (salt, key) = parts.unwrap_or_else(|| (vec![0; 16], Vec::new()));
        Ok(self.run(password, salt).await?[..].ct_eq(&key).into())
    }

    async fn run(&self, password: &str, salt: Vec<u8>) -> Result<[u8; 32], Failure> {
        let waiting = Arc::clone(&self.0).try_acquire_owned().map_err(|_| {
            Failure::overloaded(format!(
                "{MOST_WAITING} passwords are waiting to be checked"
            ))
        })?;
        let (running, password) = (RUNNING.acquire().await, password.to_owned());
        let work = tokio::task::spawn_blocking(move || {
            // Held here, because the thread works on even if its caller is cancelled.
            let _permits = (waiting, running);
            derive(&password, &salt)
        });
        work.await
            .ok()
            .and_then(Result::ok)
            .ok_or_else(Failure::internal)
    }
}

fn derive(password: &str, salt: &[u8]) -> Result<[u8; 32], argon2::Error> {
    // glibc would keep a freed 19 MiB in every arena, but unmaps what is over 32 MiB. The spare
    // capacity is never touched.
    let mut memory = Vec::with_capacity(33 << 10);
    memory.resize(MEMORY_KIB as usize, Block::default());
    let mut key = [0; 32];
    Argon2::new(
        Algorithm::Argon2id,
        Version::V0x13,
        Params::new(MEMORY_KIB, 2, 1, None)?,
    )
    .hash_password_into_with_memory(password.as_bytes(), salt, &mut key, &mut memory)?;
    Ok(key)
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N], Failure> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| {
        tracing::error!(%error, "the system gives no random bytes");
        Failure::internal()
    })?;
    Ok(bytes)
}

/// An [outbox guard](amorphos::Protocol::outbox_guard) that refuses a payload with a value at any of
/// these JSON pointers.
///
/// ```
/// # use amorphos_bridge::refuse_secrets;
/// let gopher = amorphos::Protocol::new("gopher", "1.0.0").outbox_guard(refuse_secrets(&["/password"]));
/// ```
pub fn refuse_secrets(
    pointers: &'static [&'static str],
) -> impl Fn(&Request) -> Result<(), Failure> + Send + Sync + 'static {
    move |request| {
        let payload: &RawValue = request.payload().parse()?;
        for pointer in pointers {
            let mut steps = pointer.split('/').skip(1);
            let found = steps.try_fold(Some(payload), |json, step| {
                json.map_or(Ok(None), |json| member(json, step))
            });
            let found = found.map_err(|error| Failure::invalid_payload(error.to_string()))?;
            if found.is_some_and(|value| value.get() != "null") {
                return Err(Failure::invalid_payload(format!(
                    "a request with {pointer} is never stored in the outbox; call it instead of sending it"
                )));
            }
        }
        Ok(())
    }
}

/// One step of a JSON pointer. Nothing else is decoded, so a number of any size may stand beside it.
fn member<'a>(json: &'a RawValue, step: &str) -> serde_json::Result<Option<&'a RawValue>> {
    Ok(match json.get().bytes().next() {
        Some(b'[') => {
            let elements: Vec<&RawValue> = serde_json::from_str(json.get())?;
            step.parse()
                .ok()
                .and_then(|at: usize| elements.get(at).copied())
        }
        Some(b'{') => {
            let mut members: HashMap<String, &RawValue> = serde_json::from_str(json.get())?;
            members.remove(&step.replace("~1", "/").replace("~0", "~"))
        }
        _ => None,
    })
}
