//! Every fixed limit, with its reason. The limits that are settings are in `settings`.

use std::time::Duration;

/// Keys are index entries, and Postgres refuses those past about 2,700 bytes.
pub const KEY_BYTES: usize = 512;
/// A namespace fits a DNS label, as one in Kubernetes does.
pub const NAMESPACE_BYTES: usize = 63;
/// Owners, `once` marks and schedules are names: they are copied into every event.
pub const NAME_BYTES: usize = 256;
/// Messages and reasons are kept for as long as the history is.
pub const MESSAGE_BYTES: usize = 1024;
/// Names and values together. A key with all its holders must fit one gRPC message.
pub const METADATA_BYTES: usize = 1024;
/// Each entry costs bytes on the wire that `METADATA_BYTES` does not count.
pub const METADATA_ENTRIES: usize = 128;

/// A shorter lease could end within one slow flush to disk.
pub const MIN_TTL: Duration = Duration::from_millis(100);
/// Outlasts a restart of Postgres, yet frees a dead holder's key soon.
pub const DEFAULT_TTL: Duration = Duration::from_secs(15);
/// Repeating the call waits longer, and shows that the caller is still there.
pub const MAX_WAIT: Duration = Duration::from_secs(24 * 3600);
/// Bounds every other span, so that no time overflows. Ten years.
pub const MAX_SPAN: Duration = Duration::from_secs(3650 * 24 * 3600);

/// Keys or requests in one call. They share a commit, which holds up the namespace meanwhile.
pub const KEYS_PER_CALL: usize = 1000;
/// A key's holders share a row, which each grant and release rewrites.
pub const HOLDERS_PER_KEY: usize = 1000;
/// Renewals that are stored beside a record, so that a renewal does not rewrite every holder's
/// metadata. Each write carries them all, so more are merged.
pub const RENEWALS_APART: usize = 200;
/// A round loads keys up to this size, beyond those of its first call. They are parsed in one go.
pub const ROUND_BYTES: usize = 4 << 20;
/// The stored size of one call's keys. It must be loaded, decided and committed within seconds.
pub const CALL_BYTES: usize = 32 << 20;
/// Rows in line beyond each waiter's first, for one namespace on one server. If all those waiters
/// leave at once, their rows must be deleted within the promised 5 s.
pub const EXTRA_ROWS: usize = 6000;
/// The part of them that no waiter gets on arrival, so that those who came too late cannot starve.
pub const HEADROOM_ROWS: usize = 2000;
/// A job's runners share its row too.
pub const RUNNERS_PER_JOB: usize = 1000;
/// Items in a page, so that no read holds a connection for long.
pub const PAGE_SIZE: usize = 1000;
/// Items in a page when the caller does not say.
pub const DEFAULT_PAGE_SIZE: usize = 100;
/// Stored events that one page of a search scans: about 15,000 of them.
pub const SEARCH_BYTES: u64 = 4 << 20;
/// A commit's revision is at most this far past its events' times, since an older decision is void.
pub const COMMIT_LAG: Duration = Duration::from_secs(3);
/// A page or Watch message is cut once past this. With the largest item it stays under gRPC's 4 MiB.
pub const MESSAGE_CUT_BYTES: usize = 1 << 20;
/// A Watch's snapshot up to this size is read at once. Larger ones share `SNAPSHOT_BYTES`.
pub const SMALL_SNAPSHOT_BYTES: usize = 256 << 10;
/// The snapshots that a server holds at once.
pub const SNAPSHOT_BYTES: usize = 32 << 20;
/// Those of one namespace, so that its slow readers leave room for others. A larger one is sent alone.
pub const NAMESPACE_SNAPSHOT_BYTES: usize = SNAPSHOT_BYTES / 2;
/// One message of events for each of a server's watchers. The more they are, the shorter each is.
pub const WATCH_MESSAGES_BYTES: usize = 32 << 20;
/// A status's message and details, as headers. nginx has the least room: 4 KiB for all headers.
pub const STATUS_BYTES: usize = 3700;
/// Waiters shown for one key. The rest are only counted.
pub const WAITERS_SHOWN: usize = 100;

/// How far an issuer's clock may be from a server's.
pub const CLOCK_SKEW: Duration = Duration::from_secs(10);
/// The longest outage of an issuer that stored keys and holders' expired JWTs bridge.
pub const ISSUER_OUTAGE: Duration = Duration::from_secs(24 * 3600);
/// For discovery and the keys together. A call with an unknown key id waits this long at most.
pub const ISSUER_DEADLINE: Duration = Duration::from_secs(5);
/// An issuer's answer. The largest key sets in use have a few dozen KB.
pub const ISSUER_BYTES: usize = 1 << 20;

/// The least `max_connections`. With fewer, none would be spare for holders.
pub const FEWEST_CONNECTIONS: usize = 16;
/// The least `max_buffered_bytes`. The largest request must fit, in a buffer that grows by doubling.
pub const FEWEST_BUFFERED_BYTES: usize = 16 << 20;

/// Ended lease ids that a key remembers, to answer late and repeated calls. Each write carries them.
pub const ENDED_IDS: usize = 8;
/// How long they and withdrawn ids are remembered, and so how long an idle key keeps its row.
pub const ENDED_MEMORY: Duration = Duration::from_secs(60);
/// How long the place of a waiter whose call was given back is kept for a repeat. It holds nobody up.
/// The repeat may itself wait long for a round, if a crowd was disconnected with it.
pub const PLACE_MEMORY: Duration = Duration::from_secs(60);
/// How long a silent server's waiters keep their places: time to fail over, within the promised 5 s.
pub const SERVER_LIFE: Duration = Duration::from_secs(4);
/// However slow its heartbeats, no dead waiter holds up a line for longer. The promise is 5 s.
pub const LONGEST_HOLD_UP: Duration = Duration::from_millis(4800);

/// How long a runner counts as connected after its last call: three missed polls.
pub const RUNNER_LIFE: Duration = Duration::from_secs(10);
/// How often a steady runner rewrites its job. Servers before 0.1.2 count it as connected for so long.
pub const STEADY_REWRITE_EVERY: Duration = Duration::from_secs(600);
/// How long a run waits for a runner. It covers a pod's restart, and never fires hours late.
pub const RUN_PATIENCE: Duration = Duration::from_secs(30);
/// How long a Trigger's request id is remembered. No retry is later.
pub const TRIGGER_MEMORY: Duration = Duration::from_secs(24 * 3600);
/// Runs kept with their job, whatever the history's age limit.
pub const RUNS_KEPT: usize = 20;
/// How long a job outlives its last runner, so that its absence is noticed.
pub const JOB_MEMORY: Duration = Duration::from_secs(7 * 24 * 3600);
/// Scheduled times that a job shows: enough to see a pattern.
pub const NEXT_TIMES_SHOWN: usize = 5;
/// Jobs that metrics name. Each is five series in Prometheus, from every server.
pub const JOBS_IN_METRICS: usize = 1000;
/// Namespaces that metrics name. Each is about 20 series, from every server.
pub const NAMESPACES_IN_METRICS: usize = 500;

/// At the longest delay, this many go on for over three days.
pub const RETRIES: u32 = 1000;
/// The wait before a run's second attempt. It doubles for each later one.
pub const FIRST_RETRY_DELAY: Duration = Duration::from_secs(5);
/// A run starts this soon after the cause of its failures is mended.
pub const LONGEST_RETRY_DELAY: Duration = Duration::from_secs(300);
/// How long a retry waits for a runner. A lost run's only runner may need a new machine.
pub const RETRY_PATIENCE: Duration = Duration::from_secs(3600);
/// A run's earlier attempts that are kept in its job's row, which each of its changes rewrites.
pub const ATTEMPTS_KEPT: usize = 5;
/// How much of their messages is kept there.
pub const ATTEMPT_NOTE_BYTES: usize = 200;

/// Parameters of one job. They make a form that a person fills in.
pub const PARAMETERS: usize = 16;
/// The name of a parameter.
pub const PARAMETER_NAME_BYTES: usize = 64;
/// A trigger's arguments, or a runner's defaults, with their names. The job's row has those of 20 runs.
pub const ARGUMENT_BYTES: usize = 2048;
/// The message beside a progress bar.
pub const PROGRESS_BYTES: usize = 200;

/// The end of an attempt's output that is kept. It holds any traceback, and is rewritten whole.
pub const OUTPUT_BYTES: usize = 64 << 10;
/// Output in one call. In base64 it still fits a request.
pub const OUTPUT_PIECE_BYTES: usize = 32 << 10;
/// Attempts of one job whose output is kept: its recent runs, and as many retries.
pub const OUTPUTS_KEPT: usize = 2 * RUNS_KEPT;
