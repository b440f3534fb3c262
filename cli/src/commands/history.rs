//! `leasehold history`

use std::process::ExitCode;

use jiff::Timestamp;
use leasehold_client::proto::{EventKind, HistoryRequest, SearchHistoryRequest};

use crate::failure::Failure;
use crate::options::Connection;
use crate::output::{self, Format, show};
use crate::time;

#[derive(clap::Args)]
pub struct Args {
    /// Only this key's events
    key: Option<String>,
    /// Only events of the keys that start with this
    #[arg(long, conflicts_with = "key")]
    prefix: Option<String>,
    /// Only events from this time on, such as 03:12, "2027-01-02 03:12 UTC" or "2h ago"
    #[arg(long, value_name = "TIME", value_parser = time::parse, allow_hyphen_values = true)]
    since: Option<Timestamp>,
    /// Only events before this time
    #[arg(long, value_name = "TIME", value_parser = time::parse, allow_hyphen_values = true)]
    until: Option<Timestamp>,
    /// Only events of these kinds, such as revoked,expired
    #[arg(long, value_parser = kind, value_delimiter = ',')]
    kind: Vec<EventKind>,
    /// Only what this caller did
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    actor: Option<String>,
    /// The most events to show
    #[arg(long, value_name = "N", default_value_t = 50)]
    #[arg(value_parser = clap::value_parser!(i32).range(1..))]
    limit: i32,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

fn kind(text: &str) -> Result<EventKind, String> {
    let kinds = (1..).map_while(|number| EventKind::try_from(number).ok());
    let word = |kind: EventKind| show::word(kind.as_str_name());
    kinds
        .clone()
        .find(|kind| word(*kind) == show::word(text.trim()))
        .ok_or_else(|| format!("expected one of {}", Vec::from_iter(kinds.map(word)).join(", ")))
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    if let Some(since) = args.since
        && since > args.until.unwrap_or_else(Timestamp::now)
    {
        let end = args.until.map_or("now".into(), |until| format!("--until, {until:.0}"));
        return Err(Failure::usage(format_args!("--since is {since:.0}, which is after {end}")));
    }
    let client = args.connection.client()?;
    let key = args.key.unwrap_or_default();
    let filters = SearchHistoryRequest {
        prefix: args.prefix.unwrap_or_default(),
        start_time: args.since.map(time::to_proto),
        end_time: args.until.map(time::to_proto),
        kinds: args.kind.into_iter().map(Into::into).collect(),
        actor: args.actor.unwrap_or_default(),
        ..Default::default()
    };
    let mut table = show::event_table();
    let (mut left, mut page_token) = (args.limit, String::new());
    loop {
        let (key, page_size) = (key.clone(), left.min(super::PAGE_SIZE));
        // Older servers have only History.
        let (events, next, warning) = if filters == SearchHistoryRequest::default() {
            let request = HistoryRequest { key, page_size, page_token, ..Default::default() };
            let page = client.call(request).await?;
            (page.events, page.next_page_token, String::new())
        } else {
            let request = SearchHistoryRequest { key, page_size, page_token, ..filters.clone() };
            let page = client.call(request).await?;
            (page.events, page.next_page_token, page.warning)
        };
        (left, page_token) = (left - events.len() as i32, next);
        let is_last = left <= 0 || page_token.is_empty();
        if args.format.json {
            events.iter().try_for_each(|event| output::json_line("Event", event))?;
        } else if is_last || !events.is_empty() {
            events.iter().for_each(|event| table.row(show::event_row(event)));
            table.print()?;
        }
        if !warning.is_empty() {
            output::note(warning);
        } else if left <= 0 && !page_token.is_empty() && args.since.is_some() {
            output::note("there may be earlier events since that time: raise --limit");
        }
        if is_last {
            return Ok(ExitCode::SUCCESS);
        }
    }
}
