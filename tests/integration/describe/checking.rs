//! `amorphos describe --check`.

use serde_json::json;

use super::schema_files::KEYS;
use super::{pair, shop};

#[tokio::test]
async fn a_break_fails_the_check_only_while_the_version_claims_to_be_compatible() {
    let schemas = |required: &[&str]| {
        let properties = json!({"item": {"type": "string"}, "size": {"type": "string"}});
        json!({"order": {"request": {"required": required, "properties": properties}}}).to_string()
    };
    let (a, mut b) = pair(&shop(KEYS), &[("schemas.json", &schemas(&["item"]))]).await;
    a.write(
        "old.json",
        a.run(&["describe", "b.example", "--json"]).await.ok(),
    );
    let check = async || {
        a.run(&["describe", "b.example", "--check", "old.json"])
            .await
    };
    check().await.ok();

    let mut release = async |service: String, required: &[&str]| {
        b.stop().await;
        b.configure("b.example", &service);
        b.write("schemas.json", schemas(required));
        b.start().await;
        crate::support::wait::until("the link is back", async || {
            a.run(&["describe", "b.example"]).await.code == Some(0)
        })
        .await;
        check().await
    };
    release(shop(KEYS).replace("'cancel'", "'cancel', 'track'"), &[])
        .await
        .ok();
    let fewer = shop(KEYS).replace(", 'cancel'", "");
    let broken = release(fewer.replace("1.0.0", "1.1.0"), &["item", "size"]).await;
    broken.fails(&[
        "shop/desk/cancel: it has gone",
        "shop/desk/order: `size` is now required",
    ]);
    a.run(&["describe", "b.example", "status", "--check", "old.json"])
        .await
        .ok();
    let major = release(fewer.replace("1.0.0", "2.0.0"), &["item", "size"]).await;
    assert!(major.ok().contains("note: shop/desk/cancel"));
    let closed = release(shop(KEYS).replace("['a.example']", "[]"), &["item"]).await;
    closed.fails(&["shop/desk/order: it has gone"]);
    a.run(&["describe", "b.example", "shop"])
        .await
        .fails(&["no protocol `shop`"]);

    a.write(
        "api.json",
        a.run(&["describe", "b.example", "--openapi"]).await.ok(),
    );
    a.run(&["describe", "--check", "api.json"])
        .await
        .fails(&["api.json is not what"]);
    let other = a
        .run(&["describe", "b.example", "other", "--check", "old.json"])
        .await;
    other.fails(&["old.json has no protocol `other`"]);
}
