//! Schedules across daylight saving, and those that make no sense.

use leasehold_seeded::{for_each_case, garbled};

use crate::rules::{Schedule, Time};

fn next_three(cron: &str, zone: &str, after: &str) -> [String; 3] {
    let schedule = Schedule::new(cron, zone).unwrap();
    let mut time = Time(after.parse::<jiff::Timestamp>().unwrap().as_microsecond());
    [(); 3].map(|()| {
        time = schedule.next_after(time);
        time.to_string()[5..16].to_owned()
    })
}

#[test]
fn a_time_that_spring_skips_runs_right_after_the_gap() {
    let times = next_three("30 2 * * *", "Europe/Paris", "2027-03-27T00:00:00Z");
    assert_eq!(times, ["03-27T01:30", "03-28T01:00", "03-29T00:30"]);
}

#[test]
fn a_time_that_autumn_repeats_runs_once() {
    let times = next_three("30 2 * * *", "Europe/Paris", "2027-10-30T00:00:00Z");
    assert_eq!(times, ["10-30T00:30", "10-31T00:30", "11-01T01:30"]);
}

#[test]
fn an_hourly_job_runs_in_every_real_hour() {
    let times = next_three("0 * * * *", "Europe/Paris", "2027-10-30T23:30:00Z");
    assert_eq!(times, ["10-31T00:00", "10-31T01:00", "10-31T02:00"]);
}

#[test]
fn a_bad_schedule_names_its_field() {
    for (cron, zone, field) in [
        ("every day", "", "schedule"),
        ("0 0 31 2 *", "", "schedule"),
        ("0 0 * * *", "Paris", "time_zone"),
    ] {
        assert_eq!(Schedule::new(cron, zone).unwrap_err().0, field, "{cron} in {zone}");
    }
}

/// A Friday.
const NEW_YEAR: &str = "2027-01-01T00:00:00Z";

#[test]
fn a_schedule_from_another_dialect_is_stored_as_older_servers_read_it() {
    for (written, stored) in [
        ("0/15 * * * *", "*/15 * * * *"),
        ("5/20 * * * *", "5-59/20 * * * *"),
        ("/5 * * * *", "*/5 * * * *"),
        ("0 0/5 * * * ?", "0 */5 * * * *"),
        ("0 ? * * *", "0 * * * *"),
        ("0 9 * * Monday", "0 9 * * 1"),
        ("0\t9 * january-Sept tues,THURS", "0 9 * 1-9 2,4"),
        ("0 22-2 * * FRI-MON", "0 22,23,0,1,2 * * 5,6,0,1"),
        ("0 0 9 ? * 7-2", "0 0 9 * * 0,1,2"),
        ("0 0/30 9 ? * Friday#2,THUL", "0 */30 9 * * 5#2,4#L"),
        ("0 0/30 9 LW,1W * ?", "0 */30 9 LW,1W * *"),
        ("0 0/30 9 13 * +Friday", "0 */30 9 13 * +5"),
        ("\"0 9 * * *\"", "0 9 * * *"),
        ("TZ=UTC @daily", "@daily"),
        ("@every 10s", "*/10 * * * * *"),
        ("@every 500ms", "*/1 * * * * *"),
        ("@every 5m", "*/5 * * * *"),
        ("@every 1h0m0s", "0 */1 * * *"),
        ("@every 24h", "0 */24 * * *"),
    ] {
        let schedule = Schedule::new(written, "").unwrap();
        assert_eq!(&**schedule.written(), written);
        assert_eq!(serde_json::to_value(&schedule).unwrap()["cron"], stored);
        // What is stored as it was given has needed no translation.
        let plain = serde_json::to_value(Schedule::new(stored, "").unwrap()).unwrap();
        assert_eq!(plain, serde_json::json!({"cron": stored, "zone": "UTC"}));
    }
}

#[test]
fn a_schedule_may_name_its_own_zone() {
    for (cron, zone) in
        [("CRON_TZ=Europe/Paris 0 9 * * *", ""), ("TZ=\"Europe/Paris\"\n0 9 * * *", "Europe/Paris")]
    {
        assert_eq!(next_three(cron, zone, NEW_YEAR), ["01-01T08:00", "01-02T08:00", "01-03T08:00"]);
    }
}

#[test]
fn an_interval_is_even_whenever_it_is_asked() {
    for (cron, after) in [("@every 1h30m", NEW_YEAR), ("@every 1.5h", "2027-01-01T01:29:59.9Z")] {
        let times = next_three(cron, "Asia/Kathmandu", after);
        assert_eq!(times, ["01-01T01:30", "01-01T03:00", "01-01T04:30"]);
    }
    let times = next_three("@every 2h", "Europe/Paris", "2027-10-30T21:00:00Z");
    assert_eq!(times, ["10-30T22:00", "10-31T00:00", "10-31T02:00"]);
}

#[test]
fn a_step_of_one_leaves_the_choice_of_days_to_the_other_field() {
    for (cron, times) in [
        ("0 9 */1 * MON", ["01-04T09:00", "01-11T09:00", "01-18T09:00"]),
        ("0 0 9 */1 * Monday", ["01-04T09:00", "01-11T09:00", "01-18T09:00"]),
        ("0 9 1 * */1", ["01-01T09:00", "02-01T09:00", "03-01T09:00"]),
    ] {
        assert_eq!(next_three(cron, "", NEW_YEAR), times, "{cron}");
    }
}

#[test]
fn days_count_back_from_the_end_of_each_month() {
    let times = next_three("0 0 9 L-3 * ?", "", NEW_YEAR);
    assert_eq!(times, ["01-28T09:00", "02-25T09:00", "03-28T09:00"]);
    assert_eq!(next_three("* * * L-1 * *", "", NEW_YEAR)[0], "01-30T00:00");
}

#[test]
fn what_is_no_schedule_is_refused_in_plain_words() {
    for (cron, problem) in [
        ("* * * *", "needs five fields"),
        ("0 9 * * * root backup", "leave out any year, user or command"),
        ("61 * * * *", "has \"61\" as its minute: use 0 to 59"),
        ("H/15 * * * *", "has \"H/15\" as its minute"),
        ("*/0 * * * *", "has \"*/0\" as its minute"),
        ("0 9 * * Mo", "as its weekday: use 0 to 6, or a name such as Mon"),
        ("0 9 * * MON#6", "as its weekday"),
        ("0 12 ? * 2 *", "has \"?\" as its hour"),
        ("0 0 9 L-3 * MON", "its weekday must be * or ?"),
        ("0 0 9 L-30 2 *", "no date that exists"),
        ("0 0 31 2 *", "only when it is triggered, leave out --cron"),
        ("-", "only when it is triggered, leave out --cron"),
        ("@reboot", "is no time"),
        ("@fortnightly", "is not one of @yearly"),
        ("@every", "needs a duration"),
        ("@every 0s", "needs a duration"),
        ("@every 18446744073709551615s1000000000ns", "needs a duration"),
        ("CRON_TZ=Paris 0 9 * * *", "not an IANA name"),
        ("CRON_TZ=Asia/Tokyo 0 9 * * *", "leave out \"UTC\""),
    ] {
        let (field, message) = Schedule::new(cron, "UTC").unwrap_err();
        assert!(field == "schedule" && message.contains(problem), "{cron}: {message}");
    }
}

fn warnings(cron: &str) -> Vec<String> {
    Schedule::new(cron, "").unwrap().warnings()
}

#[test]
fn a_warning_names_both_readings_and_how_to_write_each() {
    assert_eq!(
        warnings("0 0 9 1-7 * MON"),
        ["the schedule \"0 0 9 1-7 * MON\" runs here on day 1-7 and also on every MON, \
          but in Spring on day 1-7 only if that is a MON: \
          write \"0 9 1-7 * MON\" for the first, or \"0 0 9 1-7 * +MON\" for the second"]
    );
}

#[test]
fn a_schedule_that_dialects_read_differently_gets_a_warning() {
    for (cron, scheduler, here, there) in [
        ("0 0 9 * * */2", "Spring", "0 0 9 * * SUN,TUE,THU,SAT", "0 0 9 * * SUN,MON,WED,FRI"),
        ("0 0 9 * * mon/2", "Spring", "0 0 9 * * MON,WED,FRI", "0 0 9 * * SUN,MON,WED,FRI"),
        ("0 0 9 * * SUN/3", "Spring", "0 0 9 * * SUN,WED,SAT", "0 0 9 * * SUN"),
        ("0 0 9 L * 5", "Spring", "0 9 L * FRI", "0 0 9 L * +FRI"),
        ("0 0 9 1/1 * MON", "Spring", "0 9 1/1 * MON", "0 0 9 1/1 * +MON"),
        ("0 0 9 13 * */4", "Spring", "0 9 13 * SUN,THU", "0 0 9 13 * +MON,FRI"),
        ("0 9 */2 * MON", "Linux's cron", "0 9 1-31/2 * MON", "0 9 */2 * +MON"),
        ("0 9 13 * */3", "Linux's cron", "0 9 13 * SUN,WED,SAT", "0 9 13 * +SUN,WED,SAT"),
        ("0 0 9 ? * 2-3", "Quartz", "0 0 9 ? * TUE,WED", "0 0 9 ? * MON,TUE"),
        ("0 0 9 ? * 6#3,1L", "Quartz", "0 0 9 ? * SAT#3,MONL", "0 0 9 ? * FRI#3,SUNL"),
        ("TZ=CET 0 0 9 ? * 7", "Quartz", "CRON_TZ=CET 0 0 9 ? * SUN", "CRON_TZ=CET 0 0 9 ? * SAT"),
    ] {
        let [warning] = &warnings(cron)[..] else { panic!("{cron}: {:?}", warnings(cron)) };
        let advice = format!("write {here:?} for the first, or {there:?} for the second");
        assert!(warning.contains(scheduler) && warning.ends_with(&advice), "{warning}");
        assert_eq!(next_three(here, "", NEW_YEAR), next_three(cron, "", NEW_YEAR), "{cron}");
        assert_ne!(next_three(there, "", NEW_YEAR), next_three(cron, "", NEW_YEAR), "{cron}");
        assert_eq!([warnings(here), warnings(there)].concat(), [""; 0], "{cron}");
    }
}

#[test]
fn a_schedule_that_dialects_read_alike_gets_no_warning() {
    for cron in [
        "0 9 1-7 * MON",
        "0 9 * * */2",
        "0 9 */1 * MON",
        "0 9 ? * 2",
        "0 0 9 * * 1-5",
        "0 0 9 * * 0/2",
        "0 0 9 * * MON-SUN/2",
        "0 0 9 */2 * ?",
        "0 0 9 ? * 0",
        "0 0 9 ? * 1-7",
        "0 0 9 ? * Friday#2",
        "0 0 9 L-3 * ?",
        "@weekly",
        "@every 90s",
    ] {
        assert_eq!(warnings(cron), [""; 0], "{cron}");
    }
}

#[test]
fn fuzzed_schedules_are_refused_or_have_a_next_time() {
    let samples = [
        "0/15 * * * *",
        "0 0/5 1-3,7 * * ?",
        "CRON_TZ=Europe/Paris 0 9 * Jan-Mar Monday",
        "0 0 9 L-3 * *",
        "0 9 * * MON#2",
        "0 0 9 ? * 2/2,6L",
        "0 0 9 1-7 * */2",
        "@daily",
        "@every 1h30m",
    ];
    for_each_case(|rng| {
        let text = garbled(rng, &samples);
        let Ok(schedule) = Schedule::new(&text, "") else { return };
        let now = Time(1_798_761_600_000_000);
        assert!(schedule.next_after(now) > now, "{text:?}");
        assert!(schedule.warnings().len() <= 2, "{text:?}");
    });
}
