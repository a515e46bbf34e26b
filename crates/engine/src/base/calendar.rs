//! Periods and times, as the owner's calendar has them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::Timestamp;
use jiff::civil::DateTime;
pub use jiff::tz::TimeZone;

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
/// The first day of 1970 was a Thursday.
const DAYS_SINCE_MONDAY: i64 = 3;

#[derive(Clone, Copy, Debug)]
pub enum Period {
    QuarterOfAnHour,
    Hour,
    Day,
    /// From Monday on.
    Week,
    Month,
    Year,
}

fn timestamp(time: u64) -> Timestamp {
    i64::try_from(time).ok().and_then(|time| Timestamp::from_second(time).ok()).unwrap_or(Timestamp::MAX)
}

/// A `time` in seconds since 1970, as in `2026-12-24 18:20:03 CET`.
pub fn time_in(zone: &TimeZone, time: u64) -> String {
    timestamp(time).to_zoned_datetime(zone.clone()).strftime("%Y-%m-%d %H:%M:%S %Z").to_string()
}

/// RFC 3339, a local time, what [`time_in`] gives, or `@` and seconds since 1970. Of a local time that comes twice, it takes the first.
pub fn parse_time(zone: &TimeZone, text: &str) -> Option<SystemTime> {
    let text = text.trim();
    if let Some(seconds) = text.strip_prefix('@') {
        return UNIX_EPOCH.checked_add(Duration::try_from_secs_f64(seconds.parse().ok()?).ok()?);
    }
    let local = |text: &str| Some(zone.to_ambiguous_timestamp(text.parse::<DateTime>().ok()?));
    let as_shown = || {
        let both = local(text.rsplit_once(' ')?.0)?;
        let mut both = [both.earlier(), both.later()].into_iter().flatten();
        both.find(|time| time_in(zone, time.as_second().max(0) as u64) == text)
    };
    let time = as_shown().or_else(|| text.parse().ok()).or_else(|| local(text)?.earlier().ok())?;
    UNIX_EPOCH.checked_add(Duration::from_nanos(time.as_nanosecond().try_into().ok()?))
}

impl Period {
    /// The number of the period that holds `time`, which is in seconds since 1970. The next period has the next number.
    pub fn number(self, time: u64, zone: &TimeZone) -> i64 {
        let time = timestamp(time);
        let offset = zone.to_offset(time);
        let (seconds, ahead) = (time.as_second(), i64::from(offset.seconds()));
        match self {
            // Every zone is a whole number of them ahead.
            Period::QuarterOfAnHour => seconds.div_euclid(HOUR / 4),
            // The hour that the end of summer time repeats is two hours.
            Period::Hour => (seconds + ahead.rem_euclid(HOUR)).div_euclid(HOUR),
            Period::Day => (seconds + ahead).div_euclid(DAY),
            Period::Week => ((seconds + ahead).div_euclid(DAY) + DAYS_SINCE_MONDAY).div_euclid(7),
            Period::Month => {
                let date = offset.to_datetime(time);
                i64::from(date.year()) * 12 + i64::from(date.month())
            }
            Period::Year => offset.to_datetime(time).year().into(),
        }
    }
}

#[test]
fn an_hour_begins_on_the_local_hour_and_none_is_lost_or_doubled_when_the_clocks_change() {
    let adelaide = TimeZone::posix("ACST-9:30ACDT,M10.1.0,M4.1.0/3").unwrap();
    for start in (1_800_001_800..).step_by(HOUR as usize).take(366 * 24) {
        let [before, first, last] = [start - 1, start, start + 3599].map(|time| Period::Hour.number(time, &adelaide));
        assert_eq!([before + 1, last], [first; 2], "at {start}");
    }
}

#[test]
fn a_time_is_read_as_people_and_programs_write_it() {
    let berlin = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
    let read = |text: &str| Some(parse_time(&berlin, text)?.duration_since(UNIX_EPOCH).unwrap().as_secs());
    let same = [
        "@1799010000",
        "2027-01-03T21:00:00Z",
        "2027-01-03T16:00:00-05:00",
        "2027-01-03 22:00",
        "2027-01-03 22:00:00 CET",
    ];
    assert_eq!(same.map(read), [Some(1_799_010_000); 5]);
    assert_eq!(read("2026-10-25 02:30:00 CET"), read("2026-10-25 02:30").map(|first| first + 3600));
    assert_eq!(["yesterday", "@-1", "@inf", "1799010000", "2027-01-03 22:00:00 EST"].map(read), [None; 5]);
}
