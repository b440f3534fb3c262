//! `Debug` without the fields marked `debug_redact`. A lease id would let any reader of a log
//! release the lease.

use std::fmt;

use crate::v1;

macro_rules! show_only {
    ($message:ident: $($field:ident)*) => {
        impl fmt::Debug for v1::$message {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($message))
                    $(.field(stringify!($field), &self.$field))*
                    .finish_non_exhaustive()
            }
        }
    };
}

include!(concat!(env!("OUT_DIR"), "/redact.rs"));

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
