//! The OpenAPI document, gathered from the handlers and their types.

use std::sync::LazyLock;

use axum::http::header;
use axum::response::IntoResponse;
use serde_json::{Value, json};
use utoipa::OpenApi;

use super::limits::MAX_ITEMS;
use super::paging::Order;
use super::routes::table;
use crate::books::Format;
use crate::daemon::WebhookBody;
use crate::store::Role;

#[derive(OpenApi)]
#[openapi(components(schemas(WebhookBody, Order, Format)))]
struct Document;

pub async fn document() -> impl IntoResponse {
    static TEXT: LazyLock<String> = LazyLock::new(|| build().to_string());
    ([(header::CONTENT_TYPE, "application/json")], TEXT.as_str())
}

fn build() -> Value {
    let (mut whole, routes) = (Document::openapi(), table());
    routes.iter().for_each(|route| whole.merge(route.document.clone()));
    let mut document = json!(whole);
    for route in routes {
        for (path, item) in &route.document.paths.paths {
            let method = if item.get.is_some() { "get" } else { "post" };
            add_shared_answers(path, route.role, &mut document["paths"][path][method]);
        }
    }
    add_rules(&mut document);
    document["components"]["securitySchemes"] =
        json!({"token": {"type": "http", "scheme": "bearer"}});
    document["webhooks"] = json!({"event": {"post": webhook()}});
    document
}

/// The role, and the refusals that come from reading a request, which no handler needs to list.
fn add_shared_answers(path: &str, role: Option<Role>, operation: &mut Value) {
    operation["security"] = role.iter().map(|role| json!({"token": [role]})).collect();
    let (has_body, has_parameters) =
        (operation["requestBody"].is_object(), operation["parameters"].is_array());
    let lacks_role = format!("The token lacks the {} role", role.unwrap_or(Role::Read));
    for (applies, status, description) in [
        (has_body, "400", "The body is not JSON"),
        (role.is_some(), "401", "The token is missing, unknown or revoked"),
        (role.is_some_and(|role| role != Role::Read), "403", &lacks_role),
        (path.contains('{'), "404", "There is nothing with that id"),
        (has_body, "408", "The body did not arrive in time"),
        (has_body, "413", "The body is too large"),
        (has_body || has_parameters, "422", "The request is invalid, and nothing was changed"),
        (
            true,
            "503",
            "The database or the node failed, or too many reads wait; send the same request again",
        ),
    ] {
        if applies && operation["responses"].get(status).is_none() {
            operation["responses"][status] =
                json!({"description": description, "content": json_of("Error")});
        }
    }
}

/// What the derives cannot state.
fn add_rules(document: &mut Value) {
    let bulk = &mut document["paths"]["/v1/bulk-payouts"]["post"]["requestBody"]["content"];
    bulk["application/json"]["schema"]["minItems"] = json!(1);
    bulk["application/json"]["schema"]["maxItems"] = json!(MAX_ITEMS);
    for path in [
        "/v1/payouts/{id}/block",
        "/v1/batches/{id}/bump",
        "/v1/consolidate",
        "/v1/webhook/skip",
        "/v1/webhook/resend",
    ] {
        document["paths"][path]["post"]["requestBody"]["required"] = json!(false);
    }
    let stream = &mut document["paths"]["/v1/events/stream"]["get"]["responses"]["200"];
    stream["content"]["text/event-stream"]["schema"] = message();
    let schemas = &mut document["components"]["schemas"];
    let request = &mut schemas["PayoutRequest"];
    request["if"] = json!({"properties": {"address": {"pattern": "[?&]amount="}}});
    request["else"] =
        json!({"required": ["amount_sat"], "properties": {"amount_sat": {"type": "integer"}}});
    let resolution = &mut schemas["Resolution"];
    resolution["if"] = json!({"properties": {"decision": {"const": "paid"}}});
    resolution["else"] =
        json!({"properties": {"txid": {"type": "null"}, "vout": {"type": "null"}}});
    resolution["then"] = json!({
        "if": {"required": ["vout"], "properties": {"vout": {"type": "integer"}}},
        "then": {"required": ["txid"], "properties": {"txid": {"type": "string"}}},
    });
    resolution["anyOf"] = json!([
        {"properties": {"decision": {"const": "release"}}},
        {"properties": {"reason": {"type": "null"}}},
    ]);
    let given =
        |field: &str| json!({"required": [field], "properties": {field: {"type": "string"}}});
    let dismissal = &mut schemas["DismissRequest"];
    dismissal["if"] = given("txid");
    dismissal["then"] = json!({"properties": {"before": {"type": "null"}}});
    dismissal["else"] = given("before");
}

/// A message of the event stream.
fn message() -> Value {
    let event = json!({"$ref": "#/components/schemas/Event"});
    let data =
        json!({"type": "string", "contentMediaType": "application/json", "contentSchema": event});
    json!({"type": "object", "required": ["id", "data"], "properties": {"id": {"type": "string"}, "data": data}})
}

fn webhook() -> Value {
    let header = |name: &str, description: &str| json!({"name": name, "in": "header", "required": true, "description": description, "schema": {"type": "string"}});
    json!({
        "operationId": "receive_event",
        "summary": "What payoutd sends to webhook.url, in order, signed by the Standard Webhooks scheme.",
        "security": [],
        "parameters": [
            header("webhook-id", "The same each time that an event is sent"),
            header("webhook-timestamp", "Seconds since 1970"),
            header("webhook-signature", "`v1,` and the HMAC-SHA256 of `id.timestamp.body`, in base64"),
        ],
        "requestBody": {"required": true, "content": json_of("WebhookBody")},
        "responses": {
            "2XX": {"description": "Taken"},
            "default": {"description": "Not taken: it is sent again, and later events wait"},
        },
    })
}

fn json_of(schema: &str) -> Value {
    json!({"application/json": {"schema": {"$ref": format!("#/components/schemas/{schema}")}}})
}
