//! The table of routes, and those that do not touch the configuration.

use std::convert::Infallible;
use std::sync::{Arc, LazyLock};

use axum::body::{Body, Bytes};
use axum::extract::{ConnectInfo, RawQuery, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post, put};
use axum::{Json, Router};
use futures_util::{StreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::clients::{Client, MAX_EVENT_STREAMS};
use super::error::{Error, Result};
use super::{metrics, page, pools};
use crate::control::{Shared, Transceiver, lock};
use crate::node::{NodeHandle, Refusal, check_position};
use crate::stack::Position;

pub(super) type Plane = State<Arc<Shared>>;
type Route = MethodRouter<Arc<Shared>>;

const SEE_INDEX: &str = "GET / lists the routes";

static OPENAPI: LazyLock<Value> = LazyLock::new(|| {
    let mut description: Value =
        serde_json::from_str(include_str!("openapi.json")).expect("a test reads it");
    description["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    description
});

#[rustfmt::skip]
fn routes() -> Vec<(&'static str, Route)> {
    vec![
        ("/", get(index)),
        ("/page.js", get(page::script)),
        ("/page.css", get(page::style)),
        ("/metrics", get(metrics)),
        ("/api/openapi.json", get(async || Json(&*OPENAPI))),
        ("/api/status", get(status)),
        ("/api/view", get(async |State(shared): Plane| Json(lock(&shared.transceiver.node().view).clone()))),
        ("/api/snapshot", post(snapshot)),
        ("/api/events", get(events)),
        ("/api/pools", get(pools::list).post(pools::add)),
        ("/api/pools/{index}", get(pools::get).put(pools::replace).delete(pools::remove)),
        ("/api/config", get(pools::get_toml).put(pools::put_toml)),
        ("/api/config/rrc", get(pools::get_rrc).put(pools::put_rrc)),
        ("/api/grant", setting(NodeHandle::grant, NodeHandle::set_grant)),
        ("/api/network-reference",
            setting(NodeHandle::network_reference, NodeHandle::set_network_reference)),
        ("/api/position", put(put_position).delete(delete_position)),
    ]
}

pub(super) fn router() -> Router<Arc<Shared>> {
    let add = |router: Router<_>, (path, route)| router.route(path, route);
    (routes().into_iter().fold(Router::new(), add))
        .fallback(async |uri: Uri| {
            let problem = format!("there is no route {}", uri.path());
            Error::new(StatusCode::NOT_FOUND, problem, SEE_INDEX)
        })
        .method_not_allowed_fallback(async |method: Method, uri: Uri| {
            let problem = format!("{} does not take {method}", uri.path());
            Error::new(StatusCode::METHOD_NOT_ALLOWED, problem, SEE_INDEX)
        })
}

/// Whatever the Content-Type: `curl -d` calls JSON a form, and the guards stop real forms.
pub(super) fn parse_json(body: &[u8]) -> Result<Value> {
    serde_json::from_slice(body).map_err(|error| {
        let help = "send one JSON object; with curl, -d @FILE sends a file";
        Error::malformed(format!("the body is not JSON: {error}"), help)
    })
}

/// A change that takes no `?at=` must not seem to have heeded one.
fn refuse_query(RawQuery(query): RawQuery) -> Result<()> {
    match query.filter(|query| !query.is_empty()) {
        None => Ok(()),
        Some(query) => Err(Error::malformed(
            format!("this route does not take ?{query}"),
            "it acts at once; only pools and configurations can wait for a slot",
        )),
    }
}

async fn index(headers: HeaderMap) -> Response {
    if page::is_for_a_browser(&headers) {
        return page::html().into_response();
    }
    let mut text = format!("pc5 {}\n\n", env!("CARGO_PKG_VERSION"));
    for (path, item) in OPENAPI["paths"].as_object().into_iter().flatten() {
        for method in ["GET", "POST", "PUT", "DELETE"] {
            if let Some(summary) = item[method.to_lowercase()]["summary"].as_str() {
                text += &format!("{method:7}{path:24}{summary}\n");
            }
        }
    }
    text.into_response()
}

async fn snapshot(State(shared): Plane, query: RawQuery) -> Result<(StatusCode, Json<Value>)> {
    refuse_query(query)?;
    let file = shared.transceiver.node().take_snapshot()?;
    Ok((StatusCode::ACCEPTED, Json(json!({ "file": file }))))
}

async fn status(State(shared): Plane) -> Json<Value> {
    Json(json!(shared.transceiver.node().status()))
}

async fn metrics(State(shared): Plane) -> impl IntoResponse {
    let text = metrics::text(shared.transceiver.node(), &shared.counters);
    ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text)
}

async fn events(
    State(shared): Plane,
    ConnectInfo(client): ConnectInfo<Client>,
) -> Result<impl IntoResponse> {
    if shared.events.listeners() >= MAX_EVENT_STREAMS {
        let problem = format!("{MAX_EVENT_STREAMS} clients are taking events already");
        let status = StatusCode::SERVICE_UNAVAILABLE;
        return Err(Error::new(status, problem, "close one of them"));
    }
    let state = (shared.events.subscribe(), shared, client.busy());
    let pieces = stream::unfold(state, |(mut subscription, shared, busy)| async move {
        let piece = subscription.next(&shared.counters.events_lost).await?;
        Some((piece, (subscription, shared, busy)))
    });
    // Some clients show nothing, not even the status, until the body begins.
    let pieces = stream::iter([": pc5\n\n".to_owned()]).chain(pieces);
    let body = Body::from_stream(pieces.map(Ok::<_, Infallible>));
    Ok(([(header::CONTENT_TYPE, "text/event-stream")], body))
}

/// GET, PUT and DELETE of a value that a node may have or lack.
fn setting<T: Serialize + DeserializeOwned + Send + 'static>(
    read: fn(&NodeHandle) -> Option<T>,
    write: fn(&NodeHandle, Option<T>) -> std::result::Result<(), Refusal>,
) -> Route {
    let set = move |shared: Arc<Shared>, query, value: Result<Value>| async move {
        refuse_query(query)?;
        let value = serde_path_to_error::deserialize(value?);
        let value = value.map_err(|error| Refusal::Invalid(error.to_string()))?;
        let work = move |radio: &dyn Transceiver| {
            write(radio.node(), value).map(|()| json!(read(radio.node())))
        };
        Ok::<_, Error>(Json(shared.configuration.in_turn(work).await??))
    };
    get(move |State(shared): Plane| async move { Json(json!(read(shared.transceiver.node()))) })
        .put(move |State(shared), query: RawQuery, body: Bytes| {
            set(shared, query, parse_json(&body))
        })
        .delete(move |State(shared), query: RawQuery| set(shared, query, Ok(Value::Null)))
}

async fn put_position(
    State(shared): Plane,
    query: RawQuery,
    body: Bytes,
) -> Result<Json<Position>> {
    refuse_query(query)?;
    let help = "send latitude_deg and longitude_deg, and perhaps speed_m_per_s";
    let position: Position = serde_path_to_error::deserialize(parse_json(&body)?)
        .map_err(|error| Error::invalid(error.to_string(), help))?;
    check_position(position)?;
    shared.fixes.set_by_hand(Some(position));
    Ok(Json(position))
}

async fn delete_position(State(shared): Plane, query: RawQuery) -> Result<Json<Value>> {
    refuse_query(query)?;
    shared.fixes.set_by_hand(None);
    Ok(Json(Value::Null))
}

/// Methods are compared on a running server, in the control plane's tests.
#[test]
fn the_description_has_the_paths_of_the_router() {
    let mut routed: Vec<_> = routes().into_iter().map(|(path, _)| path).collect();
    let mut described: Vec<_> = OPENAPI["paths"].as_object().unwrap().keys().collect();
    routed.sort_unstable();
    described.sort_unstable();
    assert_eq!(described, routed);
}
