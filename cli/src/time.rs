//! Times as people type them, or copy them from a log.

use jiff::civil::{Date, Time};
use jiff::fmt::{rfc2822, strtime};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

const FORMS: &str = "expected a time such as 03:12, \"yesterday 23:50\", \"2027-01-02 03:12\", \
                     2027-01-02T03:12:00Z, \"90m ago\" or @1798859520. A date starts with its year, \
                     and a zone is UTC, an offset such as +01:00, or a name such as Europe/Berlin";

/// A time with no zone is local, and one with no date is today's.
pub fn parse(text: &str) -> Result<Timestamp, String> {
    parse_at(text, &ZonedDateTime::now())
}

pub fn to_proto(time: Timestamp) -> prost_types::Timestamp {
    let mut sent =
        prost_types::Timestamp { seconds: time.as_second(), nanos: time.subsec_nanosecond() };
    sent.normalize();
    sent
}

fn parse_at(text: &str, now: &ZonedDateTime) -> Result<Timestamp, String> {
    let words: Vec<_> = text.split_whitespace().collect();
    let text = words.join(" ");
    let lower = text.to_lowercase();
    if lower == "now" {
        return Ok(now.timestamp());
    } else if let Ok(time) = text.parse().or_else(|_| rfc2822::parse(&text).map(Timestamp::from)) {
        return Ok(time);
    } else if let Ok(time) = Timestamp::strptime("@%s%.f", &text) {
        return Ok(time);
    }
    // A bare number could be a year, an hour, or seconds since 1970.
    let span = lower.strip_suffix(" ago").or(lower.strip_prefix('-')).unwrap_or(&lower);
    if span.ends_with(char::is_alphabetic)
        && let Ok(span) = crate::duration::parse(span)
    {
        return now.timestamp().checked_sub(span).map_err(|error| error.to_string());
    }
    let (civil, zone) =
        match text.rsplit_once(' ').and_then(|(rest, last)| Some((rest, zone(last)?))) {
            Some((rest, zone)) => (rest.to_lowercase(), zone),
            None => (lower, now.time_zone().clone()),
        };
    let today = now.with_time_zone(zone.clone()).date();
    let (date, time) = date_and_time(&civil, today).ok_or(FORMS)?;
    zone.to_ambiguous_timestamp(date.to_datetime(time)).unambiguous().map_err(|_| {
        format!("the clocks changed at {date} {time}, so add an offset such as +01:00")
    })
}

/// Abbreviations such as CST or CET name several offsets, so they are not read.
fn zone(word: &str) -> Option<TimeZone> {
    if ["utc", "gmt", "z"].contains(&&*word.to_lowercase()) {
        return Some(TimeZone::UTC);
    } else if word.contains('/') {
        return TimeZone::get(word).ok();
    }
    let offset = |form| strtime::parse(form, word).ok()?.offset();
    ["%:z", "%z", "%:::z"].into_iter().find_map(offset).map(TimeZone::fixed)
}

fn date_and_time(text: &str, today: Date) -> Option<(Date, Time)> {
    let date = |text: &str| match text {
        "today" => Some(today),
        "yesterday" => today.yesterday().ok(),
        _ => ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d"]
            .into_iter()
            .find_map(|form| Date::strptime(form, text).ok())
            .filter(|date| date.year() >= 1970),
    };
    let time = |text: &str| {
        ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p", "%I %p"]
            .into_iter()
            .find_map(|form| Time::strptime(form, text.replace(',', ".")).ok())
    };
    let both = |(day, clock): (&str, &str)| date(day.trim_end_matches(',')).zip(time(clock));
    (date(text).map(|date| (date, Time::midnight())))
        .or_else(|| time(text).map(|time| (today, time)))
        .or_else(|| text.split_once(' ').and_then(both))
        .or_else(|| text.split_once('t').and_then(both))
}

#[cfg(test)]
mod tests {
    use leasehold_seeded::{for_each_case, garbled};

    use super::*;

    fn read(text: &str) -> Result<String, String> {
        let now = "2027-01-02T09:00+01:00[Europe/Berlin]".parse().unwrap();
        parse_at(text, &now).map(|time| time.to_string())
    }

    #[test]
    fn one_moment_can_be_typed_in_many_ways() {
        let forms = "03:12|3:12|3:12 AM|3:12am|3:12\u{202f}AM| 03:12:00\r|Today 03:12|02:12 UTC|\
                     02:12 +00|2027-01-02 03:12|2027-01-02T03:12|2027/1/2, 3:12|2027-01-02\u{a0}03:12|\
                     2027-01-02 03:12:00,000|2027-01-02T02:12:00Z|2027-01-02t02:12z|\
                     2027-01-02 02:12:00.000 UTC|2027-01-02 02:12:00+00|2027-01-02 04:12:00 +0200|\
                     2027-01-02 07:42 +05:30|2027-01-01 21:12 America/New_York|\
                     Sat, 2 Jan 2027 02:12:00 GMT|@1798855920|5h 48m ago|348 minutes ago|-348m|348m";
        for text in forms.split('|') {
            assert_eq!(read(text).as_deref(), Ok("2027-01-02T02:12:00Z"), "{text:?}");
        }
        for (text, time) in [
            ("now", "2027-01-02T08:00:00Z"),
            ("3 pm", "2027-01-02T14:00:00Z"),
            ("yesterday 23:50", "2027-01-01T22:50:00Z"),
            ("2026-07-01", "2026-06-30T22:00:00Z"),
        ] {
            assert_eq!(read(text).as_deref(), Ok(time), "{text:?}");
        }
    }

    #[test]
    fn a_time_that_could_be_several_is_refused() {
        let forms =
            "|3|0312|1798855920|01/02/2027|01/02/27|2.1.2027 03:12|03:12 CST|25:00|13:00 am";
        for text in forms.split('|') {
            assert_eq!(read(text), Err(FORMS.into()), "{text:?}");
        }
        for text in ["2026-10-25 02:30", "2026-03-29 02:30"] {
            assert!(read(text).unwrap_err().contains("add an offset"), "{text}");
        }
    }

    #[test]
    fn fuzzed_times_are_refused_or_can_be_sent() {
        for_each_case(|rng| {
            let text =
                garbled(rng, &["9999-12-30 03:12 +01:00", "@-1798855920", "99y ago", "3 pm"]);
            if let Ok(time) = parse(&text) {
                assert!((0..1_000_000_000).contains(&to_proto(time).nanos), "{text:?}");
            }
        });
    }
}
