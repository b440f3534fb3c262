//! What every client must do, whatever its language. `docs/writing-a-client.md` gives the rules.

mod cases;
mod isolated;
mod mixed;
mod planted;
mod runs;
mod stage;

use stage::{Client, Speaks};

macro_rules! clients {
    ($($name:ident: $speaks:ident, $command:expr;)*) => {
        $(
            fn $name() -> Client {
                Client { speaks: Speaks::$speaks, driver: Box::new(|| $command) }
            }

            mod $name {
                super::cases::every_case!(super::$name());
            }
        )*

        fn every_client() -> Vec<Client> {
            vec![$($name()),*]
        }
    };
}

// Included, so that a client's tests are named `conformance::NAME::CASE`.
include!("clients.rs");
