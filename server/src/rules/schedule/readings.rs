//! Schedules that run on other days here than in a scheduler that they may have been copied from.

use std::collections::BTreeSet;

use croner::Cron;
use leasehold_proto::text::quoted;

use super::{dialects, parse};

const NAMES: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];

/// The days on which a scheduler runs a schedule.
#[derive(Clone, PartialEq)]
struct Reading {
    /// A list of names, which all dialects read alike.
    weekdays: String,
    day: Day,
}

/// How the day of the month combines with the weekday.
#[derive(Clone, Copy, PartialEq)]
enum Day {
    NotGiven,
    EitherMatches,
    BothMatch,
}

/// A schedule as it was written.
struct Words<'a> {
    zone: Option<&'a str>,
    second: Option<&'a str>,
    minute: &'a str,
    hour: &'a str,
    day: &'a str,
    month: &'a str,
    weekday: &'a str,
}

/// One for each scheduler that accepts `written`, and reads it otherwise than as `cron`.
pub fn warnings(written: &str, cron: &Cron) -> Vec<String> {
    // Dialects differ only over the weekday, and no other has the `+`.
    let may_differ = !cron.pattern.is_dow_wildcard() && !cron.pattern.matches_dom_and_dow();
    let Some(words) = Words::split(written).filter(|_| may_differ) else { return Vec::new() };
    let day = if cron.pattern.is_dom_wildcard() { Day::NotGiven } else { Day::EitherMatches };
    let Some(weekdays) = words.weekdays_with(|item| Some(item.into())) else { return Vec::new() };
    let here = Reading { weekdays, day };
    let others = [
        ("Linux's cron", words.in_linux_cron(&here)),
        ("Spring", words.in_spring(&here)),
        ("Quartz", words.in_quartz()),
    ];
    let warn = |(scheduler, there): (&str, Option<Reading>)| {
        let there = there.filter(|there| *there != here)?;
        Some(format!(
            "the schedule {} runs here {}, but in {scheduler} {}: \
             write {} for the first, or {} for the second",
            quoted(written),
            words.describe(&here),
            words.describe(&there),
            quoted(&words.rewrite(&here)),
            quoted(&words.rewrite(&there)),
        ))
    };
    others.into_iter().filter_map(warn).collect()
}

impl<'a> Words<'a> {
    fn split(written: &'a str) -> Option<Self> {
        let (zone, expression) = dialects::split_zone(written);
        let words: Vec<_> = expression.split_whitespace().collect();
        let (rest, &[minute, hour, day, month, weekday]) = words.split_last_chunk()?;
        Some(Self { zone, second: rest.first().copied(), minute, hour, day, month, weekday })
    }

    /// It has five fields, and asks for both days if either field starts with `*`, as `*/2` does.
    fn in_linux_cron(&self, here: &Reading) -> Option<Reading> {
        let has_star = self.day.starts_with('*') || self.weekday.starts_with('*');
        (self.second.is_none() && has_star)
            .then(|| Reading { day: here.day.and_weekday(), ..here.clone() })
    }

    /// It has six fields, and always asks for both days. Its steps go from Monday, 1, to Sunday, 7.
    fn in_spring(&self, here: &Reading) -> Option<Reading> {
        self.second?;
        let weekdays = self.weekdays_with(|item| {
            Some(match item.split_once('/') {
                Some(("*", step)) => format!("1-7/{step}"),
                Some(("SUN", _)) => "7".into(),
                Some((from, step)) if !from.contains('-') => format!("{from}-7/{step}"),
                _ => item.into(),
            })
        })?;
        Some(Reading { weekdays, day: here.day.and_weekday() })
    }

    /// It has six fields, needs `?` as the day beside a weekday, and counts Sunday as 1.
    fn in_quartz(&self) -> Option<Reading> {
        self.second.filter(|_| self.day == "?")?;
        let weekdays = self.weekdays_with(|item| {
            let (range, suffix) = split_before(item, &['/', '#', 'L']);
            let ends = range.split('-').map(|end| match end.parse::<usize>() {
                Ok(number) => NAMES.get(number.checked_sub(1)?).copied(),
                Err(_) => Some(end),
            });
            Some(ends.collect::<Option<Vec<_>>>()?.join("-") + suffix)
        })?;
        Some(Reading { weekdays, day: Day::NotGiven })
    }

    /// The names of the weekdays, once each item of the list is put into the dialect of this service.
    fn weekdays_with(&self, translate: impl Fn(&str) -> Option<String>) -> Option<String> {
        let list = self.weekday.to_ascii_uppercase();
        let items = list.split(',').map(translate).collect::<Option<Vec<_>>>()?;
        let mut days = BTreeSet::new();
        for (range, week) in items.iter().map(|item| split_before(item, &['#', 'L'])) {
            let weekly = format!("0 0 * * {range}");
            let cron = parse(&weekly).or_else(|| parse(&dialects::translate(&weekly).ok()?))?;
            let weekdays = cron.pattern.days_of_week.values().into_iter();
            days.extend(weekdays.map(|weekday| (week, usize::from(weekday) % NAMES.len())));
        }
        let names = days.into_iter().map(|(week, weekday)| format!("{}{week}", NAMES[weekday]));
        Some(names.collect::<Vec<_>>().join(","))
    }

    fn describe(&self, Reading { weekdays, day }: &Reading) -> String {
        match day {
            Day::NotGiven => format!("on {weekdays}"),
            Day::EitherMatches => format!("on day {} and also on every {weekdays}", self.day),
            Day::BothMatch => format!("on day {} only if that is a {weekdays}", self.day),
        }
    }

    /// The schedule in a form that leaves no doubt, where there is one.
    fn rewrite(&self, reading: &Reading) -> String {
        let Self { minute, hour, month, .. } = self;
        let (second, day, plus) = match reading.day {
            Day::NotGiven => (self.second, self.day.into(), ""),
            Day::BothMatch => (self.second, self.day.into(), "+"),
            // With five fields and no `*`, either day is enough in every dialect.
            Day::EitherMatches => {
                (self.second.filter(|second| *second != "0"), self.day.replace('*', "1-31"), "")
            }
        };
        let zone = self.zone.map(|zone| format!("CRON_TZ={zone} ")).unwrap_or_default();
        let second = second.map(|second| format!("{second} ")).unwrap_or_default();
        format!("{zone}{second}{minute} {hour} {day} {month} {plus}{}", reading.weekdays)
    }
}

impl Day {
    fn and_weekday(self) -> Self {
        if self == Self::NotGiven { self } else { Self::BothMatch }
    }
}

/// Splits an item before the first of these marks, if it has one.
fn split_before<'a>(item: &'a str, marks: &[char]) -> (&'a str, &'a str) {
    item.split_at(item.find(marks).unwrap_or(item.len()))
}
