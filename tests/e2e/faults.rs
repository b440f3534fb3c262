//! Short fault runs, and the proof that their checks can fail. `scripts/faults` runs long ones.

use std::collections::HashSet;
use std::fs;
use std::time::Duration;

use leasehold_proto::v1::EventKind;
use leasehold_tests::faults::check::{Promise, check};
use leasehold_tests::faults::{
    self, Answer, Fault, History, Plan, Plant, Record, Report, Setup, Trial,
};
use prost_reflect::DescriptorPool;

/// Inflicts each of `faults` once.
async fn run(faults: &[Fault], change: impl FnOnce(&mut Plan)) -> (Report, History) {
    let output = tempfile::tempdir().unwrap();
    let mut plan = Plan {
        setup: Setup::Plain,
        seed: 1,
        time: None,
        faults: faults.to_vec(),
        trials: Vec::new(),
        programs: Vec::new(),
        excused: Vec::new(),
        max_ttl: Setup::Plain.max_ttl(),
        longest_fault: Duration::from_secs(2),
        pace: Duration::from_millis(100),
        fence: true,
        fsync: false,
        plant: None,
        least_operations: 200,
        output: output.path().into(),
    };
    change(&mut plan);
    let result = faults::run_and_keep_last_round(&plan).await;
    assert!(fs::read_to_string(plan.output.join("run.svg")).unwrap().contains("Calls a second"));
    result
}

#[tokio::test(flavor = "multi_thread")]
async fn the_promises_hold_under_harsh_faults_alone() {
    use Fault::*;
    let faults = [FreezeServer, KillClient, FreezeHolder, LoseDatabaseReplies, ThreeAtOnce];
    let slow = [Trial::SilentRunners, Trial::Crowd];
    let trials = Trial::all().into_iter().filter(|trial| !slow.contains(trial)).collect();
    let (report, history) = run(&faults, |plan| plan.trials = trials).await;
    assert!(report.violations.is_empty(), "{report}");
    assert!(report.fenced > 0, "the frozen holder's write was not refused:\n{report}");
    forgeries_are_caught(&history);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_trials_make_every_call_and_get_the_right_answers_alone() {
    use Promise::*;
    let (report, history) = run(&[Fault::SkewClient], |plan| plan.trials = Trial::all()).await;
    assert!(report.violations.is_empty(), "{report}");
    let of_locks = [Withdrawal, Cancelling, NoStall, SafeRepeats, Batches, MarksLast, Isolation];
    let others = [OneRun, NoRunnerNoClaim, NewestSchedule, Operators, ExactReads];
    for promise in of_locks.into_iter().chain(others) {
        assert!(report.judged(promise), "{promise:?} was never judged:\n{report}");
    }

    let made: HashSet<_> = history
        .calls()
        .filter_map(|call| match &call.answer {
            Answer::Scripted { rpc, .. } => rpc.rsplit('/').next(),
            _ => None,
        })
        .collect();
    let contract = DescriptorPool::decode(leasehold_proto::FILE_DESCRIPTOR_SET).unwrap();
    for service in contract.services() {
        // Every client watches, and the fault `pause-grants` makes the calls about recovery.
        for method in service.methods().filter(|method| !method.is_server_streaming()) {
            let name = method.name();
            assert!(made.contains(name) || name.ends_with("Recovery"), "no trial calls {name}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_15s_lease_outlasts_kills_restarts_and_wrong_clocks_alone() {
    let gentle: Vec<_> =
        Fault::all(Setup::Plain).into_iter().filter(|one| one.is_gentle()).collect();
    let (report, _) = run(&gentle, |_| ()).await;
    assert!(report.violations.is_empty(), "{report}");
}

#[tokio::test(flavor = "multi_thread")]
async fn marks_disabled_keys_and_jobs_outlast_a_restore_a_move_and_a_standbys_absence_alone() {
    let faults = [Fault::ParallelRestore, Fault::Move, Fault::StandbyAway];
    let (report, history) = run(&faults, |plan| plan.max_ttl = Duration::from_secs(5)).await;
    assert!(report.violations.is_empty(), "{report}");
    assert!(report.forgotten_grants > 0, "the restore did not go back in time:\n{report}");

    // The checks forgive a restore what they would not forgive a move.
    let mut forged = history.clone();
    let restores = forged.episodes.iter_mut().filter(|episode| episode.fault.restores());
    restores.for_each(|episode| episode.fault = Fault::Move);
    assert!(check(&forged).breaks(Promise::Durability));
}

#[tokio::test(flavor = "multi_thread")]
async fn without_the_fence_an_update_is_lost() {
    let (report, _) = run(&[Fault::FreezeHolder], |plan| plan.fence = false).await;
    assert!(report.breaks(Promise::NoLostUpdate), "{report}");
    assert!(!report.breaks(Promise::Exclusion), "{report}");
}

#[tokio::test(flavor = "multi_thread")]
async fn planted_bugs_are_caught_alone() {
    use Promise::*;
    for (plant, fault, promises) in [
        (Plant::SkipVersionCheck, Fault::SkewServer, &[Exclusion][..]),
        (Plant::ForgetMarks, Fault::SkewServer, &[OneSuccess, MarksLast]),
        (Plant::PartialDump, Fault::Restore, &[MarksLast, Operators, JobsLast]),
    ] {
        let max_ttl = Duration::from_secs(5);
        let change = |plan: &mut Plan| (plan.plant, plan.max_ttl) = (Some(plant), max_ttl);
        let (report, _) = run(&[fault], change).await;
        assert!(promises.iter().all(|promise| report.breaks(*promise)), "{report}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_run_that_did_too_little_fails() {
    let (report, _) = run(&[], |plan| plan.least_operations = u64::MAX).await;
    assert!(report.breaks(Promise::EnoughWork), "{report}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_excused_check_is_reported_but_does_not_fail_the_run() {
    let (report, _) = run(&[], |plan| {
        (plan.least_operations, plan.excused) = (u64::MAX, vec![Promise::EnoughWork]);
    })
    .await;
    assert!(!report.breaks(Promise::EnoughWork), "{report}");
    assert!(report.to_string().contains("EXCUSED: EnoughWork"), "{report}");
}

/// Changes one thing in a sound history, and expects the check that should notice.
fn forgeries_are_caught(sound: &History) {
    let forge = |promise, forgery: &dyn Fn(&mut History)| {
        let mut history = sound.clone();
        forgery(&mut history);
        assert!(check(&history).breaks(promise), "a breach of {promise:?} went unnoticed");
    };
    let is_event = |record: &Record| matches!(record, Record::Event { .. });
    forge(Promise::ExactWatch, &|history| {
        history.records.remove(history.records.iter().position(is_event).unwrap());
    });
    forge(Promise::ExactWatch, &|history| {
        let first = history.records.iter().position(is_event).unwrap();
        history.records.insert(first, history.records[first].clone());
    });
    forge(Promise::Durability, &|history| history.events.truncate(history.events.len() / 2));
    forge(Promise::SemaphoreLimit, &|history| {
        history.events.retain(|event| event.kind() == EventKind::Acquired);
    });
    forge(Promise::HolderKnowsFirst, &|history| {
        for record in &mut history.records {
            if let Record::Hold { until, .. } = record {
                *until += 5_000_000;
            }
        }
    });
    forge(Promise::TokensRise, &|history| {
        for record in &mut history.records {
            if let Record::Hold { token, .. } = record {
                *token = -*token;
            }
        }
    });
    let lease = sound.events.iter().find_map(|event| event.lease.clone()).unwrap();
    forge(Promise::Withdrawal, &|history| {
        history.records.push(Record::Withdrawn { owner: lease.owner.clone(), at: history.began });
    });
    forge(Promise::SafeRepeats, &|history| {
        history.records.push(Record::Claiming { owner: lease.owner.clone(), count: 0 });
    });
    forge(Promise::Operators, &|history| {
        history.episodes.iter_mut().for_each(|episode| episode.fault = Fault::PauseGrants);
    });
    forge(Promise::OrderOfService, &|history| {
        for record in &mut history.records {
            if let Record::Call(call) = record
                && let Answer::Line(line) = &mut call.answer
            {
                line.reverse();
            }
        }
    });
}
