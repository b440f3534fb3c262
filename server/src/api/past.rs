//! What has happened: events, past holders, and the marks of work that is done.

use leasehold_proto::{reason, v1};
use tonic::{Code, Status};

use super::{
    Api, Scope, messages, paging, parse,
    status::{invalid, status},
};
use crate::{
    rules::{EventKind, Key, Revision},
    store::{Filter, Horizon},
};

impl Api {
    /// One page of events, and the next page's token.
    pub(super) async fn page_of_events(
        &self,
        scope: &Scope,
        filter: &Filter,
        (page_size, page_token): (i32, &str),
    ) -> Result<(Vec<v1::Event>, String), Status> {
        let (size, from) = (paging::size(page_size)?, paging::place(page_token, revision)?);
        let found = self.engine.search(&scope.namespace, filter, from, size).await?;
        let mut shown = found.events.iter().map(|event| messages::event(&scope.namespace, event));
        let page = paging::fill(&mut shown, size);
        let next = found.events.get(page.len()).map(|event| event.revision).or(found.next);
        Ok((page, next.map(|next| paging::token(&next.0.to_string())).unwrap_or_default()))
    }

    pub(super) async fn search(
        &self,
        scope: &Scope,
        request: v1::SearchHistoryRequest,
    ) -> Result<v1::SearchHistoryResponse, Status> {
        let start = parse::time("start_time", request.start_time)?;
        let end = parse::time("end_time", request.end_time)?;
        if start.zip(end).is_some_and(|(start, end)| end <= start) {
            return Err(invalid("end_time", "must be after start_time"));
        }
        let filter = Filter {
            key: parse::optional_key(&request.key)?,
            prefix: parse::prefix(request.prefix)?,
            times: start.unwrap_or(Filter::ALL_TIMES.start)..end.unwrap_or(Filter::ALL_TIMES.end),
            kinds: kinds(&request.kinds)?,
            actor: parse::message("actor", &request.actor)?,
        };
        let (events, next_page_token) =
            self.page_of_events(scope, &filter, (request.page_size, &request.page_token)).await?;
        let history_gap = match start.or(end).filter(|_| next_page_token.is_empty()) {
            Some(time) => self.engine.history_gap(&scope.namespace, time).await?,
            None => None,
        };
        let warning =
            history_gap.map(|history_gap| format!("events may be missing: {}", cause(history_gap)));
        Ok(v1::SearchHistoryResponse {
            events,
            next_page_token,
            warning: warning.unwrap_or_default(),
        })
    }

    pub(super) async fn past_holders(
        &self,
        scope: &Scope,
        request: v1::ListPastHoldersRequest,
    ) -> Result<v1::ListPastHoldersResponse, Status> {
        let key = parse::key("key", &request.key)?;
        let time =
            parse::time("time", request.time)?.ok_or_else(|| invalid("time", "is required"))?;
        // A token also tells whether an earlier page had a holder.
        let (from, had_holder) = paging::place(&request.page_token, |text| {
            let (from, had_holder) = text.split_once(' ')?;
            Some((revision(from)?, had_holder.parse::<bool>().ok()?))
        })?
        .unzip();
        let page = self.engine.past_holders(&scope.namespace, &key, time, from).await?;
        let page = page.ok_or_else(|| invalid("time", format!("is in the future: {time}")))?;
        let has_holder = had_holder == Some(true) || !page.leases.is_empty();
        let warning = match page.history_gap.map(cause) {
            None => String::new(),
            Some(cause) if has_holder => format!("other holders may be missing: {cause}"),
            Some(cause) => {
                let message = format!("cannot tell who held the key at {time}: {cause}");
                return Err(status(Code::OutOfRange, reason::HISTORY_INCOMPLETE, message, &[]));
            }
        };
        let holders =
            page.leases.iter().map(|lease| messages::lease(&scope.namespace, &key, lease));
        let next = page.next.map(|next| paging::token(&format!("{} {has_holder}", next.0)));
        Ok(v1::ListPastHoldersResponse {
            holders: holders.collect(),
            next_page_token: next.unwrap_or_default(),
            warning,
        })
    }

    pub(super) async fn marks(
        &self,
        scope: &Scope,
        request: v1::ListMarksRequest,
    ) -> Result<v1::ListMarksResponse, Status> {
        let (key, prefix) = (parse::optional_key(&request.key)?, parse::prefix(request.prefix)?);
        let size = paging::size(request.page_size)?;
        let after = paging::place(&request.page_token, |text| {
            let (key, mark) = text.split_once('\n')?;
            Some((Key::new(key).ok()?, parse::name("page_token", mark).ok()??))
        })?;
        let after = after.as_ref().map(|(key, mark)| (key.as_str(), &**mark));
        let page =
            self.engine.marks(&scope.namespace, (key.as_ref(), &prefix), after, size).await?;
        let next = page.last.map(|last| format!("{}\n{}", last.key.as_str(), last.mark));
        let marks = page.marks.into_iter().map(|done| v1::Mark {
            key: done.key.as_str().into(),
            once: done.mark,
            expire_time: messages::time(done.until),
        });
        Ok(v1::ListMarksResponse {
            marks: marks.collect(),
            next_page_token: next.as_deref().map(paging::token).unwrap_or_default(),
        })
    }
}

fn revision(text: &str) -> Option<Revision> {
    text.parse().ok().filter(|revision| *revision > 0).map(Revision)
}

/// Each once, however often it is named.
fn kinds(named: &[i32]) -> Result<Vec<EventKind>, Status> {
    let is_known = |name: &i32| messages::KINDS.iter().any(|(_, known)| *name == *known as i32);
    if !named.iter().all(is_known) {
        return Err(invalid("kinds", "has a kind that this server does not know"));
    }
    let wanted = messages::KINDS.iter().filter(|(_, name)| named.contains(&(*name as i32)));
    Ok(wanted.map(|(kind, _)| *kind).collect())
}

fn cause(horizon: Horizon) -> String {
    match horizon {
        Horizon::Unused => "the namespace has no history".into(),
        Horizon::Begins(time) => format!("the history reaches back only to {time}"),
        Horizon::Rewound(time) => {
            format!("the database failed over or was restored by {time}, and may have lost commits")
        }
    }
}
