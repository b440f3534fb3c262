//! Schedules as crontabs, Kubernetes, Go's cron libraries and Spring write them, put into the one
//! dialect that is stored. Each error continues a sentence that starts with the schedule.

use std::borrow::Cow;

use super::field::{self, FIELDS};
use crate::{limits, text};

const EVERY: &str = "@every";

/// The remedy for a schedule that was written so that it never runs.
pub const ON_DEMAND: &str = "for a job that runs only when it is triggered, \
    leave out --cron, or the schedule in a client";

/// Takes off the quotes of a YAML value, and a leading `CRON_TZ=ZONE` or `TZ=ZONE`.
pub fn split_zone(text: &str) -> (Option<&str>, &str) {
    let text = unquote(text);
    let Some(rest) = text.strip_prefix("CRON_TZ=").or(text.strip_prefix("TZ=")) else {
        return (None, text);
    };
    let (zone, expression) = rest.split_once(char::is_whitespace).unwrap_or((rest, ""));
    (Some(unquote(zone)), expression.trim())
}

fn unquote(text: &str) -> &str {
    let within = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    within('"').or(within('\'')).unwrap_or(text).trim()
}

pub fn is_interval(expression: &str) -> bool {
    expression.split_whitespace().next().is_some_and(|word| word.eq_ignore_ascii_case(EVERY))
}

/// To every dialect, `*/1` as the day or the weekday is `*`, and leaves the choice to the other field.
/// The parser would take it for a list of all days, any of which is enough.
pub fn with_plain_stars(expression: &str) -> String {
    let mut words: Vec<_> = expression.split_whitespace().collect();
    match &mut words[..] {
        [_, _, .., day, _, weekday] if [*day, *weekday].contains(&"*/1") => {
            [day, weekday].into_iter().filter(|word| **word == "*/1").for_each(|word| *word = "*");
            words.join(" ")
        }
        _ => expression.into(),
    }
}

pub fn translate(expression: &str) -> Result<String, String> {
    let words: Vec<_> = expression.split_whitespace().collect();
    match words[..] {
        [_, ref span @ ..] if is_interval(expression) => interval(&span.join(" ")),
        [word, ..] if word.eq_ignore_ascii_case("@reboot") => {
            Err("is no time: a job has many runners, so trigger it when yours starts".into())
        }
        ["-"] => Err(format!("turns a schedule off in Spring: {ON_DEMAND}")),
        [word, ..] if word.starts_with('@') => Err("is not one of @yearly, @monthly, @weekly, \
            @daily, @hourly and @every DURATION"
            .into()),
        _ if matches!(words.len(), 5 | 6) => fields(&words),
        _ => Err(format!(
            "needs five fields (minute, hour, day, month, weekday) or six with seconds first, \
             but has {}{}",
            words.len(),
            if words.len() > 6 { "; leave out any year, user or command" } else { "" }
        )),
    }
}

fn fields(words: &[&str]) -> Result<String, String> {
    let fields = &FIELDS[FIELDS.len() - words.len()..];
    let has_seconds = words.len() == FIELDS.len();
    let translated =
        fields.iter().zip(words).map(|(field, word)| field.translate(word, has_seconds));
    let translated = translated.collect::<Result<Vec<_>, _>>()?;
    if let [.., day, _, weekday] = &translated[..]
        && field::days_before_month_end(day).is_some()
        && weekday != "*"
    {
        return Err(format!("has the day {day}, so its weekday must be * or ?"));
    }
    Ok(translated.join(" "))
}

/// An interval counts from 1970 in UTC, so that all runners agree whenever they start.
fn interval(span: &str) -> Result<String, String> {
    let span = text::sum_of_terms(span);
    let span = span.filter(|span| !span.is_zero() && *span <= limits::MAX_SPAN);
    let span = span.ok_or("needs a duration such as 90s or 1h30m, of at most ten years")?;
    // Go rounds in the same way.
    let seconds = span.as_secs().max(1);
    let steps = |unit, whole| (seconds % unit == 0 && whole % seconds == 0).then(|| seconds / unit);
    Ok(match (steps(3600, 86_400), steps(60, 3600), steps(1, 60)) {
        (Some(hours), ..) => format!("0 */{hours} * * *"),
        (_, Some(minutes), _) => format!("*/{minutes} * * * *"),
        (.., Some(seconds)) => format!("*/{seconds} * * * * *"),
        _ => format!("{EVERY} {seconds}s"),
    })
}

/// The seconds of an interval that no cron expression can say.
pub fn stored_interval(cron: &str) -> Option<i64> {
    let seconds = cron.strip_prefix(EVERY)?.trim().strip_suffix('s')?;
    seconds.parse().ok().filter(|seconds| *seconds > 0)
}

/// Replaces a day such as `L-3` by all the days that it may fall on, and gives its number.
pub fn widen_month_end(cron: &str) -> (Cow<'_, str>, Option<i8>) {
    let day = cron.split_whitespace().nth_back(2).unwrap_or_default();
    match field::days_before_month_end(day) {
        Some(left) => {
            let days = format!("{}-{}", (28 - left).max(1), 31 - left);
            (cron.replacen(day, &days, 1).into(), Some(left))
        }
        None => (cron.into(), None),
    }
}
