//! The ending of a message about an unknown name.

const MOST_LISTED: usize = 24;
/// Edit distance is quadratic in the length, and nobody mistypes a name as long as this.
const LONGEST_COMPARED: usize = 64;

/// "; did you mean `x`?" when a known name is close, else "; known: a, b", or "" when none is known.
pub(crate) fn did_you_mean<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    if let Some(nearest) = nearest(name, &known) {
        return format!("; did you mean `{nearest}`?");
    }
    match known.len() {
        0 => String::new(),
        1..=MOST_LISTED => format!("; known: {}", known.join(", ")),
        all => format!("; known: {} and {} more", known[..MOST_LISTED].join(", "), all - MOST_LISTED),
    }
}

fn nearest<'a>(name: &str, known: &[&'a str]) -> Option<&'a str> {
    let name = name.to_lowercase();
    let length = name.chars().count();
    if length > LONGEST_COMPARED {
        return None;
    }
    // One slip in three letters; any two single letters are one slip apart, which says nothing.
    let allowed = (length + 1) / 3;
    known
        .iter()
        .filter(|candidate| candidate.len() <= 4 * LONGEST_COMPARED)
        .map(|&candidate| (strsim::osa_distance(&name, &candidate.to_lowercase()), candidate))
        .filter(|&(distance, _)| distance <= allowed)
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    use super::did_you_mean;

    #[test]
    fn a_near_name_is_offered_and_otherwise_all_are_listed() {
        assert_eq!(did_you_mean("sigam", ["mu", "sigma"]), "; did you mean `sigma`?");
        assert_eq!(did_you_mean("Q", ["r", "q"]), "; did you mean `q`?");
        assert_eq!(did_you_mean("z", ["r", "q"]), "; known: r, q");
        assert_eq!(did_you_mean("z", []), "");
        assert!(did_you_mean("z", ["name"; 30]).ends_with("name and 6 more"));
    }
}
