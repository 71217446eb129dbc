//! What the numbers of a label stand for; and a time written back in the spelling of its column.

use jiff::civil::{Date, DateTime, ISOWeekDate, Weekday};

use super::Time;
use super::spelling::{Field, Spelling, Unit};
use super::step::{DAY, Step};
use crate::data::number;

/// How a column is taken where a label leaves a choice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reading {
    Numbers,
    DayFirst,
    MonthFirst,
    YearFirst,
    /// 1959:2
    Quarters,
    /// 202452
    Weeks,
    /// 2019/20
    Seasons,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    Year,
    Half,
    Quarter,
    Month,
    Week,
    Weekday,
    Day,
    DayOfYear,
    NextYear,
}

/// What a label leaves out, and takes from a time near it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Lack {
    Nothing,
    Century,
    /// The year, or the whole date.
    Year,
}

/// Two digits mean the years 1945 to 2044, unless the rest of the column says otherwise.
pub(super) const USUAL_YEAR: i16 = 1995;

pub(super) fn in_year(year: i16) -> DateTime {
    DateTime::constant(year.clamp(-9000, 9000), 1, 1, 12, 0, 0, 0)
}

impl Reading {
    /// The readings that a column with this label may have, the most usual first.
    pub fn candidates(label: &str) -> Vec<Self> {
        use Reading::*;
        let date = Spelling::scan(label);
        if Numbers.read(label, in_year(USUAL_YEAR)).is_some() {
            return match date.filter(|date| date.fields.len() > 1 && date.fields[0].is_full_year()) {
                None => vec![Numbers],
                Some(_) if label.contains('.') => vec![Numbers, YearFirst, Quarters],
                Some(_) if matches!(label.len(), 5 | 7 | 10) => vec![Numbers, Quarters],
                Some(_) if label.len() == 6 => vec![YearFirst, Weeks, Numbers],
                Some(_) => vec![YearFirst, Numbers],
            };
        }
        match date.as_ref().map(|date| &date.fields[..]) {
            None => Vec::new(),
            Some([first, _, _]) if first.is_full_year() => vec![DayFirst, MonthFirst],
            Some([_, _, _]) if label.contains('/') => vec![MonthFirst, DayFirst, YearFirst],
            Some([_, _, _]) => vec![DayFirst, MonthFirst, YearFirst],
            Some([first, second]) if first.is_full_year() || second.is_full_year() => {
                vec![YearFirst, Quarters, Seasons, Weeks]
            }
            Some([first, _]) if first.unit == Unit::MonthName => vec![YearFirst, MonthFirst],
            Some([_, _]) => vec![DayFirst, MonthFirst, YearFirst],
            Some(_) => vec![YearFirst],
        }
    }

    pub fn in_words(self) -> &'static str {
        match self {
            Self::DayFirst => "day first",
            Self::MonthFirst => "month first",
            _ => "year first",
        }
    }

    /// What the label leaves out is filled in so that its time is the closest to `near`.
    pub fn read(self, label: &str, near: DateTime) -> Option<Time> {
        if self == Self::Numbers {
            return match number::read(label) {
                number::Reading::Number(value, _) | number::Reading::Ambiguous(value, _) => {
                    (value.abs() < 1e300).then_some(Time::Number(value))
                }
                _ => None,
            };
        }
        let spelling = Spelling::scan(label)?;
        let (roles, clock) = (self.roles(&spelling)?, spelling.clock.unwrap_or(0));
        let at = |date: Date| Time::Date(date.into(), spelling.zone.unwrap_or(0)).plus_nanoseconds(clock);
        let nearest = |times: [Option<Time>; 3]| {
            let near = Time::Date(near, spelling.zone.unwrap_or(0)).instant();
            times.into_iter().flatten().min_by_key(|time| (time.instant() - near).abs())
        };
        if roles.is_empty() {
            // A stopwatch's hours go past 24, and a clock's start again.
            let time = at(if clock > DAY { near.date().first_of_year() } else { near.date() })?;
            let is_next_day = time.since(Time::Date(near, spelling.zone.unwrap_or(0))) < -0.5 && clock <= DAY;
            return time.plus_days(is_next_day.into());
        }
        let in_year = |year: i32| at(date_of(&spelling, &roles, i16::try_from(year).ok()?)?);
        let near_year = i32::from(near.year());
        match spelling.fields.iter().zip(&roles).find(|(_, role)| **role == Role::Year) {
            _ if clock > DAY + DAY / 24 => None,
            Some((year, _)) if year.is_full_year() => in_year(year.value),
            Some((year, _)) if year.span.len() <= 2 => {
                in_year(near_year - 50 + (year.value - near_year + 50).rem_euclid(100))
            }
            Some(_) => None,
            None => nearest([0, 1, -1].map(|years| in_year(near_year + years)))
                .filter(|time| time.since(Time::Date(near, 0)).abs() < 366.0),
        }
    }

    fn roles(self, spelling: &Spelling) -> Option<Roles> {
        use Role::*;
        let said = |field: &Field| match field.unit {
            Unit::Unsaid => None,
            Unit::MonthName | Unit::Month => Some(Month),
            Unit::Quarter => Some(Quarter),
            Unit::Half => Some(Half),
            Unit::Week => Some(Week),
        };
        let beside_year = |field: &Field| {
            said(field).or(match (self, field.span.len()) {
                (_, 3) => Some(DayOfYear),
                (Self::Quarters, 1) => Some(Quarter),
                (Self::Quarters, _) => None,
                (Self::Weeks, _) => Some(Week),
                (Self::Seasons, _) => Some(NextYear),
                _ => Some(Month),
            })
        };
        let has_day = |field: &Field| field.unit == Unit::MonthName && self != Self::YearFirst;
        let roles = match &spelling.fields[..] {
            [] => vec![],
            [only] => vec![said(only)?],
            [year, part] if year.is_full_year() => vec![Year, beside_year(part)?],
            [part, year] if year.is_full_year() => vec![beside_year(part)?, Year],
            [part, other] if let Some(role) = said(part) => {
                said(other).is_none().then(|| vec![role, if has_day(part) { Day } else { Year }])?
            }
            [_, part] if let Some(role) = said(part) => vec![if has_day(part) { Day } else { Year }, role],
            [_, _] => match self {
                Self::DayFirst => vec![Day, Month],
                Self::MonthFirst => vec![Month, Day],
                _ if spelling.text.contains('/') => vec![Month, Year],
                _ => vec![Year, Month],
            },
            [first, second, third] => match (said(first), said(second), said(third), self) {
                (None, Some(Week), None, _) => vec![Year, Week, Weekday],
                (Some(Month), None, None, _) => vec![Month, Day, Year],
                (None, None | Some(Month), None, _) if first.is_full_year() => vec![Year, Month, Day],
                (None, None | Some(Month), None, Self::YearFirst) => vec![Year, Month, Day],
                (None, None, None, Self::MonthFirst) => vec![Month, Day, Year],
                (None, None | Some(Month), None, _) => vec![Day, Month, Year],
                _ => return None,
            },
            _ => return None,
        };
        Some(roles)
    }

    fn roles_in(self, label: &str) -> Option<(Spelling<'_>, Roles)> {
        let spelling = Spelling::scan(label).filter(|_| self != Self::Numbers)?;
        let roles = self.roles(&spelling)?;
        Some((spelling, roles))
    }

    pub fn lack(self, label: &str) -> Lack {
        let Some((spelling, roles)) = self.roles_in(label) else { return Lack::Nothing };
        match spelling.fields.iter().zip(roles).find(|(_, role)| *role == Role::Year) {
            Some((year, _)) if year.is_full_year() => Lack::Nothing,
            Some(_) => Lack::Century,
            None => Lack::Year,
        }
    }

    /// The unit that such a label counts in, if it is longer than a day.
    pub fn grain(self, label: &str) -> Option<&'static str> {
        let roles = self.roles_in(label)?.1;
        let has = |role| roles.contains(&role);
        let units = [(Role::NextYear, "year"), (Role::Half, "half"), (Role::Quarter, "quarter")];
        let units = units.into_iter().chain([(Role::Week, "week"), (Role::Month, "month")]);
        units
            .filter(|_| !has(Role::Day) && !has(Role::Weekday))
            .find(|&(role, _)| has(role))
            .map(|unit| unit.1)
    }

    /// `step` in the terms of a column with this label, if it has any there.
    pub fn adapt(self, step: Step, label: &str, are_years: bool) -> Option<Step> {
        match (self, step) {
            (Self::Numbers, Step::Number(_)) => Some(step),
            (Self::Numbers, Step::Months(months)) if are_years => Some(Step::Number(months as f64 / 12.0)),
            (Self::Numbers, _) => None,
            (_, Step::Number(count)) => match self.grain(label) {
                Some("half") => Step::new(6.0 * count, "month"),
                unit => Step::new(count, unit.unwrap_or("day")),
            },
            _ => Some(step),
        }
    }

    /// The `strftime` format of a date.
    fn format(self, label: &str, is_padded: bool) -> Option<String> {
        let (spelling, roles) = self.roles_in(label)?;
        let has_weeks = roles.contains(&Role::Week);
        let mut parts = spelling.directives;
        for (field, role) in spelling.fields.into_iter().zip(roles) {
            let text = &label[field.span.clone()];
            let is_upper = !text.contains(char::is_lowercase);
            let directive = match (role, text.len()) {
                (Role::Year, 4) if has_weeks => "%G",
                (Role::Year, 4) => "%Y",
                (Role::Year, _) => "%y",
                (Role::Month, 5..) => "%B",
                (Role::Month, 3..) if is_upper => "%^b",
                (Role::Month, 3..) => "%b",
                (Role::Month, 2) if is_padded => "%m",
                (Role::Month, _) => "%-m",
                (Role::Day, 2) if is_padded => "%d",
                (Role::Day, _) => "%-d",
                (Role::Week, 2) => "%V",
                (Role::Week, _) => "%-V",
                (Role::Quarter, _) => "%q",
                (Role::Half, _) => HALF,
                (Role::Weekday, _) => "%u",
                (Role::DayOfYear, _) => "%j",
                (Role::NextYear, _) => NEXT_YEAR,
            };
            parts.push((field.span, directive));
        }
        parts.sort_by_key(|(span, _)| span.start);
        let mut format = label.to_owned();
        parts.into_iter().rev().for_each(|(span, directive)| format.replace_range(span, directive));
        Some(if is_padded { format } else { format.replace("%I", "%-I") })
    }
}

type Roles = Vec<Role>;

/// Directives that `strftime` lacks.
const HALF: &str = "%{half}";
const NEXT_YEAR: &str = "%{next}";

fn date_of(spelling: &Spelling, roles: &[Role], year: i16) -> Option<Date> {
    let part = |role| roles.iter().position(|&other| other == role).map(|at| spelling.fields[at].value);
    let small = |value: i32| i8::try_from(value).ok();
    if let Some(week) = part(Role::Week) {
        let weekday = Weekday::from_monday_one_offset(small(part(Role::Weekday).unwrap_or(1))?).ok()?;
        let date = |week, weekday| Some(ISOWeekDate::new(year, small(week)?, weekday).ok()?.date());
        // Other calendars than ISO's have a week 0, and their weeks 53 in other years.
        return date(week, weekday).or_else(|| match week {
            0 => date(1, Weekday::Monday)?.yesterday().ok(),
            53 => date(52, Weekday::Friday),
            _ => None,
        });
    }
    if let Some(day) = part(Role::DayOfYear) {
        return Date::new(year, 1, 1).ok()?.with().day_of_year(day as i16).build().ok();
    }
    if part(Role::NextYear).is_some_and(|next| next % 100 != (i32::from(year) + 1) % 100) {
        return None;
    }
    let month = match part(Role::Month) {
        // A spreadsheet drops the last digit of 1990.10.
        Some(1) if spelling.text.len() == 6 && spelling.text.ends_with(".1") => Some(10),
        month => month.or(part(Role::Quarter).map(|quarter| 3 * quarter - 2)),
    };
    let month = month.or(part(Role::Half).map(|half| 6 * half - 5)).unwrap_or(1);
    Date::new(year, small(month)?, small(part(Role::Day).unwrap_or(1))?).ok()
}

/// Writes times as a column has them.
#[derive(Clone, Debug)]
pub(super) struct Writer {
    reading: Reading,
    format: String,
    decimals: usize,
}

impl Writer {
    /// 10/10/2024 and May do not show whether there is padding or abbreviation, so other labels must.
    pub fn new<'a>(reading: Reading, labels: impl Iterator<Item = &'a str> + Clone) -> Self {
        let has_field = |test: fn(&str) -> bool| {
            labels.clone().filter_map(|label| reading.roles_in(label)).any(|(date, roles)| {
                let mut fields =
                    date.fields.iter().zip(roles).filter(|(_, role)| matches!(role, Role::Day | Role::Month));
                fields.any(|(field, _)| test(&date.text[field.span.clone()]))
            })
        };
        let is_padded = has_field(|text| text.starts_with('0')) || !has_field(|text| text.len() == 1);
        let telling = |format: &String| (format.matches('%').count(), format.matches(['-', 'B']).count());
        let format = labels.clone().filter_map(|label| reading.format(label, is_padded)).max_by_key(telling);
        let decimals = |label: &str| label.rsplit_once(['.', ',']).map_or(0, |(_, digits)| digits.len());
        Self {
            reading,
            format: format.unwrap_or_default(),
            decimals: labels.map(decimals).max().unwrap_or(0),
        }
    }

    /// Shows at least the decimals that a step needs.
    pub fn for_step(mut self, step: Option<Step>) -> Self {
        if let Some(Step::Number(step)) = step {
            let shows = |decimals: &usize| {
                format!("{step:.decimals$}")
                    .parse()
                    .is_ok_and(|shown: f64| (shown - step).abs() < 0.001 * step)
            };
            self.decimals = (self.decimals..15).find(shows).unwrap_or(15);
        }
        self
    }

    /// In ISO 8601 where the column's spelling cannot hold the time.
    pub fn write(&self, time: Time) -> String {
        let (civil, zone) = match time {
            // So many decimals are the noise of a sum, as in 0.30000000000000004.
            Time::Number(number) if self.decimals > 12 => {
                return format!("{number:.12e}").parse().unwrap_or(number).to_string();
            }
            Time::Number(number) => return format!("{number:.*}", self.decimals),
            Time::Date(civil, zone) => (civil, zone),
        };
        let (sign, hours, minutes) =
            (if zone < 0 { '-' } else { '+' }, zone.abs() / 3600, zone.abs() / 60 % 60);
        let in_format = |format: &str| {
            let format = format
                .replace("%y", &format!("{:02}", civil.year().rem_euclid(100)))
                .replace("%:z", &format!("{sign}{hours:02}:{minutes:02}"))
                .replace("%z", &format!("{sign}{hours:02}{minutes:02}"))
                .replace(HALF, if civil.month() > 6 { "2" } else { "1" })
                .replace(NEXT_YEAR, &format!("{:02}", (civil.year() + 1).rem_euclid(100)));
            jiff::fmt::strtime::format(format, civil).ok()
        };
        let reads_back =
            |label: &String| self.reading.read(label, civil).and_then(Time::civil) == Some(civil);
        let iso = if civil.time() == jiff::civil::Time::MIN { "%Y-%m-%d" } else { "%Y-%m-%d %H:%M:%S%.f" };
        in_format(&self.format).filter(reads_back).or_else(|| in_format(iso)).unwrap_or_default()
    }
}
