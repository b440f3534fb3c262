//! Reads of `marks`, for ListMarks.

use sqlx::Row;

use super::{
    Error, Store,
    keys::{self, prefix_end},
    pool::DEADLINE,
    sql_call::SqlCall,
};
use crate::rules::{Key, Namespace, Time};

#[derive(Clone)]
pub struct DoneMark {
    pub key: Key,
    pub mark: String,
    pub until: Time,
}

pub struct MarkPage {
    pub marks: Vec<DoneMark>,
    /// The last row that was read, if there are more.
    pub last: Option<DoneMark>,
}

impl Store {
    /// Reads the `limit` rows that follow `after`, and returns the marks among them that have not
    /// lapsed.
    pub async fn marks(
        &self,
        namespace: &Namespace,
        (key, prefix): (Option<&Key>, &str),
        after: Option<(&str, &str)>,
        limit: usize,
    ) -> Result<MarkPage, Error> {
        // No mark is empty, and no key holds a control character.
        let first = (key.map_or("", Key::as_str).max(prefix), "");
        let (after_key, after_mark) = after.unwrap_or_default().max(first);
        let key_end = key.map(|key| format!("{}\u{1}", key.as_str()));
        let before = key_end.into_iter().fold(prefix_end(prefix), String::min);
        let call = SqlCall::of("read_marks")
            .with("p_namespace", namespace)
            .with("p_key", after_key)
            .with("p_mark", after_mark)
            .with("p_before", before.as_str())
            .with("p_limit", limit + 1);
        let rows = self.read(call.select(), DEADLINE).await?;
        let (mut marks, mut last) = (Vec::new(), None);
        for row in rows.iter().take(limit) {
            let until = Time(row.try_get("done_until")?);
            let mark = DoneMark { key: keys::key(row)?, mark: row.try_get("mark")?, until };
            if until > Time(row.try_get("clock")?) {
                marks.push(mark.clone());
            }
            last = Some(mark);
        }
        Ok(MarkPage { marks, last: last.filter(|_| rows.len() > limit) })
    }
}
