//! `Debug` without the lease id, which would let any reader of a log release the lease.

use std::fmt;

use crate::v1;

macro_rules! show_only {
    ($($message:ident: $($field:ident)*;)*) => {$(
        impl fmt::Debug for v1::$message {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($message))
                    $(.field(stringify!($field), &self.$field))*
                    .finish_non_exhaustive()
            }
        }
    )*};
}

show_only! {
    AcquireRequest: namespace key owner ttl wait mode limit metadata max_hold min_hold once remember;
    AcquireResponse: lease valid_for;
    AcquireAllRequest: namespace keys owner ttl wait mode metadata max_hold;
    AcquireAllResponse: leases valid_for;
    ClaimRequest: namespace keys owner ttl count metadata max_hold once remember;
    ClaimResponse: leases valid_for;
    RenewRequest: namespace key ttl;
    ReleaseRequest: namespace key outcome message exit_code unused;
    NextRunRequest: namespace job owner ttl runner_id schedule time_zone metadata max_hold
        catch_up retries keep_output;
    AppendOutputRequest: namespace job offset;
    ReportProgressRequest: namespace job progress;
    AttendRunRequest: namespace job stopping timed_out;
    NextRunResponse: run lease valid_for next_run_time time_zone warnings;
}

#[cfg(test)]
mod tests {
    use super::v1::{BatchRenewRequest, RenewRequest};

    #[test]
    fn a_lease_id_is_not_shown_even_within_a_batch() {
        let renewal =
            RenewRequest { key: "shown".into(), lease_id: "secret".into(), ..Default::default() };
        let batch = BatchRenewRequest { requests: vec![renewal], ..Default::default() };
        let text = format!("{batch:?}");
        assert!(text.contains("shown") && !text.contains("secret"), "{text}");
    }
}
