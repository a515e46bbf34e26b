//! When a snapshot is due, and which scheduled ones have had their time.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::base::calendar::{Period, TimeZone};
use crate::base::error::Result;

/// Each rule's name, and its period.
const RULES: [(&str, Period); 6] = [
    ("frequent", Period::QuarterOfAnHour),
    ("hourly", Period::Hour),
    ("daily", Period::Day),
    ("weekly", Period::Week),
    ("monthly", Period::Month),
    ("yearly", Period::Year),
];
/// That leaves room for snapshots that are made by hand.
const MAX_KEPT: u64 = 1500;
/// The time between two snapshots counts for at most this part of a rule's span, since the clock may have jumped.
const LONGEST_STEP: i64 = 4;

/// For each rule, for how many of its periods one snapshot of each is kept.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "Vec<u32>", try_from = "Vec<u32>")]
pub struct Schedule([u32; 6]);

/// A daemon of the first release of format 2 knows four rules, and refuses a longer list.
impl From<Schedule> for Vec<u32> {
    fn from(schedule: Schedule) -> Vec<u32> {
        let (first, later) = schedule.parts();
        first.into_iter().chain(later.into_iter().filter(|_| schedule.has_later_rules())).collect()
    }
}

impl TryFrom<Vec<u32>> for Schedule {
    type Error = &'static str;

    fn try_from(counts: Vec<u32>) -> Result<Schedule, Self::Error> {
        let schedule = match counts.split_first_chunk() {
            Some((&first, [])) => Schedule::from_parts(first, [0; 2]),
            Some((&first, &[frequent, yearly])) => Schedule::from_parts(first, [frequent, yearly]),
            _ => None,
        };
        schedule.ok_or("that is no schedule")
    }
}

/// `times` and then `now`, made to ascend. One that lies before its predecessors, or after its successors, comes from a
/// clock that was wrong for a while, and is taken to be that of a neighbour.
fn in_order(times: &[u64], now: u64) -> Vec<u64> {
    let mut earlier: BTreeSet<(u64, usize)> = times.iter().copied().zip(0..).collect();
    let mut believed = vec![now; times.len() + 1];
    for (i, &time) in times.iter().enumerate().rev() {
        let later = believed[i + 1];
        believed[i] = earlier.range(..=(later, i)).next_back().map_or(later, |&(time, _)| time);
        earlier.remove(&(time, i));
    }
    believed
}

impl Schedule {
    pub const USUAL: Schedule = Schedule([0, 24, 30, 8, 12, 0]);

    /// The counts of the rules that the first release of format 2 has, and those of the later ones.
    pub(super) fn parts(self) -> ([u32; 4], [u32; 2]) {
        let [frequent, first @ .., yearly] = self.0;
        (first, [frequent, yearly])
    }

    /// `None` if it would keep nothing.
    pub(super) fn from_parts(
        [hourly, daily, weekly, monthly]: [u32; 4],
        [frequent, yearly]: [u32; 2],
    ) -> Option<Schedule> {
        Some(Schedule([frequent, hourly, daily, weekly, monthly, yearly])).filter(|schedule| schedule.0 != [0; 6])
    }

    /// Whether it has a rule that the first release of format 2 would not follow.
    pub fn has_later_rules(self) -> bool {
        self.parts().1 != [0; 2]
    }

    /// The period of each rule that is in use, and how many of them it spans.
    fn rules(self) -> impl Iterator<Item = (Period, i64)> {
        RULES.into_iter().zip(self.0).filter(|&(_, count)| count > 0).map(|((_, period), count)| (period, count.into()))
    }

    /// `last` is when it took the last one.
    pub fn is_due(self, last: u64, now: u64, zone: &TimeZone) -> bool {
        self.rules().any(|(period, _)| period.number(last, zone) != period.number(now, zone))
    }

    /// For the times of its snapshots, in the order in which they were taken: whether each stays. The last always does.
    pub fn keeps(self, times: &[u64], now: u64, zone: &TimeZone) -> Vec<bool> {
        let mut kept: Vec<bool> = (1..=times.len()).map(|number| number == times.len()).collect();
        let believed = in_order(times, now);
        for (period, span) in self.rules() {
            let (number, mut age) = (|time: u64| period.number(time, zone), 0);
            for i in (0..times.len()).rev() {
                age += (number(believed[i + 1]) - number(believed[i])).clamp(0, (span / LONGEST_STEP).max(1));
                if age >= span {
                    break;
                }
                kept[i] |= i == 0 || number(times[i - 1]) != number(times[i]);
            }
        }
        kept
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let used = RULES.into_iter().zip(self.0).filter(|&(_, count)| count > 0);
        formatter.write_str(&used.map(|((name, _), count)| format!("{name}={count}")).collect::<Vec<_>>().join(","))
    }
}

impl FromStr for Schedule {
    type Err = String;

    fn from_str(text: &str) -> Result<Schedule, String> {
        let mut counts = [None; RULES.len()];
        for part in text.split(',') {
            let parse = |(name, count): (&str, &str)| {
                Some((
                    RULES.iter().position(|rule| rule.0.eq_ignore_ascii_case(name.trim()))?,
                    count.trim().parse().ok()?,
                ))
            };
            let (rule, count): (usize, u32) = part
                .split_once('=')
                .and_then(parse)
                .ok_or(format!("give some or all of frequent=4,{},yearly=3", Schedule::USUAL))?;
            if counts[rule].replace(count).is_some() {
                return Err(format!("{} is given twice", RULES[rule].0));
            }
        }
        let counts = counts.map(Option::unwrap_or_default);
        match counts.into_iter().map(u64::from).sum() {
            0 => Err("that keeps nothing; --off ends the schedule".into()),
            1..=MAX_KEPT => Ok(Schedule(counts)),
            _ => Err(format!("the numbers may add up to {MAX_KEPT} at most")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3600;
    const START: u64 = 1_800_000_000;

    /// Takes one at each of `times`, if it is due, and deletes what has had its time.
    fn follow(schedule: Schedule, kept: &mut Vec<u64>, times: impl IntoIterator<Item = u64>) {
        follow_in(&TimeZone::UTC, schedule, kept, times);
    }

    fn follow_in(zone: &TimeZone, schedule: Schedule, kept: &mut Vec<u64>, times: impl IntoIterator<Item = u64>) {
        for now in times {
            if kept.last().is_none_or(|&last| schedule.is_due(last, now, zone)) {
                kept.push(now);
            }
            let mut stays = schedule.keeps(kept, now, zone).into_iter();
            kept.retain(|_| stays.next().unwrap());
        }
    }

    fn after_two_years() -> (Vec<u64>, u64) {
        let (mut kept, end) = (Vec::new(), START + 730 * 24 * HOUR);
        follow(Schedule::USUAL, &mut kept, (START..=end).step_by(HOUR as usize));
        (kept, end)
    }

    #[test]
    fn a_busy_pool_keeps_one_for_each_period_of_each_span() {
        let (kept, now) = after_two_years();
        for (period, span) in Schedule::USUAL.rules() {
            let number = |time: u64| period.number(time, &TimeZone::UTC);
            let is_covered = |ago: i64| kept.iter().any(|&time| number(time) == number(now) - ago);
            assert!((0..span).all(is_covered), "every {period:?}");
        }
        assert!(kept.len() <= 24 + 30 + 8 + 12 && now - kept[0] < 366 * 24 * HOUR, "{kept:?}");
    }

    #[test]
    fn days_weeks_and_months_begin_at_local_midnight_in_summer_and_in_winter() {
        let zone = TimeZone::posix("NZST-12NZDT,M9.5.0,M4.1.0/3").unwrap();
        let kept_by = |rule: &str| {
            let mut kept = Vec::new();
            // Midnight there is at 11 or 12 o'clock UTC.
            let hours = (START..START + 500 * 24 * HOUR).step_by(HOUR as usize);
            let around_midnight = hours.filter(|time| (10..=13).contains(&(time / HOUR % 24)));
            follow_in(&zone, rule.parse().unwrap(), &mut kept, around_midnight);
            let local = |time: &u64| zone.to_datetime(jiff::Timestamp::from_second(*time as i64).unwrap());
            let kept: Vec<_> = kept.iter().map(local).collect();
            assert!(kept.iter().all(|time| time.hour() == 0), "{rule}: {kept:?}");
            kept
        };
        let days = kept_by("daily=400");
        assert!(days.len() == 400 && days.windows(2).all(|pair| pair[0].tomorrow().unwrap() == pair[1]));
        let weeks = kept_by("weekly=60");
        assert!(weeks.len() == 60 && weeks.iter().all(|time| time.weekday() == jiff::civil::Weekday::Monday));
        let months = kept_by("monthly=12");
        assert!(months.len() == 12 && months.iter().all(|time| time.day() == 1));
        assert_eq!(months.iter().map(|time| time.month()).collect::<BTreeSet<_>>().len(), 12);
    }

    #[test]
    fn frequent_keeps_quarters_of_an_hour_and_yearly_the_first_of_each_year() {
        let mut kept = Vec::new();
        follow("frequent=4".parse().unwrap(), &mut kept, (START..START + 3 * HOUR).step_by(60));
        assert_eq!(kept, [8, 9, 10, 11].map(|quarter| START + quarter * 900));
        kept.clear();
        let days = (START..START + 6 * 366 * 24 * HOUR).step_by(24 * HOUR as usize);
        follow("yearly=3".parse().unwrap(), &mut kept, days);
        let dates: Vec<String> =
            kept.iter().map(|&time| crate::store::Snapshot::time_as_a_name(time)[..10].into()).collect();
        assert_eq!(dates, ["2031-01-01", "2032-01-01", "2033-01-01"]);
    }

    #[test]
    fn a_schedule_travels_as_four_numbers_unless_it_has_a_later_rule() {
        for (text, json) in [("hourly=1,monthly=4", "[1,0,0,4]"), ("frequent=5,daily=2,yearly=6", "[0,2,0,0,5,6]")] {
            assert_eq!(serde_json::to_string(&text.parse::<Schedule>().unwrap()).unwrap(), json);
            assert_eq!(serde_json::from_str::<Schedule>(json).unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_pool_that_changes_seldom_keeps_by_age_and_not_by_count() {
        let mut kept = Vec::new();
        follow("hourly=24".parse().unwrap(), &mut kept, (0..30).map(|i| START + i * 4 * HOUR));
        assert_eq!(kept, (24..30).map(|i| START + i * 4 * HOUR).collect::<Vec<_>>());
    }

    #[test]
    fn a_clock_that_jumps_costs_a_quarter_at_most() {
        let (before, end) = after_two_years();
        for now in [end + 100 * 365 * 24 * HOUR, 86_400] {
            let mut kept = before.clone();
            follow(Schedule::USUAL, &mut kept, [now, now + 60]);
            assert!(kept.len() >= before.len() * 3 / 4, "{} of {} at {now}", kept.len(), before.len());
            // And what it dated wrongly does not stay for good.
            follow(Schedule::USUAL, &mut kept, (end..end + 400 * 24 * HOUR).step_by(HOUR as usize));
            assert!(!kept.contains(&now));
        }
    }

    #[test]
    fn a_clock_that_starts_in_1970_at_each_boot_ages_nothing() {
        let (mut kept, end) = after_two_years();
        let second_oldest = kept[1];
        follow(Schedule::USUAL, &mut kept, (1..20).flat_map(|boot| [60, end + boot * HOUR]));
        assert!(kept.contains(&second_oldest));
    }

    #[test]
    fn rules_are_read_as_people_write_them() {
        assert_eq!("Daily=7, hourly = 2".parse::<Schedule>().unwrap().to_string(), "hourly=2,daily=7");
        for text in ["", "daily", "daily=0", "daily=-1", "minutely=1", "daily=1,daily=2", "hourly=1501"] {
            assert!(text.parse::<Schedule>().is_err(), "{text}");
        }
    }
}
