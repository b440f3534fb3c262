//! Questions about the past get the same answers from any server.

use leasehold_proto::v1::{
    AcquireRequest, EventKind, ListMarksRequest, ListPastHoldersRequest, Outcome,
    SearchHistoryRequest,
};

use super::script::{Script, Step};
use crate::faults::check::Promise::{ExactReads, MarksLast};
use crate::request::{lease, token};

pub async fn past(script: &Script) -> Step {
    let key = script.named("key");
    let once = AcquireRequest { once: "v1".into(), ..script.acquire(&key, "holder") };
    let grant = script.call(0, once).await?;
    script.release(0, &grant, Outcome::Succeeded).await?;
    let time = lease(&grant).acquire_time;

    let request = ListPastHoldersRequest { key: key.clone(), time, ..Default::default() };
    let holders = script.call(1, request).await?.holders;
    let is_named = holders.iter().map(|lease| lease.token).eq([token(&grant)]);
    script.expect(ExactReads, "ListPastHolders names the holder", is_named, holders)?;

    let request = SearchHistoryRequest {
        key: key.clone(),
        start_time: time,
        kinds: vec![EventKind::Acquired.into()],
        ..Default::default()
    };
    let events = script.call(2, request).await?.events;
    let is_found = events.iter().map(|event| event.revision).eq([token(&grant)]);
    script.expect(ExactReads, "SearchHistory finds only the grant", is_found, events)?;

    let marks = script.call(1, ListMarksRequest { key, ..Default::default() }).await?.marks;
    let is_listed = marks.iter().map(|mark| &mark.once).eq(["v1"]);
    script.expect(MarksLast, "ListMarks shows the mark", is_listed, marks)
}
