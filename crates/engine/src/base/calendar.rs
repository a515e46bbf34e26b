//! Periods and times, as the owner's calendar has them.

use jiff::Timestamp;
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
