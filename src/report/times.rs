//! Time labels, carried on past the data for forecast rows where that needs no guess.

use std::borrow::Cow;

use crate::Data;

#[derive(Clone, Debug)]
pub(super) struct Times<'a> {
    data: &'a Data,
    /// The labels that the caller gave for the forecast steps.
    pub(super) future: Vec<String>,
    progressions: Vec<Option<Progression>>,
}

/// Labels that are evenly spaced whole numbers.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Progression {
    last: i64,
    stride: i64,
}

fn progression(labels: &[String]) -> Option<Progression> {
    // Longer numbers are likely dates such as 202412, which do not count on in tens.
    let number =
        |label: &String| label.parse::<i64>().ok().filter(|value| !(100_000..100_000_000).contains(value));
    let numbers: Vec<i64> = labels.iter().map(number).collect::<Option<_>>()?;
    let stride = numbers.get(1)?.checked_sub(numbers[0])?;
    let even = stride != 0 && numbers.windows(2).all(|pair| pair[1].checked_sub(pair[0]) == Some(stride));
    even.then_some(Progression { last: *numbers.last()?, stride })
}

impl<'a> Times<'a> {
    pub(super) fn new(data: &'a Data) -> Self {
        let progressions = (0..data.sequences()).map(|sequence| progression(data.times(sequence))).collect();
        Self { data, future: Vec::new(), progressions }
    }

    pub(super) fn label(&self, sequence: usize, step: usize) -> Option<Cow<'_, str>> {
        let known = self.data.times(sequence);
        if known.is_empty() {
            return None;
        }
        if let Some(label) = known.get(step).or_else(|| self.future.get(step - known.len())) {
            return Some(label.into());
        }
        let Progression { last, stride } = self.progressions[sequence]?;
        let ahead = i64::try_from(step + 1 - known.len()).ok()?;
        Some(last.checked_add(stride.checked_mul(ahead)?)?.to_string().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_evenly_spaced_whole_numbers_are_carried_on() {
        let of = |text: &str| progression(&text.split(' ').map(String::from).collect::<Vec<_>>());
        assert_eq!(of("1960 1965 1970"), Some(Progression { last: 1970, stride: 5 }));
        for labels in ["1970", "1 2 4", "3 3", "2020-01 2020-02", "202411 202412"] {
            assert_eq!(of(labels), None, "{labels}");
        }
    }
}
