//! The gRPC contract of Leasehold: messages, clients and server traits, generated from the `.proto`
//! files in this package.

mod redact;
// These are shared by the server, the client and the command line. They are no part of the contract.
#[doc(hidden)]
pub mod dns;
#[doc(hidden)]
pub mod facts;
#[doc(hidden)]
pub mod text;

/// The package `leasehold.v1`.
pub mod v1 {
    tonic::include_proto!("leasehold.v1");
}

/// The encoded `FileDescriptorSet` of the contract, for reflection and proto3 JSON.
pub const FILE_DESCRIPTOR_SET: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The domain of the `google.rpc.ErrorInfo` that comes with every refusal.
pub const ERROR_DOMAIN: &str = "leasehold";

/// The reasons in a refusal's `google.rpc.ErrorInfo`.
pub mod reason {
    /// `ABORTED`: others hold the key, or are ahead in line.
    pub const HELD: &str = "HELD";
    /// `ALREADY_EXISTS`: the `once` mark is done.
    pub const ALREADY_DONE: &str = "ALREADY_DONE";
    /// `FAILED_PRECONDITION`: an operator disabled the key.
    pub const DISABLED: &str = "DISABLED";
    /// `FAILED_PRECONDITION`: no runner of the job is connected.
    pub const NO_RUNNER: &str = "NO_RUNNER";
    /// `NOT_FOUND`: the lease expired, was released or revoked, or never was.
    pub const LEASE_LOST: &str = "LEASE_LOST";
    /// `NOT_FOUND`: no runner has offered the job.
    pub const NO_SUCH_JOB: &str = "NO_SUCH_JOB";
    /// `NOT_FOUND`: the run is not among the job's recent runs.
    pub const NO_SUCH_RUN: &str = "NO_SUCH_RUN";
    /// `FAILED_PRECONDITION`: the job cannot be deleted while a runner is connected.
    pub const JOB_IN_USE: &str = "JOB_IN_USE";
    /// `OUT_OF_RANGE`: the history cannot tell who held the key at that time.
    pub const HISTORY_INCOMPLETE: &str = "HISTORY_INCOMPLETE";
    /// `UNAVAILABLE`: grants are paused after a database failover or restore.
    pub const RECOVERING: &str = "RECOVERING";
    /// `UNAVAILABLE`: the database did not answer, so the outcome is unknown.
    pub const DATABASE_UNAVAILABLE: &str = "DATABASE_UNAVAILABLE";
    /// `UNAVAILABLE`: this server is stopping. A waiter keeps its place for a few seconds.
    pub const STOPPING: &str = "STOPPING";
    /// `UNAVAILABLE`: a repeat of this call took over its place in line.
    pub const SUPERSEDED: &str = "SUPERSEDED";
    /// `INVALID_ARGUMENT`: the metadata's `field` names the bad field.
    pub const INVALID_FIELD: &str = "INVALID_FIELD";
    /// `RESOURCE_EXHAUSTED`: the metadata's `limit` names the limit that was reached.
    pub const LIMIT_REACHED: &str = "LIMIT_REACHED";
    /// `UNAUTHENTICATED`: a JWT was sent, and the message says what is wrong with it.
    pub const JWT_REFUSED: &str = "JWT_REFUSED";
}
