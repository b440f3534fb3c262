//! The web console: static files, embedded in the binary, that call the JSON API from the browser.

use axum::Router;
use axum::response::IntoResponse;
use axum::routing::get;
use http::header;

/// Only this server's own files may run, markup cannot be made from strings, and no page may frame
/// the console to have its buttons pressed.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! embed {
    ($($content_type:literal: $($name:literal)*;)*) => {
        &[$($((concat!("/console/", $name), $content_type, include_str!(concat!("assets/", $name))),)*)*]
    };
}

/// Each file's path, content type and text.
const ASSETS: &[(&str, &str, &str)] = embed! {
    "image/svg+xml": "icon.svg";
    "text/css; charset=utf-8": "base.css" "narrow.css" "shell.css" "views.css";
    "text/javascript; charset=utf-8":
        "api.js" "change.js" "clock.js" "credentials.js" "dialog.js" "dom.js" "events.js"
        "format.js" "history.js" "jobs.js" "key.js" "leases.js" "live.js" "locks.js" "main.js"
        "marks.js" "operate.js" "output.js" "parts.js" "past.js" "route.js" "runs.js" "search.js"
        "shell.js" "sign-in.js" "terminal.js" "theme.js" "timeline.js" "trigger.js";
};

/// Serves the page at `/` and its files under `/console/`. They hold no data, so they need no key.
pub(crate) fn router() -> Router {
    let page = ("/", "text/html; charset=utf-8", include_str!("assets/index.html"));
    ASSETS.iter().copied().chain([page]).fold(
        Router::new(),
        |router, (path, content_type, text)| {
            router.route(path, get(move || async move { respond(content_type, text) }))
        },
    )
}

fn respond(content_type: &'static str, text: &'static str) -> impl IntoResponse {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_FRAME_OPTIONS, "DENY"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        // An upgrade must not leave a browser with modules of two versions.
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (headers, text)
}
