//! Where the code's word is not the stored one, released servers must still find theirs.

use serde_json::{from_str, json, to_value};

use super::id;
use crate::rules::{CallId, Note, Revision, Time, Waiter};

#[test]
fn a_waiters_call_id_is_stored_as_attempt() {
    let stored =
        json!({"id": id(1), "server": 2, "attempt": 3, "owner": "a", "mode": "shared", "since": 4});
    let waiter: Waiter = from_str(&stored.to_string()).unwrap();
    assert_eq!(waiter.call_id, CallId(3));
    assert_eq!(to_value(waiter).unwrap(), stored);
}

#[test]
fn a_disconnected_waiters_memo_is_stored_as_away() {
    let note = Note::Disconnected { ticket: Revision(1), since: Time(2) };
    let stored = json!({"kind": "away", "ticket": 1, "since": 2});
    assert_eq!(to_value(note).unwrap(), stored);
    assert_eq!(from_str::<Note>(&stored.to_string()).unwrap(), note);
}
