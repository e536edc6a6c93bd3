//! Completes the description that the routes give of themselves, with what they all share.

use axum::http::Method;
use serde_json::{Map, Value, json};
use utoipa::{PartialSchema as _, openapi::OpenApi};

use super::{Role, auth, error::ApiError};

/// Puts `new` at a path of keys, and makes the objects on the way that are missing.
fn set(value: &mut Value, keys: &[&str], new: Value) {
    let Some((key, rest)) = keys.split_first() else {
        *value = new;
        return;
    };
    let mut object = match value.take() {
        Value::Object(object) => object,
        _ => Map::new(),
    };
    set(object.entry(*key).or_insert(Value::Null), rest, new);
    *value = Value::Object(object);
}

fn complete(operation: &mut Value, method: &str, path: &str) {
    let words = path.split(['/', '.']).map(|part| part.trim_matches(['{', '}']));
    let id = words.fold(method.to_owned(), |id, word| id + word + "_");
    set(operation, &["operationId"], json!(id.trim_end_matches('_')));
    set(operation, &["tags"], json!([path.split('/').nth(2).unwrap_or("health")]));

    let variables = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let variables = variables.map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string", "minLength": 1}}));
    let own = operation["parameters"].as_array().cloned().unwrap_or_default();
    let parameters = variables.chain(own.into_iter().filter(|it| it["in"] != "path"));
    set(operation, &["parameters"], parameters.collect());

    let mut errors =
        vec![("503", "There are too many connections or streams, or the container is busy")];
    if auth::is_guarded(path) {
        errors.extend([
            ("400", "The request is wrong, or not allowed; `message` says why"),
            ("401", "The token is missing or wrong"),
            ("404", "There is no such object"),
            ("500", "The store has failed, or a benchmark has no report to give"),
        ]);
        let needed = auth::needed(
            &Method::from_bytes(method.to_uppercase().as_bytes()).unwrap_or_default(),
            path,
        );
        errors.extend(
            (needed == Some(Role::Admin))
                .then_some(("403", "The token is read-only, or the feature is off")),
        );
        if needed.is_some() {
            set(operation, &["security"], json!([{"bearer": []}, {"token": []}]));
        }
    }
    if operation.get("requestBody").is_some() {
        errors.extend([("408", "The body came too slowly"), ("413", "The body is too large")]);
    }
    let content = json!({"schema": {"$ref": "#/components/schemas/Error"}});
    for (status, description) in errors {
        set(operation, &["responses", status, "description"], json!(description));
        set(operation, &["responses", status, "content", "application/json"], content.clone());
    }
    set(operation, &["responses", "200", "description"], json!("Success"));
}

pub fn document(routes: OpenApi) -> Value {
    let mut document = json!(routes);
    let info = json!({
        "title": "fanward",
        "description": env!("CARGO_PKG_DESCRIPTION"),
        "version": env!("CARGO_PKG_VERSION"),
        "license": {"name": env!("CARGO_PKG_LICENSE"), "identifier": env!("CARGO_PKG_LICENSE")},
    });
    set(&mut document, &["info"], info);
    set(&mut document, &["components", "schemas", "Error"], json!(ApiError::schema()));
    let schemes = json!({
        "bearer": {"type": "http", "scheme": "bearer"},
        "token": {"type": "apiKey", "in": "header", "name": "X-Auth-Token"},
    });
    set(&mut document, &["components", "securitySchemes"], schemes);
    let paths = document.get_mut("paths").and_then(Value::as_object_mut);
    for (path, item) in paths.into_iter().flatten() {
        for (method, operation) in item.as_object_mut().into_iter().flatten() {
            complete(operation, method, path);
        }
    }
    document
}
