//! The page's files, built into the binary.

use std::sync::Arc;

use axum::Router;
use axum::response::Html;
use axum::routing::get;

use super::Shared;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new().route("/", get(async || Html("<!doctype html><title>FlowME</title>")))
}
