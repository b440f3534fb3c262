//! The console behind a proxy that turns a cookie into the person's JWT.

use leasehold_tests::{Database, ProxyKind, ReverseProxy};
use serde_json::json;

use super::browser::Browser;
use crate::serving::issuer::Issuer;

#[tokio::test]
async fn a_proxy_s_cookie_signs_in_and_no_other_page_can_use_it() {
    let (issuer, database) = tokio::join!(Issuer::start(), Database::create());
    issuer.configure("subject_claim = 'email'");
    let server = issuer.server(&database).start().await;
    let verified = json!({"verified": true});
    let [ada, bob] = ["ada@x.test", "bob@x.test"].map(|email| {
        issuer.jwt(json!({"email": email, "groups": "on-call", "realmAccess": verified}))
    });
    let guest = issuer.jwt(json!({"email": "guest@x.test"}));
    let (endpoint, mut elsewhere) = (server.endpoint(), String::new());
    let proxy = ReverseProxy::with_config(ProxyKind::Nginx, |other, console| {
        // Cookies know no ports, so this page's calls carry the cookie, as a sibling domain's do.
        elsewhere = format!("http://{other}/");
        format!(
            "map $cookie_session $jwt {{ ada {ada}; bob {bob}; guest {guest}; default ''; }}
            server {{ listen {other}; default_type text/html; return 200 page; }}
            server {{
                listen {console};
                location = /login {{
                    default_type text/html;
                    add_header Set-Cookie session=$arg_as;
                    return 200 'the login page';
                }}
                location / {{
                    if ($jwt = '') {{ return 302 /login; }}
                    proxy_set_header Authorization 'Bearer $jwt';
                    proxy_set_header Host $http_host;
                    proxy_buffering off;
                    proxy_pass {endpoint};
                }}
            }}"
        )
    })
    .await;
    let browser = Browser::open(&proxy.url("/login?as=guest")).await;
    browser.go(&proxy.url("/")).await;
    browser.sees("main", "matches no caller").await;

    browser.go(&proxy.url("/login?as=ada")).await;
    browser.go(&proxy.url("/#/key?key=nightly")).await;
    browser.sees("header", "on-call (ada@x.test)").await;
    browser.press("Disable…").await;
    browser.confirm("a drill").await;
    browser.sees(".events", "by on-call (ada@x.test)").await;
    browser.assert_no_errors().await;

    browser.go(&elsewhere).await;
    let enable = proxy.url("/leasehold.v1.AdminService/Enable");
    let calls = format!(
        r#"Promise.allSettled(["no-cors", "cors"].map(mode => fetch("{enable}", {{
            method: "POST", mode, credentials: "include",
            headers: {{"content-type": "application/json"}}, body: '{{"key": "nightly"}}',
        }})))"#
    );
    browser.evaluate(&calls).await;
    server.wait_for_log("calls from other sites' pages are refused").await;
    browser.go(&proxy.url("/#/key?key=nightly")).await;
    browser.sees("main button", "Enable").await;

    browser.evaluate("document.cookie = 'session=bob'").await;
    browser.sees("main", "The sign-in has changed from on-call (ada@x.test)").await;
    browser.press("Sign in again").await;
    browser.sees("header", "bob@x.test").await;

    browser.evaluate("document.cookie = 'session=ended'").await;
    browser.press("Sign in again").await;
    browser.sees("body", "the login page").await;
}
