//! Headless Chromium, driven through WebDriver as a person would: by clicks and keys.

use leasehold_tests::{Port, Process, command, eventually, eventually_some, http};
use serde_json::{Value, json};
use tempfile::TempDir;

pub const ENTER: &str = "\u{e007}";

/// Without most of these, Chromium calls out to the internet.
const FLAGS: [&str; 10] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP rebound.test 127.0.0.1",
    "--window-size=1280,900",
];

pub struct Browser {
    session: String,
    _driver: Process,
    _profile: TempDir,
}

impl Browser {
    pub async fn open(url: &str) -> Self {
        let profile = TempDir::new().unwrap();
        let port = Port::reserve();
        let mut driver = command("chromedriver");
        driver.arg(format!("--port={}", port.address().port())).env("TMPDIR", profile.path());
        let driver = Process::spawn(&mut driver);
        driver.wait_for_stdout("started successfully").await;

        let mut flags = FLAGS.to_vec();
        if nix::unistd::geteuid().is_root() {
            flags.push("--no-sandbox");
        }
        let options =
            json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "ALL"}});
        let sessions = format!("http://{}/session", port.address());
        let reply = post(&sessions, json!({"capabilities": {"alwaysMatch": options}})).await;
        let session = format!("{sessions}/{}", reply.unwrap()["sessionId"].as_str().unwrap());
        let browser = Self { session, _driver: driver, _profile: profile };
        browser.go(url).await;
        browser
    }

    pub async fn go(&self, url: &str) {
        self.post("url", json!({"url": url})).await;
    }

    pub async fn reload(&self) {
        self.post("refresh", json!({})).await;
    }

    /// Opens a tab and switches to it. Gives the tab that it left.
    pub async fn new_tab(&self, url: &str) -> Value {
        let left = http::get(&format!("{}/window", self.session)).await.json()["value"].take();
        self.switch_to(&self.post("window/new", json!({"type": "tab"})).await["handle"]).await;
        self.go(url).await;
        left
    }

    pub async fn switch_to(&self, tab: &Value) {
        self.post("window", json!({"handle": tab})).await;
    }

    /// Makes this tab a phone's, in a time zone.
    pub async fn become_phone(&self, zone: &str) {
        let screen = json!({"width": 375, "height": 800, "deviceScaleFactor": 1, "mobile": true});
        for (command, params) in [
            ("Emulation.setDeviceMetricsOverride", screen),
            ("Emulation.setTimezoneOverride", json!({"timezoneId": zone})),
        ] {
            self.post("goog/cdp/execute", json!({"cmd": command, "params": params})).await;
        }
        self.reload().await;
    }

    pub async fn evaluate(&self, expression: &str) -> Value {
        self.post("execute/sync", json!({"script": format!("return {expression}"), "args": []}))
            .await
    }

    /// The visible text of everything that matches a CSS selector.
    pub async fn texts(&self, selector: &str) -> Vec<String> {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        serde_json::from_value(self.evaluate(&format!("{all}.map(e => e.innerText)")).await)
            .unwrap()
    }

    /// Waits until something that matches a CSS selector shows `text`.
    pub async fn sees(&self, selector: &str, text: &str) {
        let shown = async || self.texts(selector).await.iter().any(|all| all.contains(text));
        eventually(&format!("{text:?} in {selector}"), shown).await;
    }

    pub async fn sees_no(&self, selector: &str) {
        eventually(&format!("no {selector}"), async || self.texts(selector).await.is_empty()).await;
    }

    /// Clicks the button or link with this label, once there is one.
    pub async fn press(&self, label: &str) {
        let path = format!("//*[self::button or self::a][. = '{label}']");
        self.act(json!({"using": "xpath", "value": path}), "click", json!({})).await;
    }

    pub async fn click(&self, selector: &str) {
        self.act(css(selector), "click", json!({})).await;
    }

    /// Replaces the text of a field.
    pub async fn fill(&self, selector: &str, keys: &str) {
        self.act(css(selector), "clear", json!({})).await;
        self.act(css(selector), "value", json!({"text": keys})).await;
    }

    /// Gives the open dialog a reason, and sends it.
    pub async fn confirm(&self, reason: &str) {
        self.fill("dialog [name=reason]", &format!("{reason}{ENTER}")).await;
    }

    /// Waits until the dialog says `text`, and closes it.
    pub async fn is_told(&self, text: &str) {
        self.sees("dialog[open]", text).await;
        self.press("Close").await;
        self.sees_no("dialog").await;
    }

    /// Waits until the focus is on something that matches a CSS selector, and gives its text.
    pub async fn focused(&self, selector: &str) -> String {
        let script = format!(
            "document.activeElement.matches({}) ? document.activeElement.innerText : null",
            json!(selector)
        );
        let text = async || Some(self.evaluate(&script).await.as_str()?.to_owned());
        eventually_some(&format!("the focus on {selector}"), text).await
    }

    /// Fails on an uncaught exception or a breach of the content security policy. Refusals by the
    /// server, which are logged as network errors, are the page's to handle.
    pub async fn assert_no_errors(&self) {
        let log = self.post("se/log", json!({"type": "browser"})).await;
        let is_error = |entry: &&Value| entry["level"] == "SEVERE" && entry["source"] != "network";
        let errors: Vec<_> = log.as_array().unwrap().iter().filter(is_error).collect();
        assert!(errors.is_empty(), "{errors:#?}");
    }

    async fn act(&self, locator: Value, action: &str, body: Value) {
        let find = async || post(&format!("{}/element", self.session), locator.clone()).await.ok();
        let element = eventually_some(&locator.to_string(), find).await;
        let id = element.as_object().and_then(|fields| fields.values().next()?.as_str()).unwrap();
        self.post(&format!("element/{id}/{action}"), body).await;
    }

    async fn post(&self, path: &str, body: Value) -> Value {
        let reply = post(&format!("{}/{path}", self.session), body).await;
        reply.unwrap_or_else(|error| panic!("{path}: {error}"))
    }
}

fn css(selector: &str) -> Value {
    json!({"using": "css selector", "value": selector})
}

async fn post(url: &str, body: Value) -> Result<Value, Value> {
    let headers = [("content-type", "application/json")];
    let response = http::send("POST", url, &headers, &body.to_string()).await;
    let value = response.json()["value"].take();
    if response.status == 200 { Ok(value) } else { Err(value["message"].clone()) }
}
