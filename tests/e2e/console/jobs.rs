//! A job's buttons and output.

use std::fs;

use leasehold_proto::v1::{DisableRequest, NextRunRequest, TriggerRequest};
use leasehold_tests::{
    Cluster, Port, Process, Signal, eventually, leasehold, postgres_binaries, seconds,
};
use tempfile::TempDir;

use super::{browser::Browser, runner};

#[tokio::test]
async fn presses_in_two_tabs_give_one_run_and_one_refusal() {
    let cluster = Cluster::start(2).await;
    let report = "echo run >> runs; until [ -e finish ]; do sleep 0.1; done";
    let (mut runner, directory) = runner(&cluster, &["--owner", "pod-a"], report);

    let browser = Browser::open(&cluster.servers[0].url("/#/jobs")).await;
    browser.sees(".job", "Ready").await;
    let first_tab = browser.new_tab(&cluster.servers[1].url("/#/jobs")).await;
    browser.press("Run now").await;
    browser.sees(".outcome", "Your run is under way on pod-a").await;

    browser.switch_to(&first_tab).await;
    browser.press("Run now").await;
    browser.sees(".outcome", "Not started: already running on pod-a since").await;

    fs::write(directory.path().join("finish"), "").unwrap();
    browser.sees(".runs", "Succeeded").await;
    assert_eq!(browser.texts(".runs tbody tr").await.len(), 1);
    assert_eq!(fs::read_to_string(directory.path().join("runs")).unwrap(), "run\n");

    browser.press("Run now").await;
    browser.sees(".outcome", "Your run succeeded").await;
    runner.signal(Signal::SIGTERM);
    runner.wait().await;
    browser.sees(".job", "No runner").await;
    browser.press("Run now").await;
    browser.sees(".outcome", "Not started: no runner").await;
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn the_demo_has_holders_and_a_button_that_works() {
    let (directory, port) = (TempDir::new().unwrap(), Port::reserve());
    let address = port.address().to_string();
    let mut dev = leasehold();
    dev.args(["dev", "--demo", "--listen", &address, "--data-dir"]).arg(directory.path());
    let mut dev = Process::spawn(dev.env("PATH", postgres_binaries(15)));
    dev.wait_for_stdout("console").await;

    let browser = Browser::open(&format!("http://{address}/")).await;
    browser.sees("tbody", "scheduler/leader").await;
    browser.press("Jobs").await;
    browser.press("Run now").await;
    // The sample's own schedule may have just started a run.
    browser.sees(".outcome", " on report-").await;
    dev.signal(Signal::SIGINT);
    dev.wait().await.success();
}

#[tokio::test]
async fn a_runs_output_and_attempts_show_as_text_and_it_can_be_stopped_and_deleted() {
    let cluster = Cluster::start(1).await;
    let report = r"printf '<img src=x> \033[31mtry %s\033[0m \007\377\n' $LEASEHOLD_ATTEMPT
        [ $LEASEHOLD_ATTEMPT = 1 ] && exit 3; exec sleep 60";
    let options = ["--owner=pod-a", "--keep-output", "--retries=3", "--ttl=6s"];
    let (mut runner, _folder) = runner(&cluster, &options, report);
    let browser = Browser::open(&cluster.servers[0].url("/#/jobs")).await;
    browser.press("Run now").await;
    browser.sees(".runs", "Attempt 1 failed on pod-a: exit code 3").await;
    browser.sees(".output pre", "<img src=x> try 2 \\u{7}\u{fffd}").await;
    browser.press("1").await;
    browser.sees(".output pre", "try 1").await;
    browser.sees_no(".output img").await;

    browser.press("Stop…").await;
    browser.confirm("stuck").await;
    browser.sees(".runs", "Stopped").await;
    runner.signal(Signal::SIGTERM);
    runner.wait().await;
    browser.sees_no("dialog").await;
    browser.sees(".job h2", "No runner").await;
    browser.press("Delete…").await;
    browser.confirm("retired").await;
    browser.sees(".empty", "report was deleted by 127.0.0.1 at").await;
    browser.sees(".empty", ": retired").await;
    browser.press("Jobs").await;
    browser.sees("main", "No jobs yet").await;
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn an_earlier_runs_output_can_be_opened_again_after_a_new_run() {
    let cluster = Cluster::start(1).await;
    let _runner = runner(&cluster, &["--keep-output"], "echo >> runs; echo run $(wc -l < runs)");
    let browser = Browser::open(&cluster.servers[0].url("/#/jobs")).await;
    browser.press("Run now").await;
    browser.sees(".runs", "Succeeded").await;
    browser.sees(".output pre", "run 1").await;
    browser.sees_no(".spinner").await;
    browser.press("Output").await;
    browser.sees_no(".outcome > *").await;
    browser.sees(".output pre", "run 1").await;

    browser.press("Run now").await;
    browser.sees(".output pre", "run 2").await;
    browser.sees_no(".spinner").await;
    browser.click(".runs tbody tr:last-child a").await;

    browser.sees(".output pre", "run 1").await;
}

#[tokio::test]
async fn a_run_shows_as_stopping_until_an_operator_frees_its_key() {
    let cluster = Cluster::start(1).await;
    let mut jobs = cluster.servers[0].jobs();
    // Bare calls stand for a runner whose work never ends.
    let offer = NextRunRequest {
        job: "report".into(),
        runner_id: uuid::Uuid::new_v4().to_string(),
        owner: "pod-a".into(),
        ttl: seconds(600),
        ..Default::default()
    };
    jobs.next_run(offer.clone()).await.unwrap();
    jobs.trigger(TriggerRequest { job: "report".into(), ..Default::default() }).await.unwrap();
    assert!(jobs.next_run(offer).await.unwrap().into_inner().run.is_some());

    let browser = Browser::open(&cluster.servers[0].url("/#/jobs")).await;
    browser.press("Stop…").await;
    browser.confirm("stuck").await;
    browser.sees(".runs", "Stopping").await;
    browser.sees(".job h2", "Stopping").await;
    browser.sees(".warnings", "The run on pod-a was told to stop").await;
    browser.sees_no("dialog").await;
    assert_eq!(browser.texts(".job button[aria-disabled]").await, ["Stop…"]);

    browser.press("Free the key…").await;
    browser.confirm("its host is off").await;
    browser.sees(".runs", "Stopped").await;
    browser.sees_no(".warnings > *").await;
    cluster.servers[0].calls().take("report", "pod-b").await;
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn a_time_limit_and_runners_that_disagree_are_shown() {
    let cluster = Cluster::start(1).await;
    let runner = |options| runner(&cluster, options, "exec sleep 60");
    let _first = runner(&["--owner", "pod-a", "--max-hold", "3s", "--cron", "@yearly"][..]);
    let browser = Browser::open(&cluster.servers[0].url("/#/jobs")).await;
    browser.press("Run now").await;
    browser.sees(".outcome", "Your run reached its time limit").await;
    browser.sees(".runs", "Timed out").await;

    let _second = runner(&["--owner", "pod-b"]);
    browser.sees(".job h2", "Runners disagree").await;
    browser.sees(".warnings", "pod-b").await;
    browser.press("Timeline and history").await;
    browser.sees(".events", "Rescheduled").await;
    browser.sees(".events", "to no schedule").await;
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn a_phone_in_another_zone_shows_each_fact_once_and_its_buttons_stay_put() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    let options = ["--retries=20", "--cron", "TZ=Asia/Tokyo 0 9 1 Jan *"];
    let _runner = runner(&cluster, &options, "exit 3");
    let browser = Browser::open(&server.url("/#/jobs")).await;
    browser.become_phone("America/Los_Angeles").await;
    browser.sees("footer", "America/Los_Angeles").await;
    browser.sees(".facts", "Jan 1, 20").await;
    let times = browser.texts(".facts time").await;
    assert_eq!(times.len(), 5);
    assert!(times.iter().all(|time| time.ends_with("09:00:00 GMT+9")), "{times:?}");

    let places = "[...document.querySelectorAll('.job .controls button')].map(button => {
        const {x, y} = button.getBoundingClientRect(); return [x + scrollX, y + scrollY] })";
    let at_rest = browser.evaluate(places).await;
    browser.press("Run now").await;
    browser.sees(".runs", "Attempt 1 failed").await;
    browser.sees(".job", "No output was kept").await;
    assert_eq!(browser.evaluate(places).await, at_rest);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth").await, true);

    // A press may meet an attempt instead of the wait between two.
    eventually("a refusal with the time of the retry", async || {
        if browser.texts(".outcome").await[0].contains("to be tried again at") {
            return true;
        }
        browser.press("Run now").await;
        browser.sees_no("[aria-busy=true]").await;
        false
    })
    .await;
    let refusal = &browser.texts(".outcome .notice").await[0];
    assert!(!refusal.contains('Z'), "{refusal}");

    browser.press("Delete…").await;
    browser.is_told("has 1 runner, which would bring it back").await;
    let disable = DisableRequest { key: "report".into(), ..Default::default() };
    server.admin().disable(disable).await.unwrap();
    browser.sees(".facts", "None while it is disabled").await;
    assert_eq!(browser.texts(".facts time").await, [""; 0]);
    assert_eq!(browser.evaluate(places).await, at_rest);
    browser.assert_no_errors().await;
}
