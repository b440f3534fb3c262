//! Requests from a seeded generator. `LEASEHOLD_TEST_SEED` picks other ones.

use std::collections::BTreeMap;
use std::fmt::Debug;

use fastrand::Rng;
use futures_util::future::join_all;
use leasehold_proto::reason::DATABASE_UNAVAILABLE;
use leasehold_proto::v1::watch_request::Target;
use leasehold_proto::v1::*;
use leasehold_tests::{Server, reason, seconds, size, within};
use prost_types::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tonic::{Code, Status};

use super::withstand;

const CLIENTS: u64 = 16;

fn seed() -> u64 {
    let seed = std::env::var("LEASEHOLD_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("LEASEHOLD_TEST_SEED={seed}");
    seed
}

/// Values are mostly valid and few, so that requests get past validation and meet each other.
struct Generator(Rng);

impl Generator {
    fn pick<T: Clone>(&mut self, usual: &[T], odd: &[T]) -> T {
        let values = if self.0.u8(..25) == 0 { odd } else { usual };
        values[self.0.usize(..values.len())].clone()
    }

    fn text(&mut self, usual: &[&str]) -> String {
        let long = "é".repeat(self.0.usize(..600));
        let random: String = (0..self.0.usize(..8)).map(|_| self.0.char(..)).collect();
        let odd = ["", " ", "\0", "a\0b", "\n", "'", "\\", "%", "$$", "\u{10ffff}", &long, &random];
        self.pick(usual, &odd).into()
    }

    fn namespace(&mut self) -> String {
        self.text(&["", "", "other"])
    }

    fn key(&mut self) -> String {
        self.text(&["a", "b", "c", "d", "e", "a/1"])
    }

    fn keys(&mut self) -> Vec<String> {
        (0..self.0.usize(..4)).map(|_| self.key()).collect()
    }

    fn lease_id(&mut self) -> String {
        let known = format!("00000000-0000-4000-8000-{:012}", self.0.u8(..40));
        self.text(&[&known, &known, ""])
    }

    fn duration(&mut self) -> Option<Duration> {
        let usual = [None, Some((0, 100_000_000)), Some((0, 250_000_000))];
        let odd =
            [(0, 0), (0, 1), (-1, 0), (1, -1), (0, i32::MAX), (i64::MAX, i32::MAX), (i64::MIN, 0)];
        self.pick(&usual, &odd.map(Some)).map(|(seconds, nanos)| Duration { seconds, nanos })
    }

    /// Unset would mean 15 s, and keep the few keys taken throughout.
    fn ttl(&mut self) -> Option<Duration> {
        self.duration().or(leasehold_tests::millis(100))
    }

    fn seldom(&mut self) -> Option<Duration> {
        self.duration().filter(|_| self.0.u8(..4) == 0)
    }

    fn number(&mut self) -> i32 {
        self.pick(&[0, 0, 0, 1, 2], &[-1, 3, 1001, i32::MAX, i32::MIN])
    }

    fn token(&mut self) -> i64 {
        self.pick(&[0, 1, 1 << 50], &[-1, i64::MAX, i64::MIN])
    }

    fn metadata(&mut self) -> BTreeMap<String, String> {
        (0..self.0.u8(..2)).map(|_| (self.text(&["name"]), self.text(&["value"]))).collect()
    }

    fn acquire(&mut self) -> AcquireRequest {
        AcquireRequest {
            namespace: self.namespace(),
            key: self.key(),
            owner: self.text(&["owner"]),
            ttl: self.ttl(),
            wait: self.seldom(),
            lease_id: self.lease_id(),
            mode: self.number(),
            limit: self.pick(&[0, 0, 0, 0, 2], &[-1, i32::MAX]),
            metadata: self.metadata(),
            max_hold: self.seldom(),
            min_hold: self.seldom(),
            once: self.text(&["", "", "", "mark"]),
            remember: self.seldom(),
        }
    }

    fn acquire_all(&mut self) -> AcquireAllRequest {
        let AcquireRequest {
            namespace, owner, ttl, wait, lease_id, mode, metadata, max_hold, ..
        } = self.acquire();
        let keys = self.keys();
        AcquireAllRequest { namespace, keys, owner, ttl, wait, lease_id, mode, metadata, max_hold }
    }

    fn claim(&mut self) -> ClaimRequest {
        let like = self.acquire();
        ClaimRequest {
            namespace: like.namespace,
            keys: self.keys(),
            owner: like.owner,
            ttl: like.ttl,
            count: self.number(),
            lease_id: like.lease_id,
            metadata: like.metadata,
            max_hold: like.max_hold,
            once: like.once,
            remember: like.remember,
        }
    }

    fn renew(&mut self) -> RenewRequest {
        let AcquireRequest { namespace, key, lease_id, ttl, .. } = self.acquire();
        RenewRequest { namespace, key, lease_id, ttl }
    }

    fn release(&mut self) -> ReleaseRequest {
        let AcquireRequest { namespace, key, lease_id, .. } = self.acquire();
        let (outcome, message) = (self.number(), self.text(&["", "done"]));
        ReleaseRequest {
            namespace,
            key,
            lease_id,
            outcome,
            message,
            exit_code: Some(self.number()),
            unused: self.number() == 1,
        }
    }

    /// A trigger's request id, which is its run's id too.
    fn run_id(&mut self) -> String {
        let known = format!("00000000-0000-4000-9000-{:012}", self.0.u8(..4));
        self.text(&[&known, &known, ""])
    }

    fn next_run(&mut self) -> NextRunRequest {
        let AcquireRequest { namespace, owner, ttl, lease_id, metadata, max_hold, .. } =
            self.acquire();
        NextRunRequest {
            namespace,
            job: self.key(),
            owner,
            ttl,
            runner_id: self.lease_id(),
            lease_id,
            schedule: self.text(&["", "* * * * * *", "@every 1s", "0 0 30 2 *"]),
            time_zone: self.text(&["", "Europe/Paris"]),
            metadata,
            max_hold,
            catch_up: self.seldom(),
            retries: self.number(),
            keep_output: self.0.bool(),
            parameters: Vec::from_iter((self.0.u8(..4) == 0).then(|| Parameter {
                name: self.text(&["depth"]),
                default_value: Some(self.text(&["1"])),
            })),
            alert_after: self.seldom(),
        }
    }

    fn offset(&mut self) -> i64 {
        self.pick(&[0, 1, 40_000, 1 << 31, 1 << 62], &[-1, (1 << 62) + 1, i64::MAX, i64::MIN])
    }

    fn append_output(&mut self, namespace: &str, job: &str, lease_id: &str) -> AppendOutputRequest {
        let length = self.pick(&[0, 1, 100, 32 << 10], &[(32 << 10) + 1]);
        let (offset, data) = (self.offset(), vec![self.0.u8(..); length]);
        let [namespace, job, lease_id] =
            [namespace, job, lease_id].map(|usual| self.text(&[usual]));
        AppendOutputRequest { namespace, job, lease_id, offset, data }
    }

    fn read_output(&mut self, namespace: &str, job: &str, run_id: &str) -> ReadOutputRequest {
        let [namespace, job, run_id] = [namespace, job, run_id].map(|usual| self.text(&[usual]));
        ReadOutputRequest { namespace, job, run_id, attempt: self.number(), offset: self.offset() }
    }
}

/// Makes one call, which must be answered or refused for a stated reason.
async fn call<Q: Clone + Debug, A>(
    request: Q,
    send: impl AsyncFnOnce(Q) -> Result<A, Status>,
) -> bool {
    let Err(status) = within(&format!("{request:?}"), send(request.clone())).await else {
        return true;
    };
    let explained = match reason(&status).as_str() {
        "" => false,
        // Any other failure of the database would be a request that broke its statement.
        DATABASE_UNAVAILABLE => status.message().contains("too slow"),
        _ => !matches!(status.code(), Code::Internal | Code::Unknown),
    };
    assert!(explained, "{request:?} got {status:?}");
    false
}

/// Makes the call, and notes its method if it succeeds.
macro_rules! send {
    ($accepted:ident, $client:ident.$method:ident($request:expr)) => {
        if call($request, async |request| $client.$method(request).await).await {
            $accepted.push(stringify!($method));
        }
    };
}

/// Names the method of each call that succeeded.
async fn send_arbitrary(server: &Server, mut make: Generator, count: usize) -> Vec<&'static str> {
    let (mut locks, mut admin) = (server.locks(), server.admin());
    let mut accepted = Vec::new();
    for _ in 0..count {
        let (namespace, key, reason) = (make.namespace(), make.key(), make.text(&["why"]));
        let (token, page_size, page_token) = (make.token(), make.number(), make.text(&[""]));
        match make.0.u8(..24) {
            0..=5 => send!(accepted, locks.acquire(make.acquire())),
            6 | 7 => send!(accepted, locks.renew(make.renew())),
            8 | 9 => send!(accepted, locks.release(make.release())),
            10 => send!(accepted, locks.acquire_all(make.acquire_all())),
            11 => send!(accepted, locks.claim(make.claim())),
            12 => {
                let requests = vec![make.renew(), make.renew()];
                send!(accepted, locks.batch_renew(BatchRenewRequest { namespace, requests }));
            }
            13 => {
                let requests = vec![make.release(), make.release()];
                send!(accepted, locks.batch_release(BatchReleaseRequest { namespace, requests }));
            }
            14 => send!(accepted, locks.check(CheckRequest { namespace, key, token })),
            15 => send!(accepted, locks.get(GetRequest { namespace, key })),
            16 => send!(
                accepted,
                locks.list(ListRequest { namespace, prefix: key, page_size, page_token })
            ),
            17 => send!(
                accepted,
                locks.history(HistoryRequest { namespace, key, page_size, page_token })
            ),
            18 => {
                let target =
                    Some(if make.0.bool() { Target::Key(key) } else { Target::Prefix(key) });
                send!(
                    accepted,
                    locks.watch(WatchRequest { namespace, target, after_revision: token })
                );
            }
            19 => {
                let immediate = make.0.bool();
                send!(
                    accepted,
                    admin.revoke(RevokeRequest { namespace, key, token, reason, immediate })
                );
            }
            20 => send!(accepted, admin.disable(DisableRequest { namespace, key, reason })),
            21 | 22 => send!(accepted, admin.enable(EnableRequest { namespace, key, reason })),
            _ => send!(
                accepted,
                admin.forget(ForgetRequest { namespace, key, once: make.text(&["mark"]) })
            ),
        }
    }
    accepted
}

/// As `send_arbitrary`. Many calls name the last run that this client was given, or few would find one.
async fn send_to_jobs(server: &Server, mut make: Generator, count: usize) -> Vec<&'static str> {
    let (mut jobs, mut locks, mut accepted) = (server.jobs(), server.locks(), Vec::new());
    for _ in 0..count {
        let offer = NextRunRequest { ttl: make.seldom().or(seconds(2)), ..make.next_run() };
        let NextRunRequest { mut namespace, mut job, mut lease_id, .. } = offer.clone();
        let mut run_id = make.run_id();
        let poll = async |offer| {
            // One that is given no run waits 3 s. Hanging up on it is a case too.
            let patience = std::time::Duration::from_millis(500);
            let Ok(response) = timeout(patience, jobs.next_run(offer)).await else { return Ok(()) };
            let response = response?.into_inner();
            if let Some(run) = response.run {
                (run_id, lease_id) = (run.run_id, response.lease_id);
            }
            Ok(())
        };
        call(offer, poll).await;
        for _ in 0..20 {
            if make.0.u8(..10) == 0 {
                (namespace, job, run_id) = (make.namespace(), make.key(), make.run_id());
            }
            let (append, read) = (
                make.append_output(&namespace, &job, &lease_id),
                make.read_output(&namespace, &job, &run_id),
            );
            let (namespace, job, run_id) = (namespace.clone(), job.clone(), run_id.clone());
            let (reason, page_size, page_token) =
                (make.text(&["why"]), make.number(), make.text(&[""]));
            match make.0.u8(..18) {
                0..=4 => send!(accepted, jobs.append_output(append)),
                5..=7 => send!(accepted, jobs.read_output(read)),
                8 | 9 => {
                    let (request_id, on_behalf_of) = (make.run_id(), make.text(&["", "ada"]));
                    let arg = (make.0.u8(..8) == 0).then(|| (make.text(&["depth"]), reason));
                    let args = arg.into_iter().collect();
                    send!(
                        accepted,
                        jobs.trigger(TriggerRequest {
                            namespace,
                            job,
                            request_id,
                            args,
                            on_behalf_of
                        })
                    );
                }
                17 => {
                    let fraction =
                        Some(make.pick(&[0.0, 0.5, 1.0], &[-0.1, f64::NAN, f64::INFINITY]));
                    let (lease_id, progress) =
                        (lease_id.clone(), Some(Progress { message: reason, fraction }));
                    send!(
                        accepted,
                        jobs.report_progress(ReportProgressRequest {
                            namespace,
                            job,
                            lease_id,
                            progress
                        })
                    );
                }
                10 => send!(
                    accepted,
                    jobs.stop_run(StopRunRequest { namespace, job, run_id, reason })
                ),
                11 => send!(accepted, jobs.delete_job(DeleteJobRequest { namespace, job, reason })),
                12 => send!(
                    accepted,
                    jobs.leave_job(LeaveJobRequest { namespace, job, runner_id: make.lease_id() })
                ),
                13 => send!(accepted, jobs.get_job(GetJobRequest { namespace, job })),
                14 => send!(
                    accepted,
                    jobs.list_jobs(ListJobsRequest { namespace, page_size, page_token })
                ),
                15 => {
                    // Without `stopping` the call would wait.
                    let (lease_id, stopping, timed_out) = (lease_id.clone(), true, make.0.bool());
                    let request =
                        AttendRunRequest { namespace, job, lease_id, stopping, timed_out };
                    send!(accepted, jobs.attend_run(request));
                }
                _ => {
                    let lease_id = lease_id.clone();
                    send!(
                        accepted,
                        locks.release(ReleaseRequest {
                            namespace,
                            key: job,
                            lease_id,
                            ..make.release()
                        })
                    );
                }
            }
        }
    }
    accepted
}

#[tokio::test(flavor = "multi_thread")]
async fn arbitrary_calls_about_jobs_are_answered_or_refused_with_a_reason() {
    let seed = seed();
    withstand(async |cluster| {
        let accepted = join_all((0..CLIENTS).map(|client| {
            let generator = Generator(Rng::with_seed(seed * CLIENTS + client));
            send_to_jobs(&cluster.servers[client as usize % 2], generator, size(8, 300))
        }));
        let accepted = accepted.await.concat();
        for method in ["trigger", "append_output", "read_output", "stop_run", "delete_job"] {
            assert!(accepted.contains(&method), "no {method} got through");
        }
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn arbitrary_requests_are_answered_or_refused_with_a_reason() {
    let seed = seed();
    withstand(async |cluster| {
        let accepted = join_all((0..CLIENTS).map(|client| {
            let generator = Generator(Rng::with_seed(seed * CLIENTS + client));
            send_arbitrary(&cluster.servers[client as usize % 2], generator, size(200, 20_000))
        }));
        let mut counts = BTreeMap::<_, usize>::new();
        for method in accepted.await.concat() {
            *counts.entry(method).or_default() += 1;
        }
        for method in ["acquire", "release", "claim", "list", "history", "watch", "disable"] {
            assert!(counts.contains_key(method), "no {method} got through: {counts:?}");
        }
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn arbitrary_bytes_end_only_their_own_connection() {
    let mut random = Rng::with_seed(seed());
    let openings: [&[u8]; 4] = [
        b"",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0",
        b"GET /readyz HTTP/1.1\r\n",
        b"POST /leasehold.v1.LockService/Acquire HTTP/1.1\r\nhost: localhost\r\n\
          content-type: application/grpc\r\ncontent-length: 64\r\n\r\n\0\0\0\0\x3b",
    ];
    withstand(async |cluster| {
        for opening in openings.iter().cycle().take(size(200, 20_000)) {
            let mut bytes = opening.to_vec();
            bytes.extend((0..random.usize(..300)).map(|_| random.u8(..)));
            let mut connection = TcpStream::connect(cluster.servers[0].address()).await.unwrap();
            // The server may hang up at any point.
            let _ = connection.write_all(&bytes).await;
            let _ = connection.shutdown().await;
            let _ = within("the server to hang up", connection.read_to_end(&mut Vec::new())).await;
        }
    })
    .await;
}
