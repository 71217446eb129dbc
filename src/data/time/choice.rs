//! The reading of a whole column: the one under which its labels make the most sense.

use jiff::civil::{DateTime, Weekday};

use super::pace::{Pace, Spacing};
use super::reading::{Lack, Reading, USUAL_YEAR, in_year};
use super::spelling::{Spelling, Unit};
use super::step::{HOUR, Step};
use super::{Time, is_monotone};

/// A sequence, and a row in it.
pub(super) type Place = (usize, usize);

pub(super) struct Choice {
    pub reading: Reading,
    pub lack: Lack,
    /// For each sequence, in the order of the file.
    pub times: Vec<Vec<Time>>,
    /// Another order of day, month and year that fits every label.
    pub rival: Option<Rival>,
}

pub(super) struct Rival {
    pub reading: Reading,
    /// The first label whose date differs.
    pub at: Place,
    pub reorders: bool,
    /// The chosen reading alone gives regular times, or times in the order of the file.
    pub is_unlikely: bool,
}

/// The labels are no times, or all up to this one are.
pub(super) enum Unread {
    Words,
    From(Place),
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Merit {
    fits_step: bool,
    is_regular: bool,
    is_ordered: bool,
}

/// Fewer dates may be regular, or in order, by chance.
const ROWS_OF_PROOF: usize = 8;
const FLAWLESS: Merit = Merit { fits_step: true, is_regular: true, is_ordered: true };

/// `labels` has those of each sequence, and none is empty.
pub(super) fn choose(labels: &[&[String]], step: Option<Step>) -> Result<Choice, Unread> {
    let mut some = labels.iter().flat_map(|labels| labels.iter()).take(20);
    let sample = some.find(|label| !Reading::candidates(label).is_empty()).ok_or(Unread::Words)?;
    let date = Spelling::scan(sample).filter(|date| date.fields.len() == 3 && sample.parse::<f64>().is_err());
    let (mut read, mut furthest): (Vec<(Merit, Choice)>, _) = (Vec::new(), (0, 0));
    let mut candidates = Reading::candidates(sample);
    let leads_with_year = |label: &String| label.bytes().take_while(u8::is_ascii_digit).count() == 4;
    if date.is_some() && labels.iter().all(|labels| labels.iter().all(leads_with_year)) {
        candidates.truncate(1);
    }
    for &reading in &candidates {
        let lack = reading.lack(sample);
        match read_all(reading, lack, labels) {
            Err(place) => furthest = furthest.max(place),
            Ok(times) if read.iter().any(|(_, other)| other.times == times) => {}
            Ok(times) => {
                let merit =
                    if candidates.len() == 1 { FLAWLESS } else { merit(reading, sample, &times, step) };
                read.push((merit, Choice { reading, lack, times, rival: None }));
                if merit == FLAWLESS && date.is_none() {
                    break;
                }
            }
        }
    }
    // With a month's name, or slashes or dots, the year seldom comes first; a few rows do not prove it.
    let is_rare = |reading| {
        let named = |date: &Spelling| date.fields[1].unit == Unit::MonthName || !sample.contains('-');
        reading == Reading::YearFirst && date.as_ref().is_some_and(named)
    };
    let are_few = labels.iter().map(|labels| labels.len()).sum::<usize>() < ROWS_OF_PROOF;
    if read.len() > 1 && are_few {
        read.retain(|(_, choice)| !is_rare(choice.reading));
    }
    read.sort_by(|a, b| b.0.partial_cmp(&a.0).unwrap_or(std::cmp::Ordering::Equal));
    let mut read = read.into_iter();
    let Some((merit, mut choice)) = read.next() else {
        let is_read = |label: &&String| !Reading::candidates(label).is_empty();
        let all = || labels.iter().flat_map(|labels| labels.iter()).take(1000);
        let is_mostly_read = 2 * all().filter(is_read).count() > all().count();
        return Err(if is_mostly_read { Unread::From(furthest) } else { Unread::Words });
    };
    // Yet 24/01/01 to 24/01/31 are as likely to be the days of a month as one day of thirty years.
    let span = |choice: &Choice| choice.times[0][0].since(choice.times[0][choice.times[0].len() - 1]).abs();
    let is_rival = |(other_merit, other): &(Merit, Choice)| {
        let is_as_good =
            *other_merit == merit && span(other) < span(&choice) && !sample.contains(char::is_alphabetic);
        date.is_some() && (!is_rare(other.reading) || is_as_good)
    };
    let rival = read.find(is_rival);
    choice.rival = rival.map(|(other_merit, other)| {
        let pairs = || choice.times.iter().zip(&other.times);
        let differs = |(sequence, (own, other)): (usize, (&Vec<Time>, &Vec<Time>))| {
            Some((sequence, own.iter().zip(other).position(|(own, other)| own != other)?))
        };
        Rival {
            reading: other.reading,
            at: pairs().enumerate().find_map(differs).unwrap_or_default(),
            reorders: pairs().any(|(own, other)| order(own) != order(other)),
            is_unlikely: merit > other_merit && (merit == FLAWLESS || !are_few),
        }
    });
    Ok(choice)
}

/// The rows by time. Those of one time keep their order, which a file that runs backwards has backwards too.
pub(super) fn order(times: &[Time]) -> Vec<usize> {
    let mut rows: Vec<usize> = (0..times.len()).collect();
    if times.is_sorted() {
        return rows;
    }
    if is_monotone(times) {
        rows.reverse();
    }
    rows.sort_by_key(|&row| times[row]);
    rows
}

fn merit(reading: Reading, sample: &str, sequences: &[Vec<Time>], step: Option<Step>) -> Merit {
    let mut merit = FLAWLESS;
    let own_step = step.map(|step| reading.adapt(step, sample, true));
    merit.fits_step = own_step != Some(None);
    for times in sequences {
        merit.is_ordered &= is_monotone(times);
        let mut times = times.clone();
        times.sort_unstable();
        let pace = own_step.flatten().map(|step| Pace::given(step, &times));
        if let Some(pace) = pace {
            merit.fits_step &= times.windows(2).all(|pair| pace.whole_steps(pair[0], pair[1]).is_some());
        }
        let in_weeks = reading.grain(sample) == Some("week");
        let spacing =
            pace.or_else(|| Pace::shortest(&times, in_weeks)).map(|pace| pace.spacing(&times, in_weeks));
        merit.is_regular &= matches!(spacing, None | Some(Spacing::Regular | Spacing::Loose));
    }
    merit.is_regular &= merit.is_ordered || sequences.iter().map(Vec::len).sum::<usize>() >= ROWS_OF_PROOF;
    merit
}

/// Each label is read near the one before it if `chained`, and else near `start`.
pub(super) fn read_near(
    reading: Reading,
    labels: &[&[String]],
    mut start: DateTime,
    chained: bool,
) -> Result<Vec<Vec<Time>>, Place> {
    let mut sequences = Vec::with_capacity(labels.len());
    for (sequence, labels) in labels.iter().enumerate() {
        let mut times: Vec<Time> = Vec::with_capacity(labels.len());
        for (row, label) in labels.iter().enumerate() {
            let near = times.last().and_then(|time| time.civil()).filter(|_| chained);
            times.push(reading.read(label, near.unwrap_or(start)).ok_or((sequence, row))?);
        }
        start = times[0].civil().filter(|_| chained).unwrap_or(start);
        sequences.push(times);
    }
    Ok(sequences)
}

fn read_all(reading: Reading, lack: Lack, labels: &[&[String]]) -> Result<Vec<Vec<Time>>, Place> {
    let from = |year: i16, chained| read_near(reading, labels, in_year(year), chained);
    let years = |times: &[Vec<Time>]| -> Vec<i16> {
        times.iter().flatten().filter_map(|time| Some(time.civil()?.year())).collect()
    };
    match lack {
        Lack::Nothing => from(USUAL_YEAR, false),
        // One of four starts has its leap day where the labels do.
        Lack::Year => (2002..2006).fold(from(2001, true), |read, year| read.or_else(|_| from(year, true))),
        Lack::Century => {
            // The year 2100 has no leap day, and 2000 has.
            let chained = from(USUAL_YEAR, true).or_else(|_| from(USUAL_YEAR - 100, true));
            if let Some(times) = chained.ok().filter(|times| times.iter().all(|times| is_monotone(times))) {
                let excess = years(&times).into_iter().max().unwrap_or(0) - (USUAL_YEAR + 50);
                return if excess < 0 {
                    Ok(times)
                } else {
                    from(USUAL_YEAR - 100 * (excess / 100 + 1), true)
                };
            }
            // Rows in no order: the series ends where the longest run of absent years starts.
            let mut years = years(&from(USUAL_YEAR, false)?);
            years.sort_unstable();
            years.dedup();
            years.insert(0, years[years.len() - 1] - 100);
            let last = years.windows(2).rev().max_by_key(|pair| pair[1] - pair[0]).map_or(0, |pair| pair[0]);
            from(if last < USUAL_YEAR - 50 { last + 100 } else { last } - 49, false)
        }
    }
}

/// Local times with no zone skip an hour on a Sunday night in spring, and repeat one in autumn. This gives
/// them the offsets that make them regular, and returns the first row that follows such a change.
pub(super) fn mend_clock_changes(times: &mut [Time]) -> Option<usize> {
    let is_backwards = times.first() > times.last();
    let row = |at: usize| if is_backwards { times.len() - 1 - at } else { at };
    let mut changes = Vec::new();
    for at in 2..times.len() {
        let [before, last, now] = [at - 2, at - 1, at].map(|at| times[row(at)]);
        let Time::Date(civil, 0) = now else { return None };
        if civil.weekday() != Weekday::Sunday || civil.hour() > 4 {
            continue;
        }
        let (usual, interval) = (last.instant() - before.instant(), now.instant() - last.instant());
        let shift = match (interval - usual, civil.month(), civil.hour()) {
            _ if !(1..=HOUR).contains(&usual) => continue,
            (HOUR, 3 | 4 | 9 | 10, 2..=4) => 3600,
            (change, 3 | 4 | 10 | 11, 1..=3) if change == -HOUR => -3600,
            _ => continue,
        };
        changes.push((at, shift));
    }
    let first = row(changes.first()?.0);
    // The last rows keep an offset of 0, as the times of a forecast have.
    let (mut offset, count) = (0, times.len());
    for at in (0..count).rev() {
        if let Time::Date(_, zone) = &mut times[if is_backwards { count - 1 - at } else { at }] {
            *zone = offset;
        }
        offset -= changes.pop_if(|change| change.0 == at).map_or(0, |change| change.1);
    }
    Some(first)
}
