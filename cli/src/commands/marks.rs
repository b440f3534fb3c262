//! `leasehold marks`

use std::process::ExitCode;

use leasehold_client::proto::ListMarksRequest;

use crate::failure::Failure;
use crate::options::Connection;
use crate::output::{self, Format, Table, show};

#[derive(clap::Args)]
pub struct Args {
    /// Only the marks of the keys that start with this
    prefix: Option<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let client = args.connection.client()?;
    let prefix = args.prefix.unwrap_or_default();
    let mut request =
        ListMarksRequest { prefix, page_size: super::PAGE_SIZE, ..Default::default() };
    let mut table = Table::new(["KEY", "MARK", "EXPIRES"]);
    loop {
        let page = client.call(request.clone()).await?;
        if args.format.json {
            page.marks.iter().try_for_each(|mark| output::json_line("Mark", mark))?;
        } else {
            for mark in page.marks {
                table.row([mark.key, mark.once, show::time(mark.expire_time)]);
            }
            table.print()?;
        }
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            return Ok(ExitCode::SUCCESS);
        }
    }
}
