//! What keeps others from reading a connection, or from posing as Postgres.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protection {
    /// A Unix socket.
    Socket,
    Plain {
        is_loopback: bool,
    },
    Unverified,
    /// The certificate's authority was checked, but not its name.
    Authority,
    Verified,
    /// Postgres proved that it knows the password, over this very connection.
    Bound,
}
