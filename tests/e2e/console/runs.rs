//! A run's arguments, progress and live output.

use std::fs;

use leasehold_proto::v1::{GetJobRequest, TriggerRequest};
use leasehold_tests::{Cluster, eventually};

use super::{
    browser::{Browser, ENTER},
    runner,
};

#[tokio::test]
async fn a_form_gives_a_run_its_arguments_and_the_run_shows_who_asked_and_how_far_it_is() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    let options = ["--param=customer", "--param=depth=1", "--alert-after=2s", "--keep-output"];
    let script = r#"echo "for $LEASEHOLD_ARG_CUSTOMER at $LEASEHOLD_ARG_DEPTH"
        echo '40% <u>copying</u>' > "$LEASEHOLD_PROGRESS_FILE"
        until [ -e finish ]; do sleep 0.1; done"#;
    let (_runner, folder) = runner(&cluster, &options, script);
    let browser = Browser::open(&server.url("/#/jobs")).await;

    browser.press("Run now").await;
    browser.press("Run").await;
    browser.sees("label:has(input:invalid)", "customer (required)").await;
    assert_eq!(browser.evaluate("document.querySelector('[name=arg-depth]').value").await, "1");
    browser
        .evaluate("document.querySelector('[name=arg-customer]').value = 'x'.repeat(3000)")
        .await;
    browser.press("Run").await;
    browser.sees("dialog [role=alert]", "Not started: args").await;
    browser.sees("dialog [role=alert]", "That was at").await;
    browser.fill("[name=arg-customer]", &format!("<u>42</u>{ENTER}")).await;
    browser.sees(".output pre", "for <u>42</u> at 1").await;
    assert_eq!(browser.texts(".args li").await, ["customer=<u>42</u>", "depth=1"]);
    browser.sees(".progress:has([aria-valuenow='40'])", "<u>copying</u>").await;
    browser.sees(".warnings", "Taking too long").await;

    fs::write(folder.path().join("finish"), "").unwrap();
    browser.sees(".outcome", "Your run succeeded").await;
    browser.sees_no(".progress, .warnings > *").await;
    let trigger = TriggerRequest {
        job: "report".into(),
        args: [("customer".into(), "7".into())].into(),
        on_behalf_of: "<u>alice</u>".into(),
        ..Default::default()
    };
    server.jobs().trigger(trigger).await.unwrap();
    browser.sees(".runs", "127.0.0.1 on behalf of <u>alice</u>").await;
    browser.sees_no(".outcome > *, main u").await;
    browser.press("History").await;
    browser.sees(".events", "by 127.0.0.1 on behalf of <u>alice</u>").await;
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn a_run_gets_what_its_form_showed_though_the_defaults_have_changed() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    let script = r#"echo "got $LEASEHOLD_ARG_NOTE""#;
    let job = async || {
        let request = GetJobRequest { job: "report".into(), ..Default::default() };
        server.jobs().get_job(request).await.unwrap().into_inner().job.unwrap()
    };
    let _old = runner(&cluster, &["--param=note=two\nlines", "--keep-output"], script);
    let browser = Browser::open(&server.url("/#/jobs")).await;
    browser.press("Run now").await;
    browser.sees("dialog label:has(textarea)", "note").await;
    let _new = runner(&cluster, &["--param=note=unseen", "--keep-output"], script);
    eventually("the new default", async || job().await.parameters[0].default_value() == "unseen")
        .await;

    browser.press("Run").await;

    browser.sees(".output pre", "got two\nlines").await;
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn live_output_reads_as_on_a_terminal_and_stays_in_view_and_still() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    let script = r"seq 100
        for done in $(seq 100); do printf '\r\033[K\033[?25l%s%%' $done; done
        printf '\nlayer: waiting\n\033[1A\033[2Klayer: done\n'
        for step in selected scrolled finish; do
            until [ -e $step ]; do sleep 0.1; done; echo $step
        done";
    let (_runner, folder) = runner(&cluster, &["--keep-output"], script);
    let browser = Browser::open(&server.url("/#/jobs")).await;
    browser.press("Run now").await;
    browser.sees(".output pre", "\n99\n100\n100%\nlayer: done\n").await;
    browser.press("Run now").await;
    browser.sees(".outcome", "Not started: already running").await;
    browser.sees(".outcome", "Your run is under way").await;

    let reader = "[String(getSelection()), document.querySelector('pre').getBoundingClientRect().y
        - document.querySelector('.tail').getBoundingClientRect().y]";
    for (step, action) in [
        ("selected", "getSelection().selectAllChildren(document.querySelector('pre'))"),
        ("scrolled", "document.querySelector('.tail').scrollBy(0, -200)"),
    ] {
        browser.evaluate(action).await;
        let before = browser.evaluate(reader).await;
        fs::write(folder.path().join(step), "").unwrap();
        browser.sees(".output button", "Show newer output").await;
        assert_eq!(browser.evaluate(reader).await, before);
        browser.press("Show newer output").await;
        browser.sees(".output pre", step).await;
    }

    fs::write(folder.path().join("finish"), "").unwrap();
    browser.sees(".outcome", "Your run succeeded").await;
    browser.sees_no(".outcome [data-tone=warn]").await;
    browser.sees(".output pre", "finish").await;

    browser.go(&server.url(&format!("/#/jobs?key=report&run={}", uuid::Uuid::new_v4()))).await;
    browser.sees(".job", "This run is no longer kept").await;
    assert_eq!(browser.texts(".output").await, [""; 0]);
    browser.assert_no_errors().await;
}
