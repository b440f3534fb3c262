//! When a job runs. Time zones come from the database built into the binary, so that all servers
//! agree and nothing is read from disk.

mod dialects;
mod field;
mod readings;

use croner::{
    Cron,
    parser::{CronParser, FixedTimeRule, Seconds, Year},
};
use jiff::{
    Timestamp,
    tz::{TimeZone, TimeZoneDatabase},
};
use leasehold_proto::text::quoted;
use serde::{Deserialize, Serialize};

use super::{Text, Time, types::is_default};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    /// In the dialect that servers of 0.1.0 read, unless that cannot say it. They find no next time
    /// in what they cannot read.
    cron: Text,
    pub zone: Text,
    /// What the runner gave, where that is not `cron`.
    #[serde(default, skip_serializing_if = "is_default")]
    written: Option<Text>,
}

impl Schedule {
    /// On failure, the name of the bad field and what is wrong with it.
    pub fn new(written: &str, zone: &str) -> Result<Self, (&'static str, String)> {
        let refuse = |problem| ("schedule", format!("{} {problem}", quoted(written)));
        let (own_zone, expression) = dialects::split_zone(written);
        if !zone.is_empty() {
            find_zone(zone).map_err(|problem| ("time_zone", problem))?;
        }
        if let Some(own_zone) = own_zone {
            find_zone(own_zone).map_err(|problem| ("schedule", problem))?;
            if !zone.is_empty() && !zone.eq_ignore_ascii_case(own_zone) {
                return Err(refuse(format!("has a time zone, so leave out {}", quoted(zone))));
            }
        }
        let zone = own_zone.unwrap_or(zone);
        let zone = if zone.is_empty() || dialects::is_interval(expression) { "UTC" } else { zone };
        let expression = dialects::with_plain_stars(expression);
        let cron = match parse(&expression) {
            Some(_) => expression,
            None => dialects::translate(&expression).map_err(refuse)?,
        };
        let schedule = Self {
            // An older server drops this as it loses the next time, so the next poll restores both.
            written: (cron != written || parse(&cron).is_none()).then(|| written.into()),
            cron: cron.into(),
            zone: zone.into(),
        };
        if schedule.next_after(Time::default()) == Time::NEVER {
            return Err(refuse(format!("names no date that exists: {}", dialects::ON_DEMAND)));
        }
        Ok(schedule)
    }

    pub fn written(&self) -> &Text {
        self.written.as_ref().unwrap_or(&self.cron)
    }

    /// What decides its times, however it was written.
    pub fn meaning(&self) -> (&Text, &Text) {
        (&self.cron, &self.zone)
    }

    /// Where another scheduler would run this on other days: both readings, and how to write each.
    pub fn warnings(&self) -> Vec<String> {
        parse(&self.cron).map(|cron| readings::warnings(self.written(), &cron)).unwrap_or_default()
    }

    /// A fixed time that daylight saving skips runs just after the gap, and one that it repeats
    /// runs once. A schedule with a wildcard or step in its time follows the wall clock.
    pub fn next_after(&self, time: Time) -> Time {
        let next = self.next_second(time.0.div_euclid(1_000_000));
        next.map_or(Time::NEVER, |second| Time(second.saturating_mul(1_000_000)))
    }

    /// The last of its times that is not after `end`, or else `first`, which must be one of them.
    pub fn last_from(&self, first: Time, end: Time) -> Time {
        // No time lies after `high`, up to the end.
        let (mut last, mut high) = (first, end);
        while self.next_after(last) <= end {
            let middle = Time(last.0.midpoint(high.0));
            match self.next_after(middle) {
                next if next <= end => last = next,
                _ => high = middle,
            }
        }
        last
    }

    fn next_second(&self, after: i64) -> Option<i64> {
        if let Some(period) = dialects::stored_interval(&self.cron) {
            return (after.div_euclid(period) + 1).checked_mul(period);
        }
        let (cron, days_left) = dialects::widen_month_end(&self.cron);
        let (cron, zone) = (parse(&cron)?, find_zone(&self.zone).ok()?);
        let mut from = Timestamp::from_second(after).ok()?.to_zoned_datetime(zone);
        // Four days of a month may be the one, and leap years are at most eight years apart.
        for _ in 0..4 * 12 * 8 {
            let next = cron.find_next_occurrence(&from, false).ok()?;
            if days_left.is_none_or(|left| next.days_in_month() - next.day() == left) {
                return Some(next.timestamp().as_second());
            }
            let last_second = next.end_of_day().ok()?.timestamp().as_second();
            from = Timestamp::from_second(last_second)
                .ok()?
                .to_zoned_datetime(next.time_zone().clone());
        }
        None
    }
}

fn find_zone(name: &str) -> Result<TimeZone, String> {
    TimeZoneDatabase::bundled()
        .get(name)
        .map_err(|_| format!("{} is not an IANA name such as Europe/Paris", quoted(name)))
}

/// These options are those of 0.1.0. What they accept must keep its meaning.
fn parse(cron: &str) -> Option<Cron> {
    CronParser::builder()
        .seconds(Seconds::Optional)
        .year(Year::Disallowed)
        .fixed_time_rule(FixedTimeRule::NoWildcard)
        .build()
        .parse(cron)
        .ok()
}
