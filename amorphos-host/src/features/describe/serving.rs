//! Answers a request to describe this host. An action is shown only if all its guards let the asker
//! through, and nothing that a guard says or does reaches the asker. See `spec/describe.md`.

use std::num::NonZeroUsize;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use amorphos_core::{Address, Failure, Request};
use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use lru::LruCache;
use tokio::sync::Mutex;

use super::about::About;
use super::probe::probe;
use super::wire::{ACTION, PROTOCOL, Part, SERVICE, Wanted};
use super::{
    ActionDescription, Description, FeedDescription, ProtocolDescription, ServiceDescription,
    check_schema,
};
use crate::base::StartError;
use crate::features::feeds::Declared;
use crate::features::streams::Streaming;
use crate::rpc::{Context, Host, Offered, Protocol, Registered, Registry, Service, Setup};

/// Room in a part for all but its text.
const PART_BYTES: usize = 128;
const TEXTS_KEPT: NonZeroUsize = NonZeroUsize::new(8).expect("not zero");

/// A description as it travels.
struct Text {
    json: String,
    tag: String,
}

/// What a description shows.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Shown {
    /// Of the registry that `actions` has a flag for each action of.
    generation: u64,
    actions: Vec<bool>,
    /// Each by its protocol and name.
    feeds: Vec<(String, String)>,
}

/// The latest texts. A text goes out in many parts, and is written once for all of them. The lock is
/// held meanwhile, so that this takes one thread at most.
type Texts = Mutex<LruCache<Shown, Arc<Text>>>;

pub(crate) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    leave_out_unusable_schemas(&mut setup.registry);
    let texts: Texts = Mutex::new(LruCache::new(TEXTS_KEPT));
    let service = Service::with_state(SERVICE, texts).action(ACTION, answer);
    let protocol = Protocol::new(PROTOCOL, "1.0.0").service(service);
    setup.registry.add(protocol, Offered::Unlisted)
}

/// Other hosts would refuse the whole description for one schema that is out of bounds.
pub(crate) fn leave_out_unusable_schemas(registry: &mut Registry) {
    registry.actions_mut().for_each(leave_out_if_unusable);
}

fn leave_out_if_unusable(action: &mut Registered) {
    let Some(about) = action.details.get_mut::<About>() else {
        return;
    };
    for schema in [&mut about.request, &mut about.answer] {
        if let Some(Err(problem)) = schema.as_ref().map(check_schema) {
            let (action, problem) = (action.action.as_str(), problem.0);
            tracing::warn!(action, problem, "a schema is left out of descriptions");
            *schema = None;
        }
    }
}

async fn answer(cx: Context<Texts>, wanted: Wanted) -> Result<Part, Failure> {
    let (host, only) = (cx.host(), wanted.protocol.as_deref());
    let is_wanted = |protocol: &str| only.is_none_or(|only| only.eq_ignore_ascii_case(protocol));
    let (registry, feeds) = (
        host.inbound().registry.read().clone(),
        host.feeds().declared(),
    );
    let shows_action =
        |action: &Registered| is_wanted(action.protocol.as_str()) && may_call(cx.request(), action);
    let feeds = feeds.iter();
    let feeds = feeds.filter(|feed| is_wanted(&feed.protocol) && may_read(cx.request(), feed));
    let shown = Shown {
        generation: registry.generation,
        actions: registry.actions().map(shows_action).collect(),
        feeds: Vec::from_iter(feeds.map(|feed| (feed.protocol.clone(), feed.name().to_owned()))),
    };
    let whole = text(&cx, &registry, shown).await?;
    let room = wanted.payload_bytes.unwrap_or(usize::MAX);
    let room = room.min(host.limits().payload_room());
    // As a string, JSON text is at most twice as long. Four bytes hold any one character.
    let bytes = (room.saturating_sub(PART_BYTES) / 2).max(4);
    let rest = whole.json.get(wanted.offset..).unwrap_or_default();
    Ok(Part {
        text: rest[..rest.floor_char_boundary(bytes)].to_owned(),
        total_bytes: whole.json.len(),
        tag: whole.tag.clone(),
    })
}

async fn text(
    cx: &Context<Texts>,
    registry: &Registry,
    shown: Shown,
) -> Result<Arc<Text>, Failure> {
    let mut texts = cx.state().lock().await;
    let write = || {
        let json = serde_json::to_string(&describe(cx.host(), registry, &shown));
        let json = json.map_err(|_| Failure::internal())?;
        let tag = URL_SAFE_NO_PAD.encode(digest(&SHA256, json.as_bytes()));
        Ok(Arc::new(Text { json, tag }))
    };
    texts.try_get_or_insert(shown.clone(), write).cloned()
}

fn describe(host: &Host, registry: &Registry, shown: &Shown) -> Description {
    let feeds = shown.feeds.iter().cloned();
    let feeds = feeds.map(|(protocol, name)| FeedDescription { protocol, name });
    let all = registry.actions().zip(&shown.actions);
    let shown: Vec<_> = all
        .filter_map(|(action, is_shown)| is_shown.then_some(action))
        .collect();
    let service = |actions: &[&Registered]| ServiceDescription {
        name: actions[0].service.to_string(),
        actions: actions.iter().copied().map(describe_action).collect(),
    };
    let protocol = |actions: &[&Registered]| {
        let name = actions[0].protocol.to_string();
        let published = registry.published.iter();
        let entries = published.filter(|entry| entry.name() == name);
        let services = actions.chunk_by(|a, b| a.service == b.service);
        ProtocolDescription {
            versions: entries.map(|entry| entry.version().clone()).collect(),
            services: services.map(service).collect(),
            name,
        }
    };
    let protocols = shown.chunk_by(|a, b| a.protocol == b.protocol);
    Description {
        host: host.name().clone(),
        names_only: false,
        protocols: protocols.map(protocol).collect(),
        feeds: feeds.collect(),
    }
}

fn describe_action(action: &Registered) -> ActionDescription {
    let about = action.details.get::<About>().cloned().unwrap_or_default();
    ActionDescription {
        name: action.action.to_string(),
        durable: action.is_durable,
        streaming: action.details.get::<Streaming>().is_some(),
        summary: about.summary,
        request: about.request,
        answer: about.answer,
    }
}

/// Goes by the default topic. A guard that panics hides the feed.
fn may_read(asking: &Request, feed: &Declared) -> bool {
    let passes = || feed.admit(asking.to().host(), asking.sender(), "").is_ok();
    catch_unwind(AssertUnwindSafe(passes)).unwrap_or(false)
}

/// Any refusal hides the action, since a guard that fails on the payload may not have come to the sender.
fn may_call(asking: &Request, action: &Registered) -> bool {
    let to = Address::new(
        asking.to().host().clone(),
        action.protocol.as_str(),
        action.service.as_str(),
        action.action.as_str(),
    );
    let request = probe(asking.sender().host(), asking.id(), to);
    let passes = || action.check_guards(&request).is_ok();
    catch_unwind(AssertUnwindSafe(passes)).unwrap_or_else(|_| {
        let action = request.to().to_string();
        tracing::error!(
            action,
            "a guard panicked, so its action is left out of a description"
        );
        false
    })
}
