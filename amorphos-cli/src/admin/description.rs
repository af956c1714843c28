//! The OpenAPI document. It is made from the routes and their types, and here gets only what holds
//! for all of them.

use serde_json::{Value, json};
use utoipa::OpenApi;

use super::outbox::Which;
use super::problem::Problem;

#[derive(OpenApi)]
#[openapi(paths(description), components(schemas(Problem, Which)))]
struct Shared;

/// This document
#[utoipa::path(get, path = "/openapi.json", operation_id = "getDescription", responses((status = OK, body = Object)))]
#[expect(dead_code, reason = "it only describes the route")]
fn description() {}

/// Describes the routes that are `open` to anyone, and those that are `guarded` by the token.
pub(super) fn document(open: utoipa::openapi::OpenApi, guarded: utoipa::openapi::OpenApi) -> Value {
    let open = Shared::openapi().merge_from(open);
    let mut document = json!(open.clone().merge_from(guarded));
    document["info"] = json!({
        "title": "Amorphos admin API",
        "version": "1.0.0",
        "description": "Served on `listen` under [admin]. Later versions may add properties to responses.",
    });
    document["servers"] = json!([{"url": "/"}]);
    document["security"] = json!([{"token": []}]);
    for (path, operations) in members(&mut document["paths"]) {
        for (_, operation) in members(operations) {
            operation["responses"]["200"]["description"] = "Success.".into();
            operation["responses"]["default"] = json!({"$ref": "#/components/responses/Problem"});
            if open.paths.get_path_item(path).is_some() {
                operation["security"] = json!([]);
            }
        }
    }
    let components = &mut document["components"];
    components["securitySchemes"]["token"] = json!({"type": "http", "scheme": "bearer", "description": "The file admin-token in data-dir, or for some operations a token from `amorphos tokens add`."});
    components["responses"]["Problem"] = json!({
        "description": "Any error.",
        "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Problem"}}},
    });
    for (_, schema) in members(&mut components["schemas"]) {
        if schema.get("properties").is_some() {
            schema["additionalProperties"] = false.into();
        }
    }
    document
}

fn members(object: &mut Value) -> impl Iterator<Item = (&String, &mut Value)> {
    object.as_object_mut().into_iter().flatten()
}
