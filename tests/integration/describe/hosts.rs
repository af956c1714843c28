//! What a host says of its actions, and to whom.

use amorphos::describe::{Derived, Description, Given};
use amorphos::testing::Network;
use amorphos::{
    Action, Config, Context, ErrorKind, Failure, Host, HostList, Limits, Payload, Protocol,
    Request, Service, guard,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::support::federation::name;
use crate::support::schemas::assert_fits;

const GET: &str = "b.example/amorphos-describe/descriptions/get";

#[derive(Deserialize, Serialize, JsonSchema)]
struct Order {
    /// What to bring, as in [`Order`].
    item: String,
    #[serde(default)]
    count: u8,
}

async fn nothing(_: Context, (): ()) -> Result<(), Failure> {
    Ok(())
}

async fn asking(services: impl IntoIterator<Item = Service>) -> (Host, Host) {
    let network = Network::new();
    let shop = services
        .into_iter()
        .fold(Protocol::new("shop", "1.2.0"), Protocol::service);
    let a = network.start("a.example", []).await.unwrap();
    (a, network.start("b.example", [shop]).await.unwrap())
}

async fn described(by: &Host) -> Description {
    by.describe(&name("b.example"), None).await.unwrap()
}

async fn services(by: &Host) -> Vec<String> {
    let description = described(by).await;
    description.actions().map(|it| it.1.name.clone()).collect()
}

#[tokio::test]
async fn schemas_come_from_the_types_of_the_handlers_that_opt_in() {
    const ORDER: Action<Order, Order> = Action::new("shop", "desk", "order").described("Orders.");
    let desk = Service::new("desk")
        .durable_action(ORDER, async |_, order| Ok(order))
        .action(Derived::new("peek", "Peeks."), async |_, (): ()| {
            Ok(None::<Order>)
        })
        .action("plain", nothing);
    let (a, _b) = asking([desk]).await;
    let description = json!(described(&a).await);
    assert_fits("describe", "description", &description);
    assert_eq!(description["protocols"][0]["versions"], json!(["1.2.0"]));
    let [order, peek, plain] =
        [0, 1, 2].map(|at| &description["protocols"][0]["services"][0]["actions"][at]);
    assert_eq!(
        (&order["summary"], &order["durable"]),
        (&json!("Orders."), &json!(true))
    );
    assert_eq!(order["request"]["required"], json!(["item"]));
    assert_eq!(order["answer"]["required"], json!(["item", "count"]));
    assert_eq!(
        order["request"]["properties"]["item"]["description"],
        "What to bring, as in `Order`."
    );
    assert_eq!(*plain, json!({"name": "plain", "durable": false}));

    // `()` and `None` are described as they travel.
    let answer: Value = a.call("b.example/shop/desk/peek", &()).await.unwrap();
    assert!(jsonschema::is_valid(&peek["request"], &json!({})));
    assert!(jsonschema::is_valid(&peek["answer"], &answer));
    assert!(!jsonschema::is_valid(&peek["answer"], &json!({"item": 1})));
}

#[tokio::test]
async fn only_what_every_guard_lets_through_is_shown() {
    let service = |name| Service::new(name).action("act", nothing);
    let reads = |request: &Request| request.payload().parse::<Order>().map(drop);
    let (a, b) = asking([
        service("allowed").guard(guard::allow(HostList::new(["a.example"]).unwrap())),
        service("local").guard(guard::local_only()),
        service("panics").guard(|_| panic!("a secret")),
        service("reads-first").guard(move |it| reads(it).and(guard::local_only()(it))),
        service("screened").payload_guard(reads),
        service("screened-local")
            .payload_guard(reads)
            .guard(guard::local_only()),
    ])
    .await;
    assert_eq!(services(&a).await, ["allowed", "screened"]);
    assert_eq!(
        services(&b).await,
        ["allowed", "local", "screened", "screened-local"]
    );
    let call = a.call::<_, Value>("b.example/shop/screened/act", &()).await;
    assert_eq!(call.unwrap_err().code(), Some("invalid-payload"));
}

#[tokio::test]
async fn a_description_arrives_whole_through_the_smaller_limits_of_either_host() {
    let schema = (0..20).fold(
        json!({"description": "\"é\\😀".repeat(4000)}),
        |inner, _| json!({"items": inner}),
    );
    for small in ["a.example", "b.example"] {
        let network = Network::new();
        let builder = |host| {
            let mut limits = Limits::default();
            if host == small {
                (limits.packet.payload_bytes, limits.packet.payload_depth) = (2000, 4);
            }
            network.builder(Config::new(name(host)).limits(limits))
        };
        let desk =
            Service::new("desk").action(Given::new("order").request(schema.clone()), nothing);
        let shop = Protocol::new("shop", "1.0.0").service(desk);
        let a = builder("a.example").start().await.unwrap();
        builder("b.example").protocol(shop).start().await.unwrap();
        let description = described(&a).await;
        assert_eq!(
            description.actions().next().unwrap().2.request,
            Some(schema.clone())
        );
    }
}

#[tokio::test]
async fn a_schema_past_the_bounds_costs_only_itself() {
    let deep = (0..70).fold(json!({}), |inner, _| json!({"items": inner}));
    let order = Given::new("order").request(deep).answer(true);
    let (a, _b) = asking([Service::new("desk").action(order, nothing)]).await;
    let description = described(&a).await;
    let (.., order) = description.actions().next().unwrap();
    assert_eq!((&order.request, &order.answer), (&None, &Some(json!(true))));
}

#[tokio::test]
async fn the_parts_are_as_the_specification_says() {
    let (a, b) = asking([Service::new("desk").action("order", nothing)]).await;
    let wanted = json!({"protocol": "SHOP", "offset": 0, "payload-bytes": 4096});
    assert_fits("describe", "get-request", &wanted);
    let part: Value = a.call(GET, &wanted).await.unwrap();
    assert_fits("describe", "get-answer", &part);
    let whole = Description::parse(part["text"].as_str().unwrap()).unwrap();
    assert_eq!(whole, described(&a).await);
    let past: Value = a.call(GET, &json!({"offset": u64::MAX})).await.unwrap();
    assert_eq!(past["text"], "");
    assert_eq!(b.info().protocols().len(), 1);
    let other = a.describe(b.name(), Some("other")).await.unwrap();
    assert!(other.protocols.is_empty() && !other.names_only);
}

/// A protocol that takes the place of the host's own answer to a request for its description.
pub(super) fn answering(
    answer: impl Fn(Value) -> Result<Value, Failure> + Send + Sync + 'static,
) -> Protocol {
    let get = move |_, wanted| std::future::ready(answer(wanted).and_then(|it| Payload::new(&it)));
    Protocol::new("amorphos-describe", "1.0.0")
        .service(Service::new("descriptions").action("get", get))
}

pub(super) fn in_one_part(text: String) -> Protocol {
    answering(move |_| Ok(json!({"text": text, "total-bytes": text.len(), "tag": "t"})))
}

pub(super) fn with_actions(actions: Value) -> String {
    let services = json!([{"name": "desk", "actions": actions}]);
    let protocols = json!([{"name": "shop", "versions": ["1.0.0"], "services": services}]);
    json!({"host": "elsewhere.example", "protocols": protocols}).to_string()
}

async fn ask(stranger: Protocol) -> Result<Description, amorphos::Error> {
    let network = Network::new();
    let a = network.start("a.example", []).await.unwrap();
    network.start("b.example", [stranger]).await.unwrap();
    a.describe(&name("b.example"), None).await
}

#[tokio::test(start_paused = true)]
async fn a_description_past_a_bound_is_refused() {
    let with = |request| in_one_part(with_actions(json!([{"name": "order", "request": request}])));
    let deep = (0..70).fold(json!({}), |inner, _| json!({"items": inner}));
    let part = |text, total| {
        answering(move |_| Ok(json!({"text": text, "total-bytes": total, "tag": "t"})))
    };
    for (stranger, words) in [
        (with(deep), "deeper than 64"),
        (with(json!({"title": "x".repeat(300_000)})), "256 KiB"),
        (
            with(json!({"$serde_json::private::RawValue": "{}"})),
            "reserved",
        ),
        (
            in_one_part(with_actions(json!([{"name": "../../keys"}]))),
            "a-z",
        ),
        (
            in_one_part(with_actions(json!([{"name": "a"}, {"name": "a"}]))),
            "twice",
        ),
        (in_one_part("[".repeat(100_000)), "recursion"),
        (part("x", 1 << 30), "8 MiB"),
        (part("", 10), "add up"),
        (part("x", 1 << 20), "4096 parts"),
    ] {
        let error = ask(stranger).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidAnswer, "{error}");
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[tokio::test]
async fn a_description_that_changes_between_its_parts_is_asked_for_afresh() {
    let asked = std::sync::atomic::AtomicUsize::new(0);
    let stranger = answering(move |wanted| {
        let is_first = asked.fetch_add(1, std::sync::atomic::Ordering::Relaxed) == 0;
        let tag = if is_first { "old" } else { "new" };
        let text = with_actions(json!([{"name": tag}]))
            .replace("1.0.0", if is_first { "1.0.0" } else { "2.0.0" });
        let rest = &text[wanted["offset"].as_u64().unwrap() as usize..];
        let part = &rest[..rest.len().min(text.len() - 4)];
        Ok(json!({"text": part, "total-bytes": text.len(), "tag": tag}))
    });
    let description = ask(stranger).await.unwrap();
    assert_eq!(description.actions().next().unwrap().2.name, "new");
    assert_eq!(description.host, name("b.example"));
}
